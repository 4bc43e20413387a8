"""Test whether widening a model's narrow float arguments only adds digits, or changes what the model computes.

NumPy computes before anything is traced, in the type that it is given. So `dose > 0.1` holds for a float32 dose of 0.1
once that is widened, and not before. Traces on the user's own arguments and on widened ones show the difference.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from evidencecv.tracing.jaxprs import all_equations
from evidencecv.tracing.precision import decides_on_narrow_floats

# The share of an array's largest entry by which float32 arithmetic may have moved it: half of that type's digits.
_ROUNDING = 3e-4


def only_adds_digits(own: Any, widened: Any) -> bool:
    """Return whether the traces on the user's `own` arguments and on the `widened` ones differ only by rounding."""
    these, those = list(_constants(own)), list(_constants(widened))
    same = len(these) == len(those) and all(map(_are_close, these, those))
    return same and not decides_on_narrow_floats(own)


def _constants(closed: Any) -> Iterator[Any]:
    """Yield every number that the computation reads, in order."""
    yield from closed.consts
    for equation, _ in all_equations(closed.jaxpr):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in jax.tree.leaves(equation.params):
            yield from inner.consts if isinstance(inner, ClosedJaxpr) else ()


def _are_close(own: Any, widened: Any) -> bool:
    if own is widened or jax.dtypes.issubdtype(getattr(own, "dtype", float), jax.dtypes.prng_key):
        return True
    own, widened = np.asarray(own), np.asarray(widened)
    if own.shape != widened.shape or widened.dtype.kind not in "fc":
        return np.array_equal(own, widened)
    largest = np.abs(widened).max(where=np.isfinite(widened), initial=0)
    overflowed = np.isinf(own)
    return bool((overflowed | np.isclose(own.astype(widened.dtype), widened, 0, _ROUNDING * largest, True)).all())
