"""Copy the containers that data comes in, in 64 bits, and read their contents as arrays.

A container is *foreign* if it holds an array without being a NumPy or JAX array: a Series, a DataFrame or a DataArray.
pandas and polars are optional, so their types are looked up among the imported modules.
"""

from __future__ import annotations

import copy
import re
import sys
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any

import jax
import numpy as np

from evidencecv.tracing.widths import widened

_NULLABLE = {"i": "Int64", "u": "Int64", "f": "Float64"}  # pandas' 64-bit nullable types, by dtype kind
_MANTISSAS = {r"bfloat16": 7, r"float16|halffloat|[<>]f2": 10, r"float(32|\[)|[<>]f4": 23}  # bits, by a type's name


def _is_from(library: str, kind: str, value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_table(value: Any) -> bool:
    return _is_from("pandas", "DataFrame", value) or _is_from("polars", "DataFrame", value)


def is_foreign(value: Any) -> bool:
    """Return whether `value` converts to an array but is not a NumPy or JAX array itself."""
    return hasattr(type(value), "__array__") and not isinstance(value, np.ndarray | np.generic | jax.Array)


def each_item(change: Callable[[Any], Any], value: Any) -> Any:
    """Return `value` with `change` applied to each leaf of its dicts, lists and tuples. Dicts keep their order."""
    if type(value) is dict:
        return {key: each_item(change, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(each_item(change, item) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(each_item(change, item) for item in value)
    return change(value)


def private_copy(value: Any, floats: bool = True) -> Any:
    """Return a copy of a container, with the same type and labels and with 64-bit numbers, for a model to change.

    Without `floats`, only integers are widened.
    """
    if _is_from("polars", "DataFrame", value):
        return value.with_columns(private_copy(column, floats) for column in value.get_columns())
    if _is_from("pandas", "DataFrame", value):
        table = value.copy()
        for position in range(table.shape[1]):  # names may repeat
            table.isetitem(position, private_copy(table.iloc[:, position], floats))
        return table
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "iuf" and np.ma.is_masked(value):
        # np.asarray and jnp.array silently drop a mask, so the masked entries become NaN and cannot pass for data.
        filled = widened(as_array(value)) if floats else as_array(value)
        return np.ma.array(filled, mask=value.mask.copy(), fill_value=value.fill_value)
    if not floats and float_rounding(value):
        return copy.deepcopy(value)
    if _is_from("polars", "Series", value):
        return value.cast(int if value.dtype.is_integer() else float) if _is_narrow_polars(value) else value.clone()
    if not (hasattr(value, "dtype") and hasattr(value, "astype")) or isinstance(value, jax.Array | np.generic):
        return widened(value)
    if isinstance(value.dtype, np.dtype):
        return value.astype(widened(np.asarray(value)).dtype) if hasattr(value, "__array__") else value
    return value.astype(_NULLABLE[value.dtype.kind]) if _is_narrow_nullable(value) else value.copy()


def float_rounding(value: Any) -> float:
    """Return the machine epsilon of the narrowest floats in an array, a Series or a table, or 0 if none is narrow.

    It goes by the type's name, which serves any library.
    """
    types = str(list(value.dtypes) if is_table(value) else getattr(value, "dtype", ""))
    return next((2.0**-bits for name, bits in _MANTISSAS.items() if re.search(name, types, re.IGNORECASE)), 0.0)


def _is_narrow_nullable(array: Any) -> bool:
    if array.dtype.kind == "u":
        return not (array >= 2**63).any()
    return array.dtype.kind in _NULLABLE and getattr(array.dtype, "itemsize", 8) < 8


def _is_narrow_polars(series: Any) -> bool:
    return series.dtype.is_float() or (series.dtype.is_integer() and (series.max() or 0) < 2**63)


def as_array(value: Any) -> np.ndarray:
    """Return the contents as a plain array, with 64-bit integers and NaN for each missing or masked number."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.ma.filled(value.astype(value.dtype if value.dtype.kind in "fc" else float), np.nan)
    array = np.asarray(value)
    if array.dtype == object:
        absent = (None, getattr(sys.modules.get("pandas"), "NA", None))
        items = [np.nan if any(item is each for each in absent) else item for item in array.flat]
        if all(isinstance(item, Number | np.bool_) for item in items):
            numbers = np.array(items).reshape(array.shape)
            array = numbers.astype(float) if numbers.dtype == object else numbers  # Decimals, for example
    return array if array.dtype.kind == "f" else widened(array)


def holds_numbers(array: Any) -> bool:
    return array.dtype.kind in "biufc"


def with_arrays_for_lists(value: Any) -> Any:
    """Return `value` with plain arrays for lists of numbers, and for the masked and object arrays that JAX refuses.

    Tuples and ranges count as lists, and dicts are searched. If nothing changes, the result is `value` itself.
    """
    if type(value) is dict:
        converted = {key: with_arrays_for_lists(item) for key, item in value.items()}
        return converted if any(converted[key] is not item for key, item in value.items()) else value
    refused = isinstance(value, np.ma.MaskedArray) or (isinstance(value, np.ndarray) and value.dtype == object)
    try:
        array = as_array(value) if refused or type(value) in (list, tuple, range) else None
    except ValueError:  # a ragged list
        return value
    return array if array is not None and holds_numbers(array) else value


class Columns(dict[Any, np.ndarray]):
    """A table's columns as arrays, by key or by attribute."""

    def __init__(self, table: Any) -> None:
        super().__init__({name: as_array(table[name]).copy() for name in table.columns})
        self.__dict__.update({name: column for name, column in self.items() if isinstance(name, str)})


def as_matrix(table: Any) -> Any:
    """Return a (rows, columns) array if all the table's columns hold numbers, and otherwise the table itself."""
    columns = list(Columns(table).values())
    return np.column_stack(columns) if columns and all(map(holds_numbers, columns)) else table


def named_arrays(arguments: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each numeric array in a table or in nested dicts, with the innermost key or column name that holds it."""
    for name in arguments.columns if is_table(arguments) else arguments:
        value = with_arrays_for_lists(arguments[name])
        is_array = isinstance(value, Number) or (hasattr(type(value), "__array__") and not is_key(value))
        if isinstance(value, dict) or (is_table(value) and not is_table(arguments)):
            yield from named_arrays(value)
        elif is_array and holds_numbers(array := as_array(value)):
            yield name, array


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
