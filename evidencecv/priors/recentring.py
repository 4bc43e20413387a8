"""Recentring, for a site whose prior depends on other latents.

Each element is drawn as if it had been observed at `anchor` with the given `precision`. Zero precision is the
non-centred form, which removes the funnel of weak data. The precision of informative data gives the centred form, which
they prefer. All between is allowed, element by element.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

SMALLEST_FIELD = 8  # a shorter Gaussian vector is recentred in turn, which needs no factorisation


def pull(loc: Array, scale: Array, precision: Array, anchor: Array) -> tuple[Array, Array]:
    """The shift towards the anchor in units of `scale`, and the share of the variance that is left."""
    gain = precision * scale
    left = 1 / (1 + gain * scale)
    return gain * left * (anchor - loc), left


def recentre_in_turn(
    mean: Array | None, factor: Array, normals: Array, precision: Array, anchor: Array, back: bool
) -> tuple[Array, Array, Array, Array]:
    """Recentre each element of `mean + factor @ noise` given the earlier ones, along the last axis.

    Without a `mean` it is a random walk with steps of size `factor`. Returns the noise for recentred `scores` (or with
    `back`, the reverse), the log-ratio, and each element's conditional loc and scale.
    """

    def step(means: Array, inputs: Any) -> tuple[Array, tuple[Array, ...]]:
        index, z, own_precision, own_anchor = inputs
        loc, scale = (means, factor[..., 0]) if mean is None else (means[..., index], factor[..., index, index])
        shift, left = pull(loc, scale, own_precision, own_anchor)
        moved = (z - shift) / jnp.sqrt(left) if back else shift + jnp.sqrt(left) * z
        noise = z if back else moved
        means = loc + scale * noise if mean is None else means + factor[..., index] * noise[..., None]
        return means, (moved, 0.5 * (z**2 - moved**2 + jnp.log(left)), loc, jnp.broadcast_to(scale, loc.shape))

    start = jnp.zeros(normals.shape[:-1]) if mean is None else jnp.zeros(normals.shape) + mean
    columns = [jnp.moveaxis(array, -1, 0) for array in (normals, precision, anchor)]
    outputs = lax.scan(step, start, (np.arange(normals.shape[-1]), *columns))[1]
    moved, ratio, loc, scale = (jnp.moveaxis(output, 0, -1) for output in outputs)
    return moved, jnp.sum(ratio, axis=-1), loc, scale


def recentre_field(
    mean: Array | None, factor: Array, normals: Array, precision: Array, anchor: Array, back: bool
) -> tuple[Array, Array, Array, Array]:
    """As `recentre_in_turn`, with each element drawn given the anchors of all of them, as a smooth field needs."""
    if mean is None:
        precision, anchor = _gathered(factor[..., 0], precision, anchor)
        moved, ratio = recentre_in_turn(mean, factor, normals, precision, anchor, back)[:2]
    else:
        root = jnp.linalg.cholesky(np.eye(len(normals)) + (factor.T * precision) @ factor)
        shift = solve_triangular(root, factor.T @ (precision * (anchor - mean)), lower=True)
        moved = root.T @ normals - shift if back else solve_triangular(root.T, shift + normals)
        ratio = 0.5 * jnp.sum(normals**2 - moved**2) - jnp.sum(jnp.log(jnp.diag(root)))
    return moved, ratio, jnp.zeros(normals.shape), jnp.zeros(normals.shape)


def _gathered(step: Array, precision: Array, anchor: Array) -> tuple[Array, Array]:
    """For each point of a random walk, its own anchor and all later ones as one: a backward Kalman filter."""

    def earlier(later: Array, own: Array) -> tuple[Array, Array]:
        message = own + later / (1 + later[0] * step**2)
        return message, message

    natural = jnp.moveaxis(jnp.stack([precision, precision * anchor]), -1, 0)
    total, weighted = jnp.moveaxis(lax.scan(earlier, jnp.zeros(natural.shape[1:]), natural, reverse=True)[1], 0, -1)
    return total, weighted / jnp.where(total > 0, total, 1.0)
