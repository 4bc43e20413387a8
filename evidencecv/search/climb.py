"""Climb the posterior from many starts at once, and choose those starts."""

from __future__ import annotations

import numpy as np

from evidencecv.density.target import Target
from evidencecv.transport.reference import log_reference

_MEMORY = 12


def slope(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log posterior density of the scores, and its gradient."""
    values, gradients = target.gradient(points)
    return values + log_reference(points), gradients - points


def choose_starts(points: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """Indices of draws likely to lie in different basins: those furthest from any higher draw, and some at random."""
    alive = np.flatnonzero(heights > -np.inf)
    ranked = alive[np.argsort(-heights[alive], kind="stable")]
    centred = points[ranked].astype(np.float32)
    norms = np.einsum("ij,ij->i", centred, centred)
    isolation = np.full(len(ranked), np.inf)
    for start in range(1, len(ranked), 256):
        rows = np.arange(start, min(start + 256, len(ranked)))
        distances = norms[: rows[-1]] - 2 * centred[rows] @ centred[: rows[-1]].T
        distances[np.arange(rows[-1]) >= rows[:, None]] = np.inf
        # Measured against the spacing expected of that many higher draws, at this distance from the centre.
        crowding = (rows * np.exp(-0.5 * (norms[rows] - norms.mean()))) ** (2 / points.shape[1])
        isolation[rows] = (distances.min(axis=1) + norms[rows]) * np.minimum(crowding, rows ** (2 / points.shape[1]))
    apart = ranked[np.argsort(-isolation, kind="stable")[: count // 2]]
    chosen = dict.fromkeys([*apart, *ranked[: count // 8], *alive[:count]])
    return np.array(list(chosen)[:count], int)


def climb(target: Target, starts: np.ndarray, most_steps: int = 400) -> tuple[np.ndarray, np.ndarray]:
    """Local maxima of the posterior and their log-densities, by L-BFGS with one evaluation a step for each start."""
    points = starts.copy()
    heights, gradients = slope(target, points)
    count, dim = points.shape
    moves, changes = np.zeros((2, _MEMORY, count, dim))
    radius, length = np.full(count, 0.5), np.ones(count)
    active = np.flatnonzero(heights > -np.inf)
    for _ in range(most_steps):
        if not len(active):
            break
        with np.errstate(all="ignore"):
            step = np.nan_to_num(_direction(gradients[active], moves[:, active], changes[:, active]))
            promise = np.einsum("ij,ij->i", step, gradients[active])
            factor = length[active] * np.minimum(1, radius[active] / (np.abs(step).max(axis=1) + 1e-300))
            step *= factor[:, None]
            new_heights, new_gradients = slope(target, points[active] + step)
            gain, expected = new_heights - heights[active], promise * factor
            better = gain > 1e-4 * expected
            change = gradients[active] - new_gradients
            curved = (new_heights > -np.inf) & better & (np.einsum("ij,ij->i", step, change) > 1e-9 * expected)
            shrink = np.clip(np.nan_to_num(0.5 * expected / (expected - gain)), 0.1, 0.5)
        learn, moved = active[curved], active[better]
        for memory, newest in ((moves, step), (changes, change)):
            memory[:, learn] = np.concatenate([newest[None, curved], memory[:-1, learn]])
        points[moved] += step[better]
        heights[moved], gradients[moved] = new_heights[better], new_gradients[better]
        radius[moved] *= np.where(factor[better] < length[moved], 1.5, 1.0)
        length[active] = np.where(better, np.where(curved, 1.0, 2 * length[active]), length[active] * shrink)
        active = active[expected > 1e-5 + 1e-14 * np.abs(heights[active])]
    return points, heights


def _direction(gradients: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The two-loop recursion, newest pair first; pairs of zeros drop out."""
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
