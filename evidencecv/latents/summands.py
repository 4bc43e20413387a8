"""Undo the last sums of a computation, so that a log-density comes apart into its terms.

`to_event`, a random walk and `numpyro.factor("fit", terms.sum())` all add up terms before a site shows them, which
would hide that each term depends on few latents.
"""

from __future__ import annotations

from math import prod
from typing import Any

import jax.numpy as jnp
from jax import Array

from evidencecv.interpreter import with_notes

# The summands of a value. Each array has the value's shape and one more axis. Summed along that axis, and then over
# the list, they give the value.
Parts = list[Array]

_RESHAPING = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy"}
_MOST_PARTS = 32  # arrays in an equation's operands; a recursion on sums would multiply them without end


def summands(closed: Any, *inputs: Any) -> Array:
    """Return a vector that adds up to the sum of all the outputs of the jaxpr `closed` at `inputs`."""
    outputs = with_notes(closed.jaxpr, [*closed.consts, *inputs], _parts, lambda value: [])
    return jnp.concatenate([jnp.ravel(part).astype(float) for value, own in outputs for part in own or [value]])


def _parts(equation: Any, operands: list[tuple[Any, Parts]], result: Any) -> Parts:
    """Return the parts of a result that is a sum, or else none. The compiler drops whatever goes unused."""
    name, output = equation.primitive.name, equation.outvars[0].aval
    values, parts = [value for value, _ in operands], [own for _, own in operands]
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
