"""Recentre a site whose prior depends on other latents, anywhere between its non-centred and centred forms.

Each element is drawn as if a value, its *anchor*, had been observed for it with normal noise of a given *precision*.
Zero precision gives the non-centred form, which removes the funnel of weak data. The precision of informative data
gives the centred form, which suits such data. Every element has its own anchor and precision, and together these are
the *centring*.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

SMALLEST_FIELD = 8  # elements; a shorter Gaussian vector is recentred in turn, which needs no factorisation


def pull(loc: Array, scale: Array, precision: Array, anchor: Array) -> tuple[Array, Array]:
    """Return how observing `anchor` changes Normal(loc, scale): its shift over `scale`, and its variance ratio."""
    gain = precision * scale
    left = 1 / (1 + gain * scale)
    return gain * left * (anchor - loc), left


def recentre_in_turn(
    mean: Array | None, factor: Array, normals: Array, precision: Array, anchor: Array, back: bool
) -> tuple[Array, Array, Array, Array]:
    """Recentre each element of `mean + factor @ noise` given the earlier ones, along the last axis.

    Returns the noise, the log-ratio of the change, and each element's conditional loc and scale.

    Args:
        mean: The (..., n) mean, or None for a random walk.
        factor: The (..., n, n) lower Cholesky factor, or the (..., 1) standard deviation of a random walk's steps.
        normals: The (..., n) recentred base normals.
        precision: The (..., n) precision of each anchor.
        anchor: The (..., n) anchors.
        back: Whether to invert the map: `normals` is then the noise, and the recentred base normals are returned.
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
    """Recentre as `recentre_in_turn` does, but draw each element given all the anchors, as a smooth field needs.

    Only a random walk may have batch axes. The locs and scales that are returned are zero.
    """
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
    """Return, for each point of a random walk, one precision and anchor that stand for its own and all later ones.

    This is a backward Kalman filter, for steps with the standard deviation `step`.
    """

    def earlier(later: Array, own: Array) -> tuple[Array, Array]:
        message = own + later / (1 + later[0] * step**2)
        return message, message

    natural = jnp.moveaxis(jnp.stack([precision, precision * anchor]), -1, 0)
    total, weighted = jnp.moveaxis(lax.scan(earlier, jnp.zeros(natural.shape[1:]), natural, reverse=True)[1], 0, -1)
    return total, weighted / jnp.where(total > 0, total, 1.0)
