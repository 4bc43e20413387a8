"""Test whether widening a model's narrow float arguments only adds digits, or changes what the model computes.

NumPy computes before anything is traced, in the type that it is given. So `dose > 0.1` holds for a float32 dose of 0.1
once that is widened, and not before. Traces on the user's own arguments and on widened ones show the difference.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from evidencecv.tracing import widths
from evidencecv.tracing.containers import is_key
from evidencecv.tracing.jaxprs import all_equations
from evidencecv.tracing.precision import decides_on_narrow_floats


def only_adds_digits(own: Any, widened: Any, epsilon: float) -> bool:
    """Return whether the traces on the user's `own` arguments and on the `widened` ones differ only by rounding.

    Arithmetic in a type with this `epsilon` is taken to keep half its digits, relative to an array's largest entry.
    """
    these, those = list(_constants(own)), list(_constants(widened))
    same = len(these) == len(those) and all(map(partial(_are_close, share=epsilon**0.5), these, those))
    return same and not decides_on_narrow_floats(own)


def _constants(closed: Any) -> Iterator[Any]:
    """Yield every number that the computation reads, in order. JAX lists an array once, but each of its copies."""
    yield from {_identity(array): array for array in closed.consts}.values()
    for equation, _ in all_equations(closed.jaxpr):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in jax.tree.leaves(equation.params):
            yield from inner.consts if isinstance(inner, ClosedJaxpr) else ()


def _identity(array: Any) -> Any:
    """Return a key that is equal for arrays of equal numbers, however wide their types."""
    return id(array) if is_key(array) else (np.shape(array), hash(widths.widened(np.asarray(array)).tobytes()))


def _are_close(own: Any, widened: Any, share: float) -> bool:
    if own is widened or is_key(own):
        return True
    own, widened = np.asarray(own), np.asarray(widened)
    if own.shape != widened.shape or widened.dtype.kind not in "fc":
        return np.array_equal(own, widened)
    largest = np.abs(widened).max(where=np.isfinite(widened), initial=0)
    overflowed = np.isinf(own)
    return bool((overflowed | np.isclose(own.astype(widened.dtype), widened, 0, share * largest, True)).all())
