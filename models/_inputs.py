"""Reading a model's arguments, which are arrays when it is traced and placeholders when it is compiled."""

from typing import Any

import jax
import numpy as np


def numeric(name: str, value: Any, ndim: int, layout: str) -> Any:
    """`value` as a NumPy array of `ndim` axes, or as the JAX tracer it is. Only a NumPy result has values to check."""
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
