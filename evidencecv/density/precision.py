"""Run a traced computation in 64 bits, whatever types it was traced in.

A *narrow* type has fewer than 64 bits. A model's arguments and the parameters of its distributions are widened before
they are used. This module rewrites the jaxpr to widen the rest: the arrays that a model closes over or makes for
itself, and whatever JAX computes from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from evidencecv.interpreter import applied, body_of_call, interpreted
from evidencecv.tracing.jaxprs import all_equations
from evidencecv.tracing.widths import wide_type

# The operations that may take widened integers. Any other may need the traced type, for an index or for its bits.
_ON_WIDE_INTEGERS = {
    *("abs", "add", "div", "dot_general", "integer_pow", "max", "min", "mul", "neg", "rem", "square", "sub"),
    *("cumprod", "cumsum", "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"),
    *("eq", "ge", "gt", "le", "lt", "ne", "select_n", "convert_element_type"),
    *("broadcast_in_dim", "concatenate", "copy", "reshape", "rev", "slice", "squeeze", "transpose"),
}
# These operations depend on the layout of their inputs in memory, so even floats reach them in the traced type.
_READS_BYTES = {"bitcast_convert_type", "ffi_call", "io_callback", "pure_callback"}


def in_64_bits(closed: Any) -> Any:
    """Return the closed jaxpr with no float narrower than 64 bits, and no arithmetic on narrow integer data."""
    if not (any(_is_narrow(var.aval) for var in closed.jaxpr.constvars) or _has_narrow_floats(closed.jaxpr)):
        return closed
    return _retraced(closed.jaxpr, closed.consts)


def _is_narrow(aval: Any) -> bool:
    return hasattr(aval, "dtype") and wide_type(aval.dtype) != aval.dtype and aval.dtype != np.uint64


def _is_narrow_float(aval: Any) -> bool:
    return _is_narrow(aval) and wide_type(aval.dtype) != np.int64


def _has_narrow_floats(jaxpr: Any) -> bool:
    atoms = (atom for equation, _ in all_equations(jaxpr) for atom in (*equation.invars, *equation.outvars))
    return any(map(_is_narrow_float, {getattr(atom.aval, "dtype", None): atom.aval for atom in atoms}.values()))


def _retraced(jaxpr: Any, consts: Sequence[Any]) -> Any:
    """Return a closed jaxpr that takes and returns 64-bit floats, and integers of the same types as before."""

    def run(*inputs: Any) -> list[Any]:
        outputs = _evaluate(jaxpr, consts, [_wide(value) for value in inputs])
        return [_as_needed(value, atom.aval) for value, atom in zip(outputs, jaxpr.outvars, strict=True)]

    return jax.make_jaxpr(run)(*(_with_wide_floats(var.aval) for var in jaxpr.invars))


def _evaluate(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr with every float widened. Integers that come from data are widened too, but not random bits."""
    return interpreted(jaxpr, [*map(_wide, consts), *inputs], _equation, _literal)


def _literal(atom: Any) -> Any:
    return np.asarray(atom.val, _with_wide_floats(atom.aval).dtype) if _is_narrow_float(atom.aval) else atom.val


def _equation(equation: Any, values: list[Any]) -> list[Any]:
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
    changed = any(_is_narrow(aval) and _type(value) != aval.dtype for value, aval in zip(values, avals, strict=True))
    if not (changed or any(_is_narrow_float(var.aval) for var in equation.outvars) or _is_narrow_inside(equation)):
        return applied(equation, values)
    if (body := body_of_call(equation)) is not None:  # a custom derivative would be narrow, so it is dropped
        return _evaluate(*body, values)
    if name in _READS_BYTES:
        outputs = applied(equation, list(map(_cast, values, (aval.dtype for aval in avals))), **_results(equation))
        return [_wide(output) if _is_narrow_float(output) else output for output in outputs]
    whole_numbers = changed and name in _ON_WIDE_INTEGERS
    values = list(map(_wide, values) if whole_numbers else map(_as_needed, values, avals))
    if name == "select_n":
        values[0] = _cast(values[0], avals[0].dtype)
    return applied(equation, values, **{key: _parameter(each, whole_numbers) for key, each in equation.params.items()})


def _is_narrow_inside(equation: Any) -> bool:
    return any(map(_has_narrow_floats, core.jaxprs_in_params(equation.params)))


def _results(equation: Any) -> dict[str, Any]:
    """Return the parameters that widen a callback's results: it may declare float32, though NumPy computed float64."""
    declared = equation.params["result_avals"] if equation.primitive.name == "pure_callback" else None
    return {} if declared is None else {"result_avals": tuple(map(_with_wide_floats, declared))}


def _parameter(param: Any, whole_numbers: bool) -> Any:
    """Return an equation's parameter with its dtypes and jaxprs widened. Integer dtypes need `whole_numbers`."""
    if isinstance(param, np.dtype):
        return wide_type(param) if whole_numbers or wide_type(param) != np.int64 else param
    if isinstance(param, core.ClosedJaxpr):
        return _retraced(param.jaxpr, param.consts)
    if isinstance(param, core.Jaxpr):
        return _retraced(param, ()).jaxpr
    if isinstance(param, tuple) and any(isinstance(item, core.ClosedJaxpr) for item in param):
        items = [_parameter(item, whole_numbers) for item in param]
        return tuple(items) if type(param) is tuple else type(param)(*items)
    return param


def _type(value: Any) -> Any:
    return value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype


def _cast(value: Any, dtype: Any) -> Any:
    if _type(value) == dtype:
        return value
    return lax.convert_element_type(value, dtype) if isinstance(value, jax.core.Tracer) else np.asarray(value, dtype)


def _wide(value: Any) -> Any:
    return _cast(value, wide_type(value.dtype)) if _is_narrow(value) else value


def _as_needed(value: Any, aval: Any) -> Any:
    """Return `value` in the type of `aval`, except that floats are 64-bit."""
    return _cast(value, _with_wide_floats(aval).dtype) if _is_narrow(aval) else value


def _with_wide_floats(aval: Any) -> Any:
    return aval.update(dtype=wide_type(aval.dtype)) if _is_narrow_float(aval) else aval
