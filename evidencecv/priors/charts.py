"""Place a latent site: from normal scores to its value, with the log-ratio of its prior to the scores' density."""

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
_FURTHEST_Z = 1e4
_CENSORED = dist.LeftCensoredDistribution | dist.RightCensoredDistribution | dist.IntervalCensoredDistribution


class NoChart(Exception):
    """The prior cannot be placed. The message completes the sentence "site 'name' ..."."""


@dataclass
class Cursor:
    """Hands a site its coordinates in order, and keeps what the charts say of them."""

    read: Callable[[int, int], tuple[Array, Array, Array]]  # (start, count) -> scores, precisions, anchors
    recentre: bool = False
    exact: bool = False  # draw from the prior itself, with a ratio of one
    convert: bool = False  # the scores are those of the plain chart; note the recentred ones that match them
    is_field: bool = False
    flat: Any = None  # the coordinates whose prior a mask makes flat; other masked ones do not count
    any_masked: bool = False
    improper: bool = False  # it has met a flat prior
    flat_scale: Any = None  # (coordinates, 2): the scale of the density on that prior, and 1 where its tails are heavy
    seeded: bool = False  # its scores were only a seed, so that its value is no smooth function of them
    masks: list[Any] = field(default_factory=list)
    bounded: list[bool] = field(default_factory=list)
    rows: list[list[Array]] = field(default_factory=list)

    def take(self, shape: Shape, bounded: bool = False) -> tuple[Array, ...]:
        start = len(self.bounded)
        self.bounded += [bounded] * prod(shape)
        return tuple(jnp.reshape(part, shape) for part in self.read(start, prod(shape)))

    def note(self, normals: Array, loc: Any = 0.0, scale: Any = 0.0) -> None:
        """Record, for the coordinates last taken: their scores, the frame of recentring, and whether they count."""
        counted = jnp.ones(normals.shape)
        for mask in self.masks:
            counted *= jnp.reshape(mask, jnp.shape(mask) + (1,) * (normals.ndim - jnp.ndim(mask)))
        self.rows.append([jnp.broadcast_to(row, normals.shape).ravel() for row in (normals, loc, scale, counted)])

    def notes(self) -> Array:
        """Shape (coordinates, 4), with the columns of `note`."""
        return jnp.concatenate([jnp.stack(rows, axis=-1) for rows in self.rows] or [jnp.zeros((0, 4))])


def place(fn: Any, shape: Shape, cursor: Cursor, value: Array | None = None) -> tuple[Array, Array]:
    """A value with batch shape `shape`, and its log-ratio. Given a `value`, note the scores that lead to it."""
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
    cursor.any_masked = True
    mask = jnp.broadcast_to(mask_of(fn), shape)
    flat = False if cursor.flat is None else cursor.flat.reshape(*shape, -1).any(-1) & ~mask
    cursor.masks.append(mask | flat)
    value, ratio = place(fn.base_dist, shape, cursor, value)
    if cursor.flat is not None:
        ratio -= jnp.where(flat, fn.base_dist.log_prob(value), 0.0)
    return value, jnp.where(cursor.masks.pop(), ratio, 0.0)


def _flat(fn: Any, shape: Shape, cursor: Cursor, value: Array | None) -> tuple[Array, Array]:
    """The unconstrained values are linear in the scores, so that a Gaussian stays one, unless their tails are heavy."""
    cursor.improper, transform = True, biject_to(fn.support)
    normals = cursor.take(tuple(transform.inverse_shape(shape + fn.event_shape)))[0]

    def warp(at: Array) -> Array:
        if cursor.flat_scale is None:
            return at
        scale, is_heavy = cursor.flat_scale.T.reshape(2, *at.shape)
        return scale * jnp.where(is_heavy > 0, heavy(is_heavy * at), at)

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
    normals, precision, anchor = taken
    warp = line.warp
    if recentre:
        shift, left = pull(line.loc, line.scale, precision, anchor)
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
    """Whether `fn` is a random walk or one long Gaussian vector."""
    gaussian = is_family(fn, dist.MultivariateNormal) or is_gaussian_process(fn)
    long_vector = gaussian and not fn.batch_shape and fn.event_shape[0] >= SMALLEST_FIELD
    return bool(long_vector or is_family(fn, dist.GaussianRandomWalk))


def unconstrained(
    fn: Any, shape: Shape, cursor: Cursor, value: Array | None, guess: bool = True
) -> tuple[Array, Array]:
    """Place any prior through NumPyro's bijection to its support. `guess` takes a centre from its moments."""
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
    """An exact draw: by quantiles where they exist, or else by NumPyro's sampler with the scores as its seed."""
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
