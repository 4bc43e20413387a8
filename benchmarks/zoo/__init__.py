"""NumPyro models whose evidence is known by closed form or quadrature. `gallery` and `rugged` hold more."""

from . import constructs, hard, multilevel, priors, size
from .case import Case

CASES: list[Case] = [*priors.CASES, *constructs.CASES, *hard.CASES, *size.CASES]

__all__ = ["CASES", "Case", "multilevel"]  # which adds its families to those of `latents`
