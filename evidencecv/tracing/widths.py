"""Widen numbers to 64 bits, since JAX takes the logarithm of an int32 in float32, and NumPy lets an int8 overflow."""

from __future__ import annotations

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_WIDE = {jnp.floating: np.float64, jnp.integer: np.int64, jnp.complexfloating: np.complex128}


@cache
def wide_type(dtype: Any) -> Any:
    """Return the 64-bit counterpart of a numeric `dtype`, and any other type unchanged."""
    if getattr(dtype, "names", None):
        return np.dtype([(name, wide_type(dtype[name].base), dtype[name].shape) for name in dtype.names])
    if getattr(dtype, "kind", "m") == "m":  # a JAX key; or a time span, which NumPy counts among the integers
        return dtype
    return next((np.dtype(wide) for kind, wide in _WIDE.items() if jnp.issubdtype(dtype, kind)), dtype)


def widened(value: Any) -> Any:
    """Return a NumPy or JAX array in 64 bits. A value that is wide already, or is no array, comes back itself.

    Call it where JAX's 64-bit types are enabled.
    """
    if not isinstance(value, np.ndarray | np.generic | jax.Array) or (wide := wide_type(value.dtype)) == value.dtype:
        return value
    if _may_be_bits(value):
        return value
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array):
        return value.astype(wide)
    with jax.ensure_compile_time_eval():  # the number of trials of a discrete latent must stay known
        return jax.device_put(np.asarray(value, wide))


def _may_be_bits(value: Any) -> bool:
    """Return whether `value` may be a raw JAX key, or an identifier too large for int64. Neither may be widened."""
    if value.dtype == np.uint64:
        return isinstance(value, jax.core.Tracer) or bool(np.any(np.asarray(value) >= 2**63))
    return isinstance(value, jax.Array) and value.dtype == np.uint32 and value.shape[-1:] == (2,)
