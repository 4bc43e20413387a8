"""Make `jax.pure_callback` safe in a float64 program.

XLA may run a callback on a thread of its own, where 64-bit types are off: JAX then rounds the arguments to float32
without a word, and rejects the results. So the arrays cross as raw bytes, and the callback runs in the right scope.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from evidencecv.internals import is_equinox_error, python_function_of
from evidencecv.settings import jax_scope
from evidencecv.tracing.failures import failure
from evidencecv.tracing.jaxprs import call_in_place_of, rewritten

_raised: dict[int, Exception] = {}  # exceptions from callbacks, by serial number: only their text passes through XLA
_numbers = itertools.count()


def with_safe_callbacks(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` with each `pure_callback` rewritten to pass its 64-bit arrays as pairs of uint32."""

    def safe(*args: Any) -> Any:
        closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
        results = jax.core.eval_jaxpr(rewritten(closed.jaxpr, _rule), closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return safe


@contextmanager
def callback_errors() -> Iterator[None]:
    """Within this context, turn an exception from a program's callback into a `ModelError` that it is the cause of."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        found = re.search(r"callback failure (\d+)", str(error))
        if found is None or (cause := _raised.pop(int(found[1]), None)) is None:
            raise
        raise failure(cause) from cause


def batch_of(calls: list[Any]) -> int:
    """Return how many points all these callback equations can take at once, or 0 if one takes single points.

    A Python function that takes many points says so by a `batch` attribute, and skips a batch's padding itself.
    """
    return min((getattr(python_function_of(each), "batch", 0) for each in calls), default=0)


def _rule(equation: Any) -> Any:
    """Return the safe replacement for a `pure_callback` equation, or None for any other equation."""
    if equation.primitive.name != "pure_callback":
        return None
    inputs, outputs = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))
    # Diffrax and similar solvers give up by raising this error. That makes the likelihood NaN at this point alone.
    if is_equinox_error(equation) and any(_is_float(aval) for aval in outputs):
        fills = [np.nan if _is_float(aval) else 0 for aval in outputs]
        return call_in_place_of(
            equation, lambda *_: [jnp.full(a.shape, fill, a.dtype) for a, fill in zip(outputs, fills, strict=True)]
        )

    def on_host(*packed: Any) -> list[np.ndarray]:
        with jax_scope():
            arguments = [_unpack(np.asarray(array), aval) for array, aval in zip(packed, inputs, strict=True)]
            try:
                results = equation.params["callback"](*jax.device_put(arguments))
                arrays = [np.asarray(result, aval.dtype) for result, aval in zip(results, outputs, strict=True)]
            except Exception as error:
                _raised[number := next(_numbers)] = error
                raise RuntimeError(f"callback failure {number}") from error
        return [array[..., None].copy().view(np.uint32) if _is_wide(array) else array for array in arrays]

    def call(*arguments: Any) -> list[Any]:
        packed = [lax.bitcast_convert_type(array, np.uint32) if _is_wide(array) else array for array in arguments]
        shapes = [((*aval.shape, 2), np.uint32) if _is_wide(aval) else (aval.shape, aval.dtype) for aval in outputs]
        results = jax.pure_callback(on_host, [jax.ShapeDtypeStruct(*shape) for shape in shapes], *packed)
        pairs = zip(results, outputs, strict=True)
        return [lax.bitcast_convert_type(array, aval.dtype) if _is_wide(aval) else array for array, aval in pairs]

    return call_in_place_of(equation, call)


def _is_float(aval: Any) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact))


def _is_wide(array: Any) -> bool:
    return array.dtype in (np.float64, np.int64, np.uint64)


def _unpack(array: np.ndarray, aval: Any) -> np.ndarray:
    return array.copy().view(aval.dtype)[..., 0] if _is_wide(aval) else array
