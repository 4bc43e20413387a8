"""Maximise the posterior density from many starts at once, and choose those starts. One such ascent is a *climb*.

The climbs are L-BFGS in NumPy, which reuses the compiled gradient, or finite differences, on any executor. optax's
L-BFGS would have to be compiled around each model, which takes longer than a whole default call (`python -m
benchmarks.libraries`).
"""

from __future__ import annotations

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.transport.normal import log_standard_normal

_MEMORY = 12  # pairs of steps and gradient changes that L-BFGS remembers
_MOST_RANKED = 8192  # draws among which starts are chosen; their distances are taken in pairs
_ROWS = 64  # rows of the distance matrix at a time, so that they stay in the cache
_FIRST_RADIUS = 0.05  # base normals; a long step before the curvature is known would leap out of a small basin
_GROWTH = 1.5  # the factor on the radius after each successful step that the radius shortened
# A climb is merged into the highest one if it expects to gain little, is not far below, and has no dip between them.
_SETTLED = 0.2  # nats that such a climb may still expect to gain
_NEAR = 6.0  # nats by which it may lie below the highest
_CHECK_EVERY = 3  # steps between two looks for climbs to merge
_PRECEDENCE = 1e-3  # nats by which a climb must pass a known maximum to count as the highest

Summit = tuple[np.ndarray, float]  # a point and its log-density


