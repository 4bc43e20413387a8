"""Choose a latent site's chart and apply it, which *places* the site: its base normals z become its value.

Each chart also returns a *log-ratio*: ln(prior(value) |d value / dz| / normal(z)). That is zero where the chart draws
exactly from the prior, and otherwise corrects the weight for the difference.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import logit, ndtri
from numpyro.distributions import biject_to

from evidencecv.internals import mask_of
from evidencecv.priors.fallbacks import general_line, heavy, is_bounded, moments, offered, scipy_quantile
from evidencecv.priors.lines import Line, invert, is_family, known_line, log_normal, normal_cdf
from evidencecv.priors.recentring import SMALLEST_FIELD, pull, recentre_field, recentre_in_turn
from evidencecv.priors.recipes import LogitBeta, has_atoms, is_gaussian_process, known_recipe

Shape = tuple[int, ...]
_FURTHEST_Z = 1e4  # the largest base normal that the inversion of a chart can return
_CENSORED = dist.LeftCensoredDistribution | dist.RightCensoredDistribution | dist.IntervalCensoredDistribution


class NoChart(Exception):
    """The prior cannot be placed. The message completes the sentence "site 'name' ..."."""


@dataclass
class Cursor:
    """Hands a chart its site's coordinates in order, carries the options for placing it, and records what was found."""

    read: Callable[[int, int], tuple[Array, Array, Array]]  # (start, count) -> base normals, precisions, anchors
    recentre: bool = False  # apply the precisions and anchors; see `recentring`
    exact: bool = False  # draw from the prior itself, with a ratio of one
    convert: bool = False  # the base normals read are non-centred; note the recentred ones that give the same value
    is_field: bool = False  # recentre the site as a whole, and not element by element
    flat: Any = None  # which coordinates get a flat prior where they are masked; other masked ones do not count
    any_masked: bool = False  # set if the prior has a mask
    improper: bool = False  # set if the prior is an ImproperUniform
    flat_scale: Any = (
        None  # (coordinates, 3): the centre and scale of a flat site's density, and 1 if it is heavy-tailed
    )
    seeded: bool = False  # set if the base normals only seeded a sampler, so that the value is not smooth in them
    masks: list[Any] = field(default_factory=list)  # the masks around the distribution that is being placed
    bounded: list[bool] = field(default_factory=list)  # for each coordinate taken, whether its prior has an edge
    rows: list[list[Array]] = field(default_factory=list)  # what `note` has recorded

    def take(self, shape: Shape, bounded: bool = False) -> tuple[Array, ...]:
        """Return the base normals, precisions and anchors of the next coordinates, each in this `shape`."""
        start = len(self.bounded)
        self.bounded += [bounded] * prod(shape)
        return tuple(jnp.reshape(part, shape) for part in self.read(start, prod(shape)))

    def note(self, normals: Array, loc: Any = 0.0, scale: Any = 0.0) -> None:
        """Record the base normals last taken, their `loc` and `scale` for recentring, and whether they are masked."""
        counted = jnp.ones(normals.shape)
        for mask in self.masks:
            counted *= jnp.reshape(mask, jnp.shape(mask) + (1,) * (normals.ndim - jnp.ndim(mask)))
        self.rows.append([jnp.broadcast_to(row, normals.shape).ravel() for row in (normals, loc, scale, counted)])

    def notes(self) -> Array:
        """Return a (coordinates, 4) array of base normal, loc, scale, and 1 where no mask hides the coordinate."""
        return jnp.concatenate([jnp.stack(rows, axis=-1) for rows in self.rows] or [jnp.zeros((0, 4))])


