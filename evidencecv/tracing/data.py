"""Turn `data` into the arguments of a model."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from evidencecv.errors import ModelError
from evidencecv.tracing.loops import Namespace, wide_loops

_edition = jax.make_user_context()  # a part of the key of all that JAX caches


@dataclass(frozen=True)
class BoundModel:
    """A model with private float64 copies of its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    unused: tuple[str, ...] = ()  # the columns of a table that it does not take
    edition: object = None  # a new one makes JAX forget what it has traced of the model's functions
    narrow_loops: tuple[Namespace, ...] = ()

    def __call__(self) -> Any:
        with ExitStack() as stack:
            if self.edition is not None:
                stack.enter_context(_edition(self.edition))
            if self.narrow_loops:
                stack.enter_context(wide_loops(self.narrow_loops, widened))
            return self.model(*self.args, **self.kwargs)

    def defaults(self) -> dict[str, Any]:
        """The parameters that got no argument."""
        signature, given = signature_of(self.model), self.arguments()
        parameters = {} if signature is None else signature.parameters
        return {name: p.default for name, p in parameters.items() if p.default is not p.empty and name not in given}

    def conversions(self) -> Iterator[BoundModel]:
        """For a model that fails on its data as given: lists as arrays, and then tables as matrices or as columns."""
        arguments = [*self.args, *self.kwargs.values()]
        lists = any(_numbers(value) is not value for value in arguments)
        for table in [None] * lists + [_matrix, _Columns] * any(map(_is_table, arguments)):
            each = [table(value) if table and _is_table(value) else _numbers(value) for value in arguments]
            count = len(self.args)
            yield replace(self, args=tuple(each[:count]), kwargs=dict(zip(self.kwargs, each[count:], strict=True)))

    def arguments(self) -> dict[str, Any]:
        """The arguments by name."""
        signature = signature_of(self.model)
        names = (
            [] if signature is None else [p.name for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL]
        )
        return {names[i] if i < len(names) else f"data[{i}]": arg for i, arg in enumerate(self.args)} | self.kwargs


def bind(model: Callable[..., Any], data: Any) -> BoundModel:
    """Keywords for a mapping or DataFrame that fits, positions for a tuple, and otherwise one argument."""
    if not callable(model):
        raise ModelError(f"`model` is a {type(model).__name__}. Pass the NumPyro model function itself, uncalled.")
    signature = signature_of(model)
    args, kwargs = _arrange(signature, data)
    if signature is not None and (reason := _misfit(signature, args, kwargs)):
        raise ModelError(
            f"`data` does not fit the model's signature {signature}: {reason}. "
            "Pass a dict with one key for each parameter, or a tuple in their order."
        )
    return BoundModel(model, tuple(map(_private, args)), _private(kwargs), _unused(data, args, kwargs))