def slope(problem: Problem, points: np.ndarray, prior_power: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the log posterior density, with the prior raised to `prior_power`, and its gradient."""
    values, gradients = problem.gradient(points)
    return values + prior_power * log_standard_normal(points), gradients - prior_power * points


def choose_starts(points: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to `count` of the (n, dim) `points` that are likely to lie in different basins.

    Two kinds are interleaved, best first: the points that are furthest from any higher point, and the highest points by
    their (n,) `heights`.
    """
    alive = np.flatnonzero(heights > -np.inf)
    ranked = alive[np.argsort(-heights[alive], kind="stable")][:_MOST_RANKED]
    centred = points[ranked].astype(np.float32)
    norms = np.einsum("ij,ij->i", centred, centred)
    isolation = np.full(len(ranked), np.inf)
    for start in range(1, len(ranked), _ROWS):
        rows = np.arange(start, min(start + _ROWS, len(ranked)))
        distances = -2 * centred[rows] @ centred[: rows[-1]].T
        distances += norms[: rows[-1]]
        distances[:, start:][rows[:-1] >= rows[:, None]] = np.inf  # only the higher draws count
        # Measured against the spacing expected of that many higher draws, at this distance from the centre.
        crowding = (rows * np.exp(-0.5 * (norms[rows] - norms.mean()))) ** (2 / points.shape[1])
        isolation[rows] = (distances.min(axis=1) + norms[rows]) * np.minimum(crowding, rows ** (2 / points.shape[1]))
    apart = ranked[np.argsort(-isolation, kind="stable")[:count]]
    mixed = np.column_stack([apart, ranked[np.arange(len(apart)) // 4]]).ravel()
    return np.array(list(dict.fromkeys(mixed))[:count], int)


def climb(
    problem: Problem, starts: np.ndarray, most_steps: int = 400, prior_power: float = 1.0, known: Summit | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, dim) local maxima and their (n,) log-densities, by L-BFGS with one gradient a step for each start.

    A climb that is plainly on its way to the highest climb, or to the `known` maximum, stops early and is given that
    end.

    Args:
        starts: (n, dim) base normals.
        prior_power: The power to which the prior is raised. Below 1, it widens the prior.
        known: A maximum that was found earlier, with its log-density.
    """
    points = starts.copy()
    heights, gradients = slope(problem, points, prior_power)
    active, leaders = np.flatnonzero(heights > -np.inf), np.arange(len(points))
    if known:
        points, heights = np.vstack([points, known[0]]), np.r_[heights, known[1] + _PRECEDENCE]
    moves, changes = np.zeros((2, _MEMORY, len(active), points.shape[1]))
    radius, length = np.full(len(points), _FIRST_RADIUS), np.ones(len(points))
    settled = np.arange(len(points)) >= len(starts)
    for done in range(1, most_steps + 1):
        if not len(active):
            break
        with np.errstate(all="ignore"):
            step = np.nan_to_num(_direction(gradients[active], moves[: done - 1], changes[: done - 1]))
            promise = np.einsum("ij,ij->i", step, gradients[active])
            factor = length[active] * np.minimum(1, radius[active] / (np.abs(step).max(axis=1) + 1e-300))
            step *= factor[:, None]
            new_heights, new_gradients = slope(problem, points[active] + step, prior_power)
            gain, expected = new_heights - heights[active], promise * factor
            better = gain > 1e-4 * expected
            change = gradients[active] - new_gradients
            curved = (new_heights > -np.inf) & better & (np.einsum("ij,ij->i", step, change) > 1e-9 * expected)
            shrink = np.clip(np.nan_to_num(0.5 * expected / (expected - gain)), 0.1, 0.5)
        moved = active[better]
        for memory, newest in ((moves, step), (changes, change)):
            kept = memory[:, ~curved]
            memory[1:], memory[0] = memory[:-1], newest
            memory[:, ~curved] = kept
        points[moved] += step[better]
        heights[moved], gradients[moved] = new_heights[better], new_gradients[better]
        radius[moved] *= np.where(factor[better] < length[moved], _GROWTH, 1.0)
        length[active] = np.where(better, np.where(curved, 1.0, 2 * length[active]), length[active] * shrink)
        settled[active] = promise < 2 * _SETTLED
        going = expected > 1e-5 + 1e-14 * np.abs(heights[active]) + problem.density.roughness * ~better
        if prior_power == 1 and done % _CHECK_EVERY == 0 and settled[top := int(heights.argmax())]:
            joined = _joining(problem, points, heights, gradients, top, active[going & settled[active]])
            leaders[np.isin(leaders, joined)] = top
            going &= ~np.isin(active, joined)
        if not going.all():
            active, moves, changes = active[going], moves[:, going], changes[:, going]
    return points[leaders], heights[leaders] - _PRECEDENCE * (leaders == len(starts))


def _joining(
    problem: Problem, points: np.ndarray, heights: np.ndarray, gradients: np.ndarray, top: int, others: np.ndarray
) -> np.ndarray:
    """Return those climbs among `others` from which the density looks concave along the line to climb `top`.

    They would only repeat its last steps.
    """
    way, rise = points[top] - points[others], heights[top] - heights[others]
    near = (others != top) & (rise < _NEAR) & (np.einsum("ij,ij->i", gradients[others], way) >= rise)
    if not near.any():
        return others[near]
    halfway = problem.log_density(points[others[near]] + way[near] / 2)
    return others[near][halfway >= heights[top] - rise[near] / 2]


def _direction(gradients: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the L-BFGS directions by the two-loop recursion. Pairs come newest first, and those of zeros drop out."""
    if not len(moves):
        return gradients
    curvature = np.einsum("mij,mij->mi", moves, changes)
    inverse = np.where(curvature > 0, 1 / curvature, 0.0)
    direction, shares = gradients.copy(), np.empty_like(curvature)
    for m in range(len(moves)):
        shares[m] = inverse[m] * np.einsum("ij,ij->i", moves[m], direction)
        direction -= shares[m, :, None] * changes[m]
    direction *= np.where(curvature[0] > 0, curvature[0] / np.einsum("ij,ij->i", changes[0], changes[0]), 1.0)[:, None]
    for m in reversed(range(len(moves))):
        direction += (shares[m] - inverse[m] * np.einsum("ij,ij->i", changes[m], direction))[:, None] * moves[m]
    return direction
