"""Sum out discrete latents by NumPyro's variable elimination, without underflow, and draw their states.

funsor multiplies matrices of exponentials, which underflow to zero where a sharp emission rules out all likely states.
Here each sum is a log-sum-exp of its own instead.

The same sums can draw the states. Each sum passes its gradient to just one of its terms, which is drawn by weight. The
gradient with respect to the states' log-masses is then 1 at one exact joint draw and 0 elsewhere (backward sampling;
Eisner 2016). A *level* is a uniform number on (0, 1) that makes or seeds such a draw.
"""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evidencecv.density.long_chains import sum_along_the_chain
from evidencecv.tracing.placement import Placement
from evidencecv.tracing.walk import alone

_MANY_STATES = 16  # a chain with at least this many states is summed a step at a time: see `long_chains`
_GOLDEN = 0x9E3779B97F4A7C15  # the increment of SplitMix64
_MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # its shifts and multipliers


def eliminate(model: Callable[[], Any], placement: Placement, plate_dims: int, level: Array | None = None) -> Array:
    """Return ln of the sum of the model's terms over all discrete states.

    Args:
        model: The model, with its data bound.
        placement: The handler that gives the latents their values.
        plate_dims: The most batch dimensions of any site. Enumeration uses the dimensions to their left.
        level: If given, it seeds the draw of states that the result's gradient marks.
    """
    import funsor
    from numpyro.contrib.funsor import enum, log_density

    drawn = 0

    def levels(shape: tuple[int, ...]) -> Array | None:
        nonlocal drawn
        drawn += prod(shape)
        return None if level is None else uniforms(level, drawn - prod(shape), shape)

    def total(tensor: Any, variables: frozenset[Any]) -> Any:
        names = {variable.name for variable in variables}
        kept = {name: domain for name, domain in tensor.inputs.items() if name not in names}
        table = tensor.align((*kept, *(name for name in tensor.inputs if name in names))).data
        table = jnp.reshape(table, (*(domain.size for domain in kept.values()), -1))
        return funsor.Tensor(log_sum(table, levels(table.shape[:-1])), type(tensor.inputs)(kept))

    def interpret(kind: type, *args: Any) -> Any:
        if not args or args[0] is not funsor.ops.logaddexp:
            return None
        if issubclass(kind, funsor.terms.Reduce):
            terms, variables = args[1:2], args[2]
        elif issubclass(kind, funsor.cnf.Contraction):
            terms, variables = args[3] if isinstance(args[3], tuple) else args[3:], args[2]
        else:
            return None
        if len(terms) > 2 or not all(isinstance(term, funsor.Tensor) for term in terms):
            return None
        joined = terms[0] if len(terms) == 1 else terms[0] + terms[1]
        return total(joined, variables) if variables and variables <= joined.input_vars else None

    def placed() -> None:
        with placement:
            model()

    with alone(), funsor.interpretations.CallableInterpretation(interpret):
        enumerated = enum(placed, first_available_dim=-plate_dims - 1)
        is_long = any(
            site.steps > 1 and site.states >= _MANY_STATES and not site.drawn for site in placement.sites.values()
        )
        if is_long and (summed := sum_along_the_chain(enumerated, log_sum, levels)) is not None:
            return summed
        return log_density(enumerated, (), {}, {})[0]


def log_sum(table: Array, levels: Array | None = None) -> Array:
    """Return the log-sum-exp over the last axis. Where all terms are -inf, the gradient is zero and not NaN.

    With `levels`, one for each sum, the whole gradient of a sum goes to the term that its level draws.
    """
    top = lax.stop_gradient(table.max(-1))
    empty = top == -jnp.inf
    weights = jnp.exp(table - jnp.where(empty, 0.0, top)[..., None])
    value = top + jnp.log(jnp.where(empty, 1.0, weights.sum(-1)))
    if levels is None:
        return value
    chosen = jnp.where(
        (pick(weights, levels)[..., None] == jnp.arange(table.shape[-1])) & ~empty[..., None], table, 0.0
    )
    return lax.stop_gradient(value) + (chosen - lax.stop_gradient(chosen)).sum(-1)


def pick(weights: Array, levels: Array) -> Array:
    """Return indices into the last axis of `weights`, drawn in proportion to them by the inverse CDF at `levels`."""
    edges = jnp.cumsum(lax.stop_gradient(weights), -1)
    return jnp.sum(edges[..., :-1] <= levels[..., None] * edges[..., -1:], -1)


def uniforms(level: Array, first: int, shape: tuple[int, ...]) -> Array:
    """Return uniform numbers of this `shape`, from position `first` onwards in the stream that `level` seeds.

    The generator is SplitMix64, which compiles faster than JAX's own.
    """

    def mixed(bits: Array) -> Array:
        for shift, factor in _MIXERS:
            bits = (bits ^ (bits >> shift)) * np.uint64(factor)
        return bits ^ (bits >> 31)

    counts = jnp.arange(first + 1, first + 1 + prod(shape), dtype=np.uint64).reshape(shape)
    return (mixed(mixed(lax.bitcast_convert_type(level, np.uint64)) + counts * np.uint64(_GOLDEN)) >> 11) * 2.0**-53
