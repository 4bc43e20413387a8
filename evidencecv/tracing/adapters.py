"""Adapters that let a model use a Series or a table both as pandas or polars would, and as a JAX array.

JAX accepts neither container. Plain arrays in their place would silently change the model: pandas and polars divide a
variance by n - 1, and pandas looks values up by label. An adapter lets the user's own container do each operation, and
gives its contents as an array only to JAX, or to an operation that the container cannot do.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evidencecv.tracing.containers import as_array, each_item, is_foreign, is_table

_BINARY = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_OTHERS = ("lt", "le", "eq", "ne", "gt", "ge", "neg", "pos", "abs", "invert", "getitem")
# JAX reads these attributes, so they come from the array and not from the container.
_OF_THE_ARRAY = {"base", "data", "dtype", "flags", "flat", "itemsize", "nbytes", "ndim", "shape", "size", "strides"}


def adapted(value: Any, by_label: set[str]) -> Any:
    """Return an adapter for a foreign container (see `is_foreign`), and any other value unchanged.

    The adapter adds to the set `by_label` each kind of operation in which labels gave another answer than positions.
    """
    if not is_foreign(value):
        return value
    adapter = _Table() if is_table(value) else as_array(value).view(_Column)
    vars(adapter).update(_container=value, _by_label=by_label)
    return adapter


class _Adapter:
    """Holds the user's container and forwards attributes, operators and NumPy functions to it."""

    _container: Any = None  # None in a view that NumPy made itself, which is then a plain array
    _by_label: set[str]

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or (name in _OF_THE_ARRAY and isinstance(self, np.ndarray)):
            return super().__getattribute__(name)
        if self._container is None or not hasattr(self._container, name):
            return getattr(_as_array(self), name)
        if callable(getattr(type(self._container), name, None)):
            return partial(self._apply, lambda own, *args, **kwargs: getattr(own, name)(*args, **kwargs), self)
        return adapted(getattr(self._container, name), self._by_label)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return self._apply(getattr(ufunc, method), *args, **kwargs)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return self._apply(function, *args, **kwargs)

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._container is None:
            return operator.setitem(_as_array(self), *each_item(_as_array, (key, value)))
        operator.setitem(self._container, *each_item(_as_container, (key, value)))
        if isinstance(self, np.ndarray):
            np.copyto(_as_array(self), as_array(self._container))

    def __iter__(self) -> Iterator[Any]:
        return iter(_as_container(self))

    def __contains__(self, item: Any) -> bool:
        return item in _as_container(self)

    def _apply(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Return `function` of the containers, or of their arrays if an argument is JAX's or the containers fail."""
        if self._container is not None and not any(isinstance(each, jax.Array) for each in jax.tree.leaves(args)):
            try:
                given, named = each_item(_as_container, (args, kwargs))
                return each_item(partial(adapted, by_label=self._by_label), function(*given, **named))
            except KeyError:  # reading one missing label as a position would mix labels with positions
                raise
            except Exception:
                pass
        given, named = each_item(_as_array, (args, kwargs))
        return function(*given, **named)

    def _operate(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Return the result of an operator, and record in `_by_label` if positions would have given another."""
        found = self._apply(function, *operands)
        aligns = function is operator.getitem or sum(isinstance(each, _Column) for each in operands) > 1
        if aligns and isinstance(self, _Column) and hasattr(self._container, "index"):
            with suppress(IndexError, TypeError, ValueError), np.errstate(all="ignore"):
                if not isinstance(found, jax.Array) and not _same(found, function(*each_item(_as_array, operands))):
                    self._by_label.add("a look-up" if function is operator.getitem else "an alignment")
        return found


class _Column(_Adapter, np.ndarray):  # type: ignore[misc]
    """The adapter of a Series or the like. It subclasses `ndarray`, since JAX indexes and scans only by true arrays."""


class _Table(_Adapter):
    def __len__(self) -> int:
        return len(self._container)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(_as_array(self), dtype)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(_as_array(self))


def _as_container(value: Any) -> Any:
    return value._container if isinstance(value, _Adapter) and value._container is not None else _as_array(value)


def _as_array(value: Any) -> Any:
    if isinstance(value, _Table):
        return as_array(value._container)
    return np.asarray(value) if isinstance(value, _Column) else value


def _same(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(as_array(first), second, 1e-12, 0, equal_nan=True)


def _method(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    return lambda own, *others: own._operate(function, *((*others, own) if reflected else (own, *others)))


for _name in _BINARY + _OTHERS:
    _function = getattr(operator, f"__{_name}__")
    setattr(_Adapter, f"__{_name}__", _method(_function))
    if _name in _BINARY:
        setattr(_Adapter, f"__i{_name}__", _method(_function))  # not in place, since the model runs many times
        setattr(_Adapter, f"__r{_name}__", _method(_function, reflected=True))
