"""The gradient of an inner integral in the outer latents, from weighted first derivatives of the terms alone.

A *slope*, here and in the rest of the package, is a gradient.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.latents.conditional import Given
from evidencecv.latents.guide import Gaussians, Guide
from evidencecv.latents.tree import Tree

_WEIGHTLESS = 1e-12  # a node with a smaller share of its block's weight is left out of the mean
_STEP = 0.01  # of a finite difference, in standard deviations of the Gaussian at the inner mode
_AT_ONCE = 32  # directions of dense latents in one stencil, which bounds its memory


def mean_slopes(
    given: Given, tree: Tree, columns: np.ndarray, shares: np.ndarray, inner: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return the (points, outer) gradient of the log integral, as the posterior mean of that of the log integrand.

    Args:
        columns: The (points, latents, nodes) nodes.
        shares: The (points, blocks, nodes) posterior weights of the nodes, for each block of `tree`.
        inner: A (points, latents) draw. It replaces the weightless nodes, at which the gradient may be undefined.
        states: A row for each joint discrete state. The nodes are in as many equal runs, one for each state.
    """
    columns = np.where(shares[:, tree.blocks] > _WEIGHTLESS, columns, inner[..., None])
    rest = np.full_like(shares[:, :1], 1 / shares.shape[-1])
    weights = np.hstack([np.where(shares > _WEIGHTLESS, shares, 0.0), rest])[:, tree.owners]
    parts = zip(*(np.split(own, len(states), axis=-1) for own in (columns, weights)), states, strict=True)
    return given.to_outer(np.sum([given.shared_slopes(*part) for part in parts], axis=0))


def laplace_slopes(given: Given, guide: Guide, gaussians: Gaussians) -> np.ndarray:
    """Return the gradient of Laplace's approximation, by the adjoint method of Kristensen et al. (2016).

    The log-determinant changes as the terms' second derivatives do, weighted by the covariance. Second differences
    replace those derivatives, since third derivatives take far longer to compile and to run. The log-determinant also
    changes because the mode moves, which takes one more solve and a central difference.
    """
    centre, ones = gaussians.centre[..., None], np.ones((len(given), given.conditional.split.terms.count, 1))
    deviations = np.exp(guide.log_deviations(gaussians))
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    for ways, weights in _stencil(given, guide, gaussians, _STEP * deviations):
        at_the_centre = ones * (not parts) - weights.sum(axis=-1, keepdims=True)
        columns = np.dstack([centre, centre + ways, centre - ways])
        parts.append(given.slopes(columns, np.dstack([at_the_centre, weights / 2, weights / 2])))
    direct, inner = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
    along = guide.newton_step(gaussians, inner)
    length = _STEP / np.maximum(np.abs(along / deviations).max(axis=1), _STEP)[:, None, None]
    through_the_mode = given.slopes(centre + length * along[..., None] * [1, -1], ones * [1, -1] / (2 * length))[0]
    return given.to_outer(direct + through_the_mode)


def _stencil(
    given: Given, guide: Guide, gaussians: Gaussians, steps: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (points, latents, directions) moves, and the (points, terms, directions) weights of second differences.

    In all, the weighted second differences of the terms along the moves give the trace of covariance times Hessian.
    """
    split, (one, other) = given.conditional.split, given.conditional.pairs
    if len(one):
        own = steps[:, guide.latent_of_colour]
        weights = guide.covariances_by_term(gaussians) / (own[:, one] * own[:, other])
        for pair in np.flatnonzero(one != other):  # a move along two colours also shows the curvature along each
            for colour in (one[pair], other[pair]):
                weights[:, (one == colour) & (other == colour)] -= weights[:, [pair]]
        colours = np.r_[split.colours, np.full(split.num_dense, -1)][:, None]
        yield steps[..., None] * ((colours == one) | (colours == other)), weights.swapaxes(1, 2)
    dense = np.arange(split.num_sparse, split.size)
    for first in range(0, len(dense), _AT_ONCE):
        count = len(latents := dense[first : first + _AT_ONCE])
        ways = guide.offsets(gaussians, latents, np.tile(_STEP * np.eye(count), (len(given), 1, 1)))
        yield ways, np.full((len(given), split.terms.count, count), _STEP**-2)
