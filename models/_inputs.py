"""Check the example models' arguments, which may be NumPy data or, under `jit`, JAX tracers with no values."""

from typing import Any

import jax
import numpy as np


def numeric(name: str, value: Any, ndim: int, layout: str) -> Any:
    """Return `value` as a finite NumPy array with `ndim` axes, or as a tracer, of which only the shape is checked.

    Otherwise raise `ValueError`. Its message names the argument `name`, and tells the user to pass `layout`.
    """
    if not isinstance(value, jax.core.Tracer):
        try:
            value = np.asarray(value)
            if value.dtype.kind not in "iuf":
                value = value.astype(float)
        except jax.errors.TracerArrayConversionError:
            value = jax.numpy.asarray(value)  # a list that JAX has traced entry by entry
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` is not a rectangular array of numbers. Pass {layout}.") from error
    if value.ndim != ndim:
        raise ValueError(f"`{name}` has shape {value.shape}, but needs {ndim} dimension(s). Pass {layout}.")
    if isinstance(value, np.ndarray) and not np.isfinite(value).all():
        raise ValueError(f"`{name}` holds NaN or infinite values. Remove or replace them.")
    return value
