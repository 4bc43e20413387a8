"""Undo the last sums of a computation, so that a log-density comes apart into its terms.

`to_event`, a random walk and `numpyro.factor("fit", terms.sum())` all add up terms before a site shows them.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

Parts = list[Array]  # each has a value's shape and one more axis; all their entries along it add up to the value

_RESHAPING = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy"}
_MOST_PARTS = 32  # a recursion on sums would multiply them without end


def summands(closed: Any, *inputs: Any) -> Array:
    """A vector that adds up to the sum of all the outputs of a traced function."""
    values, parts = _evaluate(closed.jaxpr, [*closed.consts, *inputs], [[] for _ in (*closed.consts, *inputs)])
    whole = [own or [value] for value, own in zip(values, parts, strict=True)]
    return jnp.concatenate([jnp.ravel(part).astype(float) for own in whole for part in own])


def _evaluate(jaxpr: Any, inputs: Sequence[Any], input_parts: Sequence[Parts]) -> tuple[list[Any], list[Parts]]:
    """The outputs, and the parts of those that are sums. The compiler drops whatever goes unused."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), zip(inputs, input_parts, strict=True), strict=True))

    def read(atoms: Sequence[Any]) -> tuple[list[Any], list[Parts]]:
        pairs: list[tuple[Any, Parts]] = [
            (atom.val, []) if isinstance(atom, Literal) else known[atom] for atom in atoms
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    for equation in jaxpr.eqns:
        values, parts = read(equation.invars)
        if equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            outputs, own = _evaluate(inner.jaxpr, [*inner.consts, *values], [*([] for _ in inner.consts), *parts])
        else:
            outputs = _apply(equation, values)
            own = [_parts(equation, values, parts)] if len(outputs) == 1 else [[] for _ in outputs]
        known.update(zip(equation.outvars, zip(outputs, own, strict=True), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, values: list[Any]) -> list[Any]:
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params))
    return outputs if equation.primitive.multiple_results else [outputs]


def _parts(equation: Any, values: list[Any], parts: list[Parts]) -> Parts:
    name, output = equation.primitive.name, equation.outvars[0].aval
    if not jnp.issubdtype(getattr(output, "dtype", int), jnp.floating) or not output.size:
        return []

    def of(index: int) -> Parts:
        own = parts[index] or [jnp.asarray(values[index])[..., None]]
        return [jnp.broadcast_to(part, (*output.shape, part.shape[-1])) for part in own]

    def beside(index: int) -> Array:
        return jnp.asarray(values[index])[..., None]

    if name == "reduce_sum" and equation.invars[0].aval.size:
        axes = equation.params["axes"]
        last = range(-len(axes), 0)
        return [jnp.moveaxis(part, axes, last).reshape(*output.shape, -1) for part in parts[0] or [beside(0)]]
    if not 0 < sum(map(len, parts)) <= _MOST_PARTS:
        return []
    if name in _RESHAPING and prod(output.shape) == jnp.size(values[0]) and not _transposes(equation):
        return [part.reshape(*output.shape, -1) for part in parts[0]]
    if name in ("add", "add_any", "sub"):
        return [*of(0), *(-part if name == "sub" else part for part in of(1))]
    if name == "neg":
        return [-part for part in parts[0]]
    if name in ("mul", "div") and not parts[1]:
        return [part * beside(1) if name == "mul" else part / beside(1) for part in of(0)]
    if name == "mul" and not parts[0]:
        return [beside(0) * part for part in of(1)]
    if name == "select_n" and len(values) == 3:  # a mask, or a check of the support
        return [jnp.where(beside(0) == case, part, 0.0) for case in (0, 1) for part in of(1 + case)]
    return []


def _transposes(equation: Any) -> bool:
    return equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