def by_name(model: Callable[..., Any], data: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """`data` as keyword arguments, with `values` for some parameters, whether or not it has its own for them."""
    signature = signature_of(model)
    parameters = [] if signature is None else list(signature.parameters.values())
    if signature is not None and not isinstance(data, tuple):
        optional = [p.replace(kind=p.KEYWORD_ONLY, default=None) for p in parameters if p.name in values]
        parameters = sorted([p for p in parameters if p.name not in values] + optional, key=lambda p: p.kind)
        signature = signature.replace(parameters=parameters)
    args, kwargs = _arrange(signature, data)
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    if len(args) > len(names):
        raise ModelError("`data` has positional arguments that the model does not name. Pass a dict of keywords.")
    arguments = _Keywords(dict(zip(names, args, strict=False)) | kwargs | dict(values))
    arguments.unused = _unused(data, args, kwargs)
    return arguments


def takes(model: Callable[..., Any], name: str) -> bool:
    signature = signature_of(model)
    return signature is None or any(p.name == name or p.kind is p.VAR_KEYWORD for p in signature.parameters.values())


class _Keywords(dict[str, Any]):
    unused: tuple[str, ...] = ()  # the other columns of the table that they came from


def _unused(data: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[str, ...]:
    if _is_table(data) and not args:
        return tuple(name for name in data.columns if name not in kwargs)
    return data.unused if isinstance(data, _Keywords) else ()


def share_of(model: Callable[..., Any], data: Any) -> Any:
    """Of a mapping of keyword arguments that several models share, the part that this one takes."""
    signature = signature_of(model)
    if signature is None or not isinstance(data, Mapping) or not all(isinstance(key, str) for key in data):
        return data
    if _arrange(signature, data)[0] or all(takes(model, key) for key in data):
        return data
    return {key: value for key, value in data.items() if key in signature.parameters}


def refuse_stray_keys(models: Collection[Callable[..., Any]], data: Any) -> None:
    if models and isinstance(data, Mapping):
        taken = {key for model in models for key in share_of(model, data)}
        if stray := ", ".join(repr(key) for key in data if key not in taken):
            raise ModelError(f"`data` has {stray}, which no model takes. Correct the name, or leave it out.")


def widened(value: Any) -> Any:
    """`value` in 64 bits if it is a JAX array of 32. Call it where 64-bit types are enabled."""
    if isinstance(value, jax.Array) and value.dtype in (np.float32, np.int32):
        wide = np.float64 if value.dtype == np.float32 else np.int64
        return value.astype(wide) if isinstance(value, jax.core.Tracer) else jax.device_put(np.asarray(value, wide))
    return value


def signature_of(model: Any) -> inspect.Signature | None:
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


def _is_tabular(value: Any, kind: str) -> bool:
    return any(isinstance(value, getattr(sys.modules.get(name), kind, ())) for name in ("pandas", "polars"))


def _is_table(value: Any) -> bool:
    return _is_tabular(value, "DataFrame")


class _Columns(dict[Any, np.ndarray]):
    """A table's columns as arrays, by key or by attribute."""

    def __init__(self, table: Any) -> None:
        super().__init__({name: _private(table[name]) for name in table.columns})
        self.__dict__.update({name: column for name, column in self.items() if isinstance(name, str)})


def _matrix(table: Any) -> Any:
    columns = list(_Columns(table).values())
    return np.column_stack(columns) if columns and all(each.dtype.kind in "biuf" for each in columns) else table


def _numbers(value: Any) -> Any:
    """A list or tuple of numbers as an array, and anything else as it is."""
    if type(value) is dict:
        converted = {key: _numbers(item) for key, item in value.items()}
        return converted if any(converted[key] is not item for key, item in value.items()) else value
    try:
        array = np.array(value) if type(value) in (list, tuple, range) else None
    except ValueError:
        return value
    return array if array is not None and array.dtype.kind in "biuf" else value


def _arrange(signature: inspect.Signature | None, data: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if data is None:
        return (), {}
    if isinstance(data, tuple):
        whole = hasattr(data, "_fields") and signature is not None and _misfit(signature, data, {})
        return ((data,) if whole else data), {}
    is_table = _is_table(data)
    keys = data.columns if is_table else data
    if not (is_table or isinstance(data, Mapping)) or not all(isinstance(key, str) for key in keys):
        return (data,), {}
    keywords = {key: data[key] for key in keys}
    if signature is None or not _misfit(signature, (), keywords):
        return (), keywords
    named = {key: value for key, value in keywords.items() if key in signature.parameters}
    if not named and not _misfit(signature, (data,), {}):
        return (data,), {}
    return (), named if is_table else keywords  # a table may hold columns that the model does not use


def _private(value: Any) -> Any:
    """A copy, because JAX remembers the precision in which it first saw a NumPy array."""
    if _is_tabular(value, "Series"):
        value = value.to_numpy()
    if _is_table(value):
        return value.clone() if hasattr(type(value), "clone") else value.copy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.ndarray | np.floating):
        return value.astype(np.float64) if value.dtype.kind == "f" else value.copy()
    if type(value) is dict:
        return {key: _private(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_private, value))
    return widened(value)
