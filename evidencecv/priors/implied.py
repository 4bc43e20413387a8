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

from evidencecv.interpreter import leading_to, variables_among
from evidencecv.priors.recentring import SMALLEST_FIELD, pull, recentre_field, recentre_in_turn

_SCALING = {"mul", "div"}
_AFFINE = _SCALING | {"add", "sub", "neg", "gather", "reshape", "broadcast_in_dim", "squeeze", "transpose", "copy"}
_AFFINE |= {"convert_element_type"}
_MOST_MIXED = 128  # offsets in one group; their factor is built for every point


@dataclass(frozen=True, eq=False)
class Offsets:
    """A site's coordinates, and the effects that they feed as a function of (scores, centring)."""

    block: slice
    effects: Callable[[Array, Array], Array]
    # If the effects are a triangular factor times each of some groups of offsets: (groups, members) arrays that index
    # the offsets, and the effect of each.
    groups: tuple[np.ndarray, np.ndarray] | None
    is_field: bool  # they are one long group

    def recentre(self, others: Array, normals: Array, centring: Array, back: bool) -> tuple[Array, Array, Array, Array]:
        """As `recentre_in_turn`, for this site's `scores`, with the rest of the model at `others`."""
        zero, (precision, anchor) = jnp.zeros_like(normals), centring[:, self.block]
        at_zero, spread = jax.linearize(
            lambda own: self.effects(others.at[self.block].set(own), centring).ravel(), zero
        )
        if self.groups is not None:
            members, effects = self.groups
            # Groups do not mix, so one derivative gives a column of every group's factor.
            directions = np.zeros((members.shape[1], members.size))
            directions[np.arange(members.shape[1]), members] = 1.0
            factors = jnp.moveaxis(jax.vmap(spread)(directions)[:, effects], 0, -1)
            inputs = at_zero[effects], factors, normals[members], precision[members], anchor[members]
            if self.is_field:
                mean, factor, own, own_precision, own_anchor = (part[0] for part in inputs)
                moved, ratio, loc, scale = recentre_field(mean, factor, own, own_precision, own_anchor, back)
            else:
                moved, ratio, loc, scale = recentre_in_turn(*inputs, back=back)
            order = np.argsort(members, axis=None)
            return moved.ravel()[order], jnp.sum(ratio), loc.ravel()[order], scale.ravel()[order]
        # Each offset's loc and scale are averages over the effects that it feeds.
        rows = jnp.stack([jnp.ones_like(at_zero), at_zero, spread(zero + 1)])
        total, loc, scale = jax.vmap(jax.linear_transpose(spread, zero))(rows)[0]
        loc, scale = (part / jnp.where(total == 0, jnp.inf, total) for part in (loc, scale))
        shift, left = pull(loc, scale, precision, anchor)
        moved = (normals - shift) / jnp.sqrt(left) if back else shift + jnp.sqrt(left) * normals
        return moved, 0.5 * jnp.sum(normals**2 - moved**2 + jnp.log(left)), loc, scale


def recentre_offsets(
    found: tuple[Offsets, ...], normals: Array, centring: Array, back: bool = False
) -> tuple[Array, ...]:
    """The model's own scores, the log-ratio that this adds, and the (dim, 2) frame. `back` inverts the first."""
    known, result, frame, ratio = normals, normals, jnp.zeros((len(normals), 2)), jnp.zeros(())
    for offsets in found:  # each site may depend on the earlier ones only
        known = known.at[offsets.block].set(0.0)
    for offsets in found:
        block = offsets.block
        moved, own_ratio, loc, scale = offsets.recentre(known, normals[block], centring, back)
        known, result = known.at[block].set(normals[block] if back else moved), result.at[block].set(moved)
        ratio, frame = ratio + own_ratio, frame.at[block].set(jnp.stack([loc, scale], axis=-1))
    return result, ratio, frame


def find_offsets(closed: Any, blocks: list[slice]) -> tuple[Offsets, ...]:
    """`closed` maps (scores, centring) to the log-ratio, and then to the value of the site of each block."""
    jaxpr = closed.jaxpr
    consts = [np.array(const) if isinstance(const, np.ndarray) else const for const in closed.consts]
    users, latent = defaultdict(list), {jaxpr.invars[0]}
    for equation in leading_to(jaxpr, jaxpr.outvars[:1])[0]:
        for var in variables_among(equation.invars):
            users[var].append(equation)
        if latent.intersection(variables_among(equation.invars)):
            latent.update(equation.outvars)
    found = []
    for block, var in zip(blocks, jaxpr.outvars[1:], strict=True):
        scaled, members = False, None
        layout: np.ndarray | None = np.arange(var.aval.size).reshape(var.aval.shape)  # the offset behind each element
        while len(users[var]) == 1:
            equation = users[var][0]
            name, (moved, mixed) = equation.primitive.name, _followed(equation, var, layout)
            if (name not in _AFFINE and mixed is None) or (name == "div" and equation.invars[1] is var):
                break
            if members is not None and (moved is None or not (mixed is None or np.array_equal(mixed, members))):
                break  # the factor would not stay triangular
            others = set(variables_among(equation.invars)) - {var}
            scaled |= (mixed is not None or name in _SCALING) and bool(others & latent)
            var, layout, members = equation.outvars[0], moved, members if mixed is None else mixed
        if scaled and var.aval.dtype == np.float64:
            groups = None if members is None or layout is None else (members, np.argsort(layout, axis=None)[members])
            is_field = members is not None and len(members) == 1 and members.size >= SMALLEST_FIELD
            found.append(Offsets(block, _as_function(jaxpr, consts, var), groups, is_field))
    return tuple(found)


def _followed(equation: Any, var: Any, layout: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The layout after an equation, or None if it is lost; and for a product with a square matrix, the groups mixed."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if layout is None or name == "gather" or layout.size != np.prod(shape):
        return None, None
    if name == "transpose":
        return layout.transpose(equation.params["permutation"]), None
    if name != "dot_general":
        return layout.reshape(shape), None
    side = int(equation.invars[1] is var)
    summed, batch = (axes[side] for axes in equation.params["dimension_numbers"])
    if len(summed) != 1 or len(shape) != layout.ndim or layout.shape[summed[0]] > _MOST_MIXED:
        return None, None
    free = [axis for axis in range(layout.ndim) if axis not in (*summed, *batch)]
    rows = layout.transpose(*batch, *free, *summed)
    return np.moveaxis(rows, -1, len(batch)) if side else rows, rows.reshape(-1, rows.shape[-1])


def _as_function(jaxpr: Any, consts: list[Any], output: Any) -> Callable[[Array, Array], Array]:
    part = jaxpr.replace(
        eqns=leading_to(jaxpr, [output])[0], outvars=[output], debug_info=jaxpr.debug_info.with_unknown_names()
    )
    return lambda normals, centring: jax.core.eval_jaxpr(part, consts, normals, centring)[0]
