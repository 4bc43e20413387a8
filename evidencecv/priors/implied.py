"""Hierarchies that a model spells out by hand, as in `effects = mean + scale * offsets`.

The offsets' prior depends on nothing, yet informative data bend them into a thin sheet. Following the arithmetic from
the site to its effects gives each offset a loc and a scale, and so the same recentring as a centred site has. Whatever
is found, the recentring is an exact change of variables: a poor match costs variance only.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from evidencecv.priors.recentring import SMALLEST_FIELD, pull, recentre_field, recentre_in_turn

_SCALING = {"mul", "div"}
_AFFINE = _SCALING | {"add", "sub", "neg", "gather", "reshape", "broadcast_in_dim", "squeeze", "transpose", "copy"}
_AFFINE |= {"convert_element_type"}
_MOST_MIXED = 128  # offsets; their whole factor is built for every point


@dataclass(frozen=True, eq=False)
class Offsets:
    """A site's coordinates, and the effects that they feed as a function of (scores, centring)."""

    block: slice
    effects: Callable[[Array, Array], Array]
    mixed: bool  # the effects are a triangular factor times the offsets
    is_field: bool  # and one long vector

    def recentre(self, others: Array, scores: Array, centring: Array, back: bool) -> tuple[Array, Array, Array, Array]:
        """As `recentre_in_turn`, for this site's `scores`, with the rest of the model at `others`."""
        zero, (precision, anchor) = jnp.zeros_like(scores), centring[:, self.block]
        at_zero, spread = jax.linearize(
            lambda own: self.effects(others.at[self.block].set(own), centring).ravel(), zero
        )
        if self.mixed:
            factor = jax.vmap(spread)(jnp.eye(len(zero))).T
            return (recentre_field if self.is_field else recentre_in_turn)(
                at_zero, factor, scores, precision, anchor, back
            )
        # Each offset's loc and scale are averages over the effects that it feeds.
        rows = jnp.stack([jnp.ones_like(at_zero), at_zero, spread(zero + 1)])
        total, loc, scale = jax.vmap(jax.linear_transpose(spread, zero))(rows)[0]
        loc, scale = (part / jnp.where(total == 0, jnp.inf, total) for part in (loc, scale))
        shift, left = pull(loc, scale, precision, anchor)
        moved = (scores - shift) / jnp.sqrt(left) if back else shift + jnp.sqrt(left) * scores
        return moved, 0.5 * jnp.sum(scores**2 - moved**2 + jnp.log(left)), loc, scale


def recentre_offsets(
    found: tuple[Offsets, ...], scores: Array, centring: Array, back: bool = False
) -> tuple[Array, ...]:
    """The model's own scores, the log-ratio that this adds, and the (dim, 2) frame. `back` inverts the first."""
    known, result, frame, ratio = scores, scores, jnp.zeros((len(scores), 2)), jnp.zeros(())
    for offsets in found:  # each site may depend on the earlier ones only
        known = known.at[offsets.block].set(0.0)
    for offsets in found:
        block = offsets.block
        moved, own_ratio, loc, scale = offsets.recentre(known, scores[block], centring, back)
        known, result = known.at[block].set(scores[block] if back else moved), result.at[block].set(moved)
        ratio, frame = ratio + own_ratio, frame.at[block].set(jnp.stack([loc, scale], axis=-1))
    return result, ratio, frame


def find_offsets(closed: Any, blocks: list[slice]) -> tuple[Offsets, ...]:
    """`closed` maps (scores, centring) to the log-ratio, and then to the value of the site of each block."""
    jaxpr = closed.jaxpr
    consts = [np.array(const) if isinstance(const, np.ndarray) else const for const in closed.consts]
    users, latent = defaultdict(list), {jaxpr.invars[0]}
    for equation in _needed(jaxpr, jaxpr.outvars[0]):
        for var in _variables(equation.invars):
            users[var].append(equation)
        if latent.intersection(_variables(equation.invars)):
            latent.update(equation.outvars)
    found = []
    for block, var in zip(blocks, jaxpr.outvars[1:], strict=True):
        scaled, mixed, size = False, False, var.aval.size
        while len(users[var]) == 1:
            equation = users[var][0]
            name, output = equation.primitive.name, equation.outvars[0]
            mixing = name == "dot_general" and output.aval.size == size <= _MOST_MIXED
            if not (mixing or name in _AFFINE) or (name == "div" and equation.invars[1] is var):
                break
            if mixed and (name == "transpose" or output.aval.size != size):  # the factor would not stay triangular
                break
            others = set(_variables(equation.invars)) - {var}
            scaled |= (mixing or name in _SCALING) and bool(others & latent)
            var, mixed = output, mixed or mixing
        if scaled and var.aval.dtype == np.float64:
            is_field = mixed and var.aval.ndim == 1 and size >= SMALLEST_FIELD
            found.append(Offsets(block, _as_function(jaxpr, consts, var), mixed, is_field))
    return tuple(found)


def _as_function(jaxpr: Any, consts: list[Any], output: Any) -> Callable[[Array, Array], Array]:
    part = jaxpr.replace(
        eqns=_needed(jaxpr, output), outvars=[output], debug_info=jaxpr.debug_info.with_unknown_names()
    )
    return lambda scores, centring: jax.core.eval_jaxpr(part, consts, scores, centring)[0]


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _needed(jaxpr: Any, output: Any) -> list[Any]:
    wanted, equations = set(_variables([output])), []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted.update(_variables(equation.invars))
            equations.append(equation)
    return equations[::-1]