def place(fn: Any, shape: Shape, cursor: Cursor, value: Array | None = None) -> tuple[Array, Array]:
    """Return a value of the prior `fn` with batch shape `shape`, and its log-ratio, which has that shape.

    The base normals come from `cursor`. Given a `value`, the chart is inverted instead, and the cursor notes the base
    normals that lead to that value. Raises `NoChart` if the prior cannot be placed.
    """
    if isinstance(fn, dist.ExpandedDistribution):
        return place(fn.base_dist, shape, cursor, value)
    if isinstance(fn, dist.Independent):
        value, ratio = place(fn.base_dist, shape + fn.event_shape[: fn.reinterpreted_batch_ndims], cursor, value)
        return value, jnp.sum(ratio, axis=tuple(range(len(shape), ratio.ndim)))
    if isinstance(fn, dist.MaskedDistribution):
        return _masked(fn, shape, cursor, value)
    if isinstance(fn, dist.ImproperUniform):
        return _flat(fn, shape, cursor, value)
    if isinstance(fn, _CENSORED):
        raise NoChart(
            f"is latent, and its {type(fn).__name__} is a likelihood that does not integrate to one. "
            "Pass its data as `obs`, or use a truncated distribution as the prior."
        )
    if isinstance(fn, dist.Delta):
        return jnp.broadcast_to(fn.v, shape + fn.event_shape), jnp.broadcast_to(fn.log_density, shape)
    if is_family(fn, dist.Uniform):
        return _uniform(fn, shape, cursor, value)
    if is_family(fn, dist.MultivariateNormal) or is_family(fn, dist.GaussianRandomWalk):
        return _gaussian(fn, shape, cursor, value)
    if recipe := known_recipe(fn):
        if value is not None and recipe.split is None:
            raise NoChart(
                f"has a {type(fn).__name__} prior, whose draws cannot be traced back. Leave out `posterior=`."
            )
        given = [None] * len(recipe.parts) if value is None or recipe.split is None else recipe.split(value)
        parts = [place(part, shape, cursor, piece) for part, piece in zip(recipe.parts, given, strict=True)]
        return recipe.build(*(part[0] for part in parts)), sum((part[1] for part in parts), jnp.zeros(shape))
    line = known_line(fn)
    if cursor.exact and not (line and line.exact) and (drawn := _from_the_prior(fn, shape, cursor)) is not None:
        return drawn, jnp.zeros(shape)
    if fn.event_shape:
        return unconstrained(fn, shape, cursor, value)
    if line is None:
        return _along(general_line(fn), cursor, cursor.take(shape, is_bounded(fn)), False, value)
    if isinstance(fn, LogitBeta):
        line = replace(line, finish=jnp.asarray, start=jnp.asarray)
    return _along(line, cursor, cursor.take(shape, is_bounded(fn)), cursor.recentre, value)


def _masked(fn: Any, shape: Shape, cursor: Cursor, value: Array | None) -> tuple[Array, Array]:
    """Place a masked prior. A masked entry has a log-ratio of zero, unless `cursor.flat` gives it a flat prior."""
    cursor.any_masked = True
    mask = jnp.broadcast_to(mask_of(fn), shape)
    flat = False if cursor.flat is None else cursor.flat.reshape(*shape, -1).any(-1) & ~mask
    cursor.masks.append(mask | flat)
    value, ratio = place(fn.base_dist, shape, cursor, value)
    if cursor.flat is not None:
        ratio -= jnp.where(flat, fn.base_dist.log_prob(value), 0.0)
    return value, jnp.where(cursor.masks.pop(), ratio, 0.0)


def _flat(fn: Any, shape: Shape, cursor: Cursor, value: Array | None) -> tuple[Array, Array]:
    """Place an improper flat prior, through NumPyro's bijection to its support.

    The unconstrained value is linear in z, so that a Gaussian density on it stays Gaussian, unless `cursor.flat_scale`
    marks its tails as heavy.
    """
    cursor.improper, transform = True, biject_to(fn.support)
    normals = cursor.take(tuple(transform.inverse_shape(shape + fn.event_shape)))[0]

    def warp(at: Array) -> Array:
        if cursor.flat_scale is None:
            return at
        centre, scale, is_heavy = cursor.flat_scale.T.reshape(3, *at.shape)
        return centre + scale * jnp.where(is_heavy > 0, heavy(is_heavy * at), at)

    if value is not None:
        normals = invert(warp, transform.inv(value), -_FURTHEST_Z, _FURTHEST_Z)
    cursor.note(normals)
    free, slope = jax.jvp(warp, (normals,), (jnp.ones_like(normals),))
    value = transform(free)
    volume = jnp.log(slope) - log_normal(normals), transform.log_abs_det_jacobian(free, value)
    return value, sum((jnp.sum(part, axis=tuple(range(len(shape), part.ndim))) for part in volume), jnp.zeros(shape))


def _uniform(fn: Any, shape: Shape, cursor: Cursor, value: Array | None) -> tuple[Array, Array]:
    normals = cursor.take(shape, bounded=True)[0]
    if value is not None:
        normals = ndtri((value - fn.low) / (fn.high - fn.low))
    cursor.note(normals)
    share = jnp.clip(normal_cdf(normals), 1e-150, 1 - 2e-16)
    return fn.low + (fn.high - fn.low) * share, jnp.broadcast_to(jnp.where(fn.low <= fn.high, 0.0, jnp.nan), shape)


