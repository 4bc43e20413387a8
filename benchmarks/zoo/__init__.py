"""NumPyro models whose evidence is known by closed form or quadrature. `gallery` and `rugged` hold more."""

from . import constructs, hard, priors, size
from .case import Case

CASES: list[Case] = [*priors.CASES, *constructs.CASES, *hard.CASES, *size.CASES]

__all__ = ["CASES", "Case"]
