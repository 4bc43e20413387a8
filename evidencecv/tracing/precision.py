"""Run a traced computation in 64 bits, whatever types it was traced in.

A *narrow* type has fewer than 64 bits. A model's arguments and the parameters of its distributions are widened before
they are used. This module rewrites the jaxpr to widen the rest: the arrays that a model closes over or makes for
itself, and whatever JAX computes from them.

Widening must not change a comparison: float32's 0.1 is above float64's. So a value that is computed from narrow floats,
and from no latent, also has a *shadow*, which is rounded after each operation as its narrow type would be. Comparisons
and other *decisions* are taken on the shadows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from evidencecv.interpreter import applied, body_of_call, interpreted, pruned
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
_STEPS = {"ceil", "floor", "rem", "round", "sign"}  # decisions whose outcome is a float


class _Value(NamedTuple):
    wide: Any
    varies: bool = False  # it may depend on the latents
    shadow: Any = None
    bits: int = 0  # in the mantissa of the shadow's type

    @classmethod
    def of(cls, value: Any, aval: Any, varies: bool = False) -> _Value:
        """Return the widened value of a constant or an input, whose traced type is `aval`."""
        wide = _wide(value)
        if _is_narrow_float(aval) and jnp.issubdtype(aval.dtype, jnp.floating):
            return cls(wide, False, wide, jnp.finfo(aval.dtype).nmant)
        return cls(wide, varies)


def decides_on_narrow_floats(closed: Any) -> bool:
    """Return whether a computation takes a decision on narrow floats, which widening them first might change."""
    return any(equation.primitive.name == "reduce_precision" for equation, _ in all_equations(in_64_bits(closed).jaxpr))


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
        given = [_Value.of(value, var.aval, varies=True) for value, var in zip(inputs, jaxpr.invars, strict=True)]
        outputs = _evaluate(jaxpr, consts, given)
        return [_as_needed(value.wide, atom.aval) for value, atom in zip(outputs, jaxpr.outvars, strict=True)]

    closed = jax.make_jaxpr(run)(*(_with_wide_floats(var.aval) for var in jaxpr.invars))
    return closed.replace(jaxpr=pruned(closed.jaxpr))  # most shadows are never used


def _evaluate(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[_Value]) -> list[_Value]:
    """Evaluate a jaxpr with every float widened. Integers that come from data are widened too, but not random bits."""
    constants = [_Value.of(const, var.aval) for const, var in zip(consts, jaxpr.constvars, strict=True)]
    return interpreted(jaxpr, [*constants, *inputs], _with_shadows, _literal)


def _literal(atom: Any) -> _Value:
    if not _is_narrow_float(atom.aval):
        return _Value(atom.val)
    return _Value.of(np.asarray(atom.val, _with_wide_floats(atom.aval).dtype), atom.aval)


def _with_shadows(equation: Any, operands: list[_Value]) -> list[_Value]:
    """Return the outputs of an equation, each with its shadow if it has one."""
    name, values = equation.primitive.name, [each.wide for each in operands]
    bits, varies = max((each.bits for each in operands), default=0), any(each.varies for each in operands)
    body = body_of_call(equation)
    if body and (_needs_widening(equation, values) or (bits and name == "jit")):
        return _evaluate(*body, operands)  # a custom derivative would be narrow, so it is dropped
    outputs = _equation(equation, values)
    if varies or equation.effects or not bits:
        return [_Value(output, varies) for output in outputs]
    rounded = [_rounded(each.shadow if each.bits else each.wide, bits) for each in operands]
    found = []
    for output, shadow in zip(outputs, _equation(equation, rounded), strict=True):
        if name in _STEPS or not jnp.issubdtype(_type(output), jnp.inexact):
            output = shadow
        found.append(_Value(output, False, shadow, bits) if _type(output) == np.float64 else _Value(output))
    return found


def _rounded(value: Any, bits: int) -> Any:
    return lax.reduce_precision(value, np.finfo(float).nexp, bits) if _type(value) == np.float64 else value


def _has_changed(equation: Any, values: list[Any]) -> bool:
    avals = (atom.aval for atom in equation.invars)
    return any(_is_narrow(aval) and _type(value) != aval.dtype for value, aval in zip(values, avals, strict=True))


def _needs_widening(equation: Any, values: list[Any]) -> bool:
    makes_narrow = any(_is_narrow_float(var.aval) for var in equation.outvars)
    return _has_changed(equation, values) or makes_narrow or _is_narrow_inside(equation)


def _equation(equation: Any, values: list[Any]) -> list[Any]:
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
    if not _needs_widening(equation, values):
        return applied(equation, values)
    if name in _READS_BYTES:
        outputs = applied(equation, list(map(_cast, values, (aval.dtype for aval in avals))), **_results(equation))
        return [_wide(output) if _is_narrow_float(output) else output for output in outputs]
    whole_numbers = _has_changed(equation, values) and name in _ON_WIDE_INTEGERS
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
