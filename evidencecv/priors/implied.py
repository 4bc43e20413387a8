"""Find and recentre the hierarchies that a model spells out by hand, as in `effects = mean + scale * offsets`.

The prior of the *offsets* depends on no other latent, yet informative data pin down the *effects*, which confines the
offsets to a thin, curved sheet. Following the arithmetic from the site to its effects gives each offset a loc and a
scale, and so the same recentring as a centred site has. Whatever is found, the recentring is an exact change of
variables: a poor match costs variance and adds no bias.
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

from evidencecv.interpreter import dependents, leading_to, variables_among
from evidencecv.priors.recentring import SMALLEST_FIELD, pull, recentre_field, recentre_in_turn

_SCALING = {"mul", "div"}  # the JAX primitives by which another latent can scale the offsets
_AFFINE = _SCALING | {"add", "sub", "neg", "gather", "reshape", "broadcast_in_dim", "squeeze", "transpose", "copy"}
_AFFINE |= {"convert_element_type"}
_MOST_MIXED = 128  # the most offsets that one matrix may mix, since that matrix is rebuilt at every point


@dataclass(frozen=True, eq=False)
class Offsets:
    """A site of offsets: its `block` of coordinates, and its `effects` as a function of (base normals, centring)."""

    block: slice
    effects: Callable[[Array, Array], Array]
    # For correlated effects, where a triangular factor multiplies each group of offsets: two (groups, members) arrays,
    # with the index of each offset and that of its effect. Otherwise None.
    groups: tuple[np.ndarray, np.ndarray] | None
    is_field: bool  # the offsets are one long group, which is recentred as a whole

    def recentre(self, others: Array, normals: Array, centring: Array, back: bool) -> tuple[Array, Array, Array, Array]:
        """Return the site's moved base normals, the log-ratio, and each offset's loc and scale.

        Args:
            others: The (dim,) base normals of the whole model, at which the mean and scale of the effects are taken.
            normals: The base normals of this site.
            centring: The (2, dim) precisions and anchors.
            back: Whether to map from the model's own base normals to the recentred ones.
        """
        zero, (precision, anchor) = jnp.zeros_like(normals), centring[:, self.block]
        at_zero, linear = jax.linearize(
            lambda own: self.effects(others.at[self.block].set(own), centring).ravel(), zero
        )
        if self.groups is not None:
            members, effects = self.groups
            # Groups do not mix, so one derivative gives a column of every group's factor.
            directions = np.zeros((members.shape[1], members.size))
            directions[np.arange(members.shape[1]), members] = 1.0
            factors = jnp.moveaxis(jax.vmap(linear)(directions)[:, effects], 0, -1)
            inputs = at_zero[effects], factors, normals[members], precision[members], anchor[members]
            if self.is_field:
                mean, factor, own, own_precision, own_anchor = (part[0] for part in inputs)
                moved, ratio, loc, scale = recentre_field(mean, factor, own, own_precision, own_anchor, back)
            else:
                moved, ratio, loc, scale = recentre_in_turn(*inputs, back=back)
            order = np.argsort(members, axis=None)
            return moved.ravel()[order], jnp.sum(ratio), loc.ravel()[order], scale.ravel()[order]
        # Each offset's loc and scale are averages over the effects that it feeds.
        rows = jnp.stack([jnp.ones_like(at_zero), at_zero, linear(zero + 1)])
        total, loc, scale = jax.vmap(jax.linear_transpose(linear, zero))(rows)[0]
        loc, scale = (part / jnp.where(total == 0, jnp.inf, total) for part in (loc, scale))
        shift, left = pull(loc, scale, precision, anchor)
        moved = (normals - shift) / jnp.sqrt(left) if back else shift + jnp.sqrt(left) * normals
        return moved, 0.5 * jnp.sum(normals**2 - moved**2 + jnp.log(left)), loc, scale


def recentre_offsets(
    found: tuple[Offsets, ...], normals: Array, centring: Array, back: bool = False
) -> tuple[Array, ...]:
    """Return the model's own base normals, the log-ratio of that change, and each coordinate's loc and scale.

    `normals` are the (dim,) recentred base normals, and `centring` is the (2, dim) precisions and anchors. The locs and
    scales are (dim, 2), and zero outside the sites `found`. With `back`, the base normals are mapped the other way.
    """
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
    """Return the sites whose values are scaled by another latent on their way to the density.

    Each site is followed through the jaxpr for as long as its value has one use, and that use is affine. `closed` is a
    closed jaxpr of (base normals, centring). Its outputs are the log-ratio and then the value of each candidate site,
    whose coordinates are the matching slice of `blocks`.
    """
    jaxpr = closed.jaxpr
    consts = [np.array(const) if isinstance(const, np.ndarray) else const for const in closed.consts]
    users, latent = defaultdict(list), dependents(jaxpr, jaxpr.invars[:1])
    for equation in leading_to(jaxpr, jaxpr.outvars[:1])[0]:
        for var in variables_among(equation.invars):
            users[var].append(equation)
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
    """Return the layout of the equation's output, and the (groups, members) offsets that the equation mixes.

    `layout` gives the offset behind each element of the input `var`. The new one is None if that can no longer be told.
    The groups are None unless the equation is a product with a square matrix.
    """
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
    """Return the intermediate variable `output` of the jaxpr as a function of (base normals, centring)."""
    part = jaxpr.replace(
        eqns=leading_to(jaxpr, [output])[0], outvars=[output], debug_info=jaxpr.debug_info.with_unknown_names()
    )
    return lambda normals, centring: jax.core.eval_jaxpr(part, consts, normals, centring)[0]
