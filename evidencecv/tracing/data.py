"""Turn `data` into the arguments of a model."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from evidencecv.errors import ModelError


@dataclass(frozen=True)
class BoundModel:
    """A model with private float64 copies of its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self) -> Any:
        return self.model(*self.args, **self.kwargs)

    def arguments(self) -> dict[str, Any]:
        """The arguments by name."""
        signature = _signature(self.model)
        names = (
            [] if signature is None else [p.name for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL]
        )
        return {names[i] if i < len(names) else f"data[{i}]": arg for i, arg in enumerate(self.args)} | self.kwargs


def bind(model: Callable[..., Any], data: Any) -> BoundModel:
    """Keywords for a mapping or DataFrame that fits, positions for a tuple, and otherwise one argument."""
    if not callable(model):
        raise ModelError(f"`model` is a {type(model).__name__}. Pass the NumPyro model function itself, uncalled.")
    signature = _signature(model)
    args, kwargs = _arrange(signature, data)
    if signature is not None and (reason := _misfit(signature, args, kwargs)):
        raise ModelError(
            f"`data` does not fit the model's signature {signature}: {reason}. "
            "Pass a dict with one key for each parameter, or a tuple in their order."
        )
    return BoundModel(model, tuple(map(_private, args)), {name: _private(value) for name, value in kwargs.items()})


def widened(value: Any) -> Any:
    """`value` in 64 bits if it is a JAX array of 32. Call it where 64-bit types are enabled."""
    if isinstance(value, jax.Array) and value.dtype in (np.float32, np.int32):
        wide = np.float64 if value.dtype == np.float32 else np.int64
        return value.astype(wide) if isinstance(value, jax.core.Tracer) else jax.device_put(np.asarray(value, wide))
    return value


def _signature(model: Any) -> inspect.Signature | None:
    while callable(getattr(model, "fn", None)) and hasattr(model, "process_message"):  # handlers pass arguments on
        model = model.fn
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return None


def _misfit(signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    try:
        signature.bind_partial(*args, **kwargs)  # first, so that a misspelt key is the one named
        signature.bind(*args, **kwargs)
    except TypeError as error:
        return str(error)
    return ""


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _arrange(signature: inspect.Signature | None, data: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if data is None:
        return (), {}
    if isinstance(data, tuple):
        whole = hasattr(data, "_fields") and signature is not None and _misfit(signature, data, {})
        return ((data,) if whole else data), {}
    is_table = _is_pandas(data, "DataFrame")
    if not (is_table or isinstance(data, Mapping)) or not all(isinstance(key, str) for key in data):
        return (data,), {}
    keywords = {key: data[key] for key in data}
    if signature is None or not _misfit(signature, (), keywords):
        return (), keywords
    named = {key: value for key, value in keywords.items() if key in signature.parameters}
    if not named and not _misfit(signature, (data,), {}):
        return (data,), {}
    return (), named if is_table else keywords  # a table may hold columns that the model does not use


def _private(value: Any) -> Any:
    """A copy, because JAX remembers the precision in which it first saw a NumPy array."""
    if _is_pandas(value, "Series"):
        value = value.to_numpy()
    if _is_pandas(value, "DataFrame"):
        return value.copy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.ndarray | np.floating):
        return value.astype(np.float64) if value.dtype.kind == "f" else value.copy()
    if type(value) is dict:
        return {key: _private(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_private, value))
    return widened(value)
