"""Make `jax.pure_callback` safe in a float64 program.

XLA may run a callback on a thread of its own, where 64-bit types are off: JAX then rounds the arguments to float32
without a word, and rejects the results. So the arrays cross as raw bytes, and the callback runs in the right scope.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core


def with_safe_callbacks(function: Callable[..., Any]) -> Callable[..., Any]:
    def rewritten(*args: Any) -> Any:
        closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
        results = jax.core.eval_jaxpr(_rewrite(closed.jaxpr), closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return rewritten


def _rewrite(item: Any) -> Any:
    if isinstance(item, core.Jaxpr):
        return item.replace(eqns=[_rewrite_equation(equation) for equation in item.eqns])
    if isinstance(item, core.ClosedJaxpr):
        return item.map_jaxpr(_rewrite)
    return tuple(map(_rewrite, item)) if type(item) is tuple else item


def _rewrite_equation(equation: Any) -> Any:
    if equation.primitive.name != "pure_callback":
        return equation.replace(params={name: _rewrite(param) for name, param in equation.params.items()})
    inputs, outputs = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))

    def on_host(*packed: Any) -> list[np.ndarray]:
        with jax.enable_x64(True):
            arguments = [_unpack(np.asarray(array), aval) for array, aval in zip(packed, inputs, strict=True)]
            results = equation.params["callback"](*jax.device_put(arguments))
            # A model written for 32 bits declares float32, and leaves the rounding of NumPy's result to JAX.
            arrays = [np.asarray(result, aval.dtype) for result, aval in zip(results, outputs, strict=True)]
        return [array[..., None].copy().view(np.uint32) if _is_wide(array) else array for array in arrays]

    def call(*arguments: Any) -> list[Any]:
        packed = [lax.bitcast_convert_type(array, np.uint32) if _is_wide(array) else array for array in arguments]
        shapes = [((*aval.shape, 2), np.uint32) if _is_wide(aval) else (aval.shape, aval.dtype) for aval in outputs]
        results = jax.pure_callback(on_host, [jax.ShapeDtypeStruct(*shape) for shape in shapes], *packed)
        pairs = zip(results, outputs, strict=True)
        return [lax.bitcast_convert_type(array, aval.dtype) if _is_wide(aval) else array for array, aval in pairs]

    (replacement,) = jax.make_jaxpr(jax.jit(call))(*inputs).eqns
    return replacement.replace(invars=equation.invars, outvars=equation.outvars)


def _is_wide(array: Any) -> bool:
    return array.dtype in (np.float64, np.int64, np.uint64)


def _unpack(array: np.ndarray, aval: Any) -> np.ndarray:
    return array.copy().view(aval.dtype)[..., 0] if _is_wide(aval) else array