def _along(
    line: Line, cursor: Cursor, taken: tuple[Array, ...], recentre: bool, value: Array | None
) -> tuple[Array, Array]:
    """Place a scalar prior by its `line`, from the base normals, precisions and anchors that were `taken`."""
    normals, precision, anchor = taken
    warp = line.warp
    if recentre:
        shift, left = pull(line.loc, line.scale, precision, anchor)
        # As the anchor takes over from the prior, the warp fades from the prior's shape to a normal's.
        warp = lambda v: shift + jnp.sqrt(left) * (left * line.warp(v) + (1 - left) * v)  # noqa: E731
    if value is not None or (recentre and cursor.convert):
        goal = line.warp(normals) if value is None else (line.start(value) - line.loc) / line.scale
        normals = jnp.where(jnp.isfinite(goal), invert(warp, goal, -_FURTHEST_Z, _FURTHEST_Z), jnp.nan)
    cursor.note(normals, *((line.loc, line.scale) if recentre else ()))
    if line.exact and not recentre:
        offset, ratio = warp(normals), jnp.zeros(normals.shape)
    else:
        offset, slope = jax.jvp(warp, (normals,), (jnp.ones_like(normals),))
        ratio = line.log_density(offset) + jnp.log(slope) - log_normal(normals)
    valid = jnp.asarray(line.scale) >= 0
    return line.finish(line.loc + line.scale * offset), ratio + jnp.where(valid, 0.0, jnp.nan)


def _gaussian(fn: Any, shape: Shape, cursor: Cursor, value: Array | None) -> tuple[Array, Array]:
    """Place a multivariate normal by its Cholesky factor, or a Gaussian random walk by its steps."""
    normals, precision, anchor = cursor.take(shape + fn.event_shape)
    walk = isinstance(fn, dist.GaussianRandomWalk)
    factor = jnp.expand_dims(fn.scale, -1) if walk else fn.scale_tril
    if value is not None and walk:
        normals = jnp.diff(value, prepend=0.0) / factor
    elif value is not None:
        normals = jnp.einsum("...ij,...j->...i", jnp.linalg.inv(factor), value - fn.loc)
    noise, ratio = normals, jnp.zeros(shape)
    if cursor.recentre:
        back = cursor.convert or value is not None
        moved = (recentre_field if cursor.is_field else recentre_in_turn)(
            None if walk else fn.loc, factor, normals, precision, anchor, back
        )
        noise, ratio = (normals if back else moved[0]), moved[1]
        cursor.note(moved[0] if back else normals, *moved[2:])
    else:
        cursor.note(normals)
    return factor * jnp.cumsum(noise, -1) if walk else fn.loc + jnp.einsum("...ij,...j->...i", factor, noise), ratio


def is_field(fn: Any) -> bool:
    """Return whether `fn` is a *field*: a random walk or one long Gaussian vector, which is recentred as a whole."""
    gaussian = is_family(fn, dist.MultivariateNormal) or is_gaussian_process(fn)
    long_vector = gaussian and not fn.batch_shape and fn.event_shape[0] >= SMALLEST_FIELD
    return bool(long_vector or is_family(fn, dist.GaussianRandomWalk))


def unconstrained(
    fn: Any, shape: Shape, cursor: Cursor, value: Array | None, guess: bool = True
) -> tuple[Array, Array]:
    """Place any prior through NumPyro's bijection to its support. The arguments and result are those of `place`.

    With `guess`, the chart is centred and scaled by the prior's moments. Without it, the value does not depend on them.
    """
    if has_atoms(fn):
        raise NoChart(
            f"has a prior with point masses ({type(fn).__name__}), which cannot follow enumerated latents. "
            "Write its switch as a Bernoulli site."
        )
    transform = biject_to(fn.support)
    normals = cursor.take(tuple(transform.inverse_shape(shape + fn.event_shape)))[0]
    loc, scale = moments(fn, transform) if guess else (jnp.zeros(()), jnp.ones(()))
    if value is not None:
        normals = invert(heavy, (transform.inv(value) - loc) / scale, -60.0, 60.0)
    cursor.note(normals)
    offset, slope = jax.jvp(heavy, (normals,), (jnp.ones_like(normals),))
    free = loc + scale * offset
    value = transform(free)
    volume = jnp.log(scale * slope) - log_normal(normals), transform.log_abs_det_jacobian(free, value)
    ratio = fn.log_prob(value) + sum(jnp.sum(part, axis=tuple(range(len(shape), part.ndim))) for part in volume)
    return value, jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)  # a far-out matrix fails to factorise


def _from_the_prior(fn: Any, shape: Shape, cursor: Cursor) -> Array | None:
    """Return an exact draw of the prior, or None if it offers no way to make one.

    The draw is by quantiles where they exist, or else by NumPyro's sampler with the first base normal as its seed.
    """
    start = len(cursor.bounded)
    normals = cursor.take(shape + fn.event_shape)[0]
    value = None if fn.event_shape else scipy_quantile(fn, normals)
    if value is None and not fn.event_shape and "Gamma" not in type(fn).__name__:
        value = offered(lambda: fn.icdf(normal_cdf(normals)))
    if value is None:
        key = jax.random.wrap_key_data(lax.bitcast_convert_type(normals.ravel()[0], jnp.uint32), impl="threefry2x32")
        value, cursor.seeded = offered(lambda: fn.expand(shape).sample(key)), True
    if value is None:
        del cursor.bounded[start:]
        return None
    cursor.note(normals)
    return logit(value) if isinstance(fn, LogitBeta) else value
