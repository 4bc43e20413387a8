"""Find the swaps of components and the changes of sign that leave the likelihood as it is, from its values alone.

Such symmetries make exact copies of each mode, so a proposal need only be fitted to one copy.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.transport.folding import Symmetry

_SAME = 1e-9  # the relative difference within which values are equal: reordering a sum explains that much
_TRIALS = 3  # points at which a symmetry must hold
_MOST_SIGNED = 6  # up to so many coordinates in a component, every subset is negated in turn; beyond, only all at once


def find_symmetries(problem: Problem, draws: np.ndarray) -> list[Symmetry]:
    """Return symmetries, each on its own coordinates, that hold at a few of the (n, dim) posterior `draws`."""
    points = draws[np.linspace(0, len(draws) - 1, _TRIALS).astype(int)]
    values = problem.log_ratio(points)

    def holds(moved: np.ndarray) -> bool:
        return bool(np.allclose(problem.log_ratio(moved), values, _SAME, _SAME))

    def exchangeable(rows: np.ndarray) -> bool:  # a swap and a cycle generate every permutation
        moved = np.array([points, points])
        moved[0][:, rows[:2]], moved[1][:, rows] = points[:, rows[1::-1]], points[:, np.roll(rows, 1, axis=0)]
        return all(map(holds, moved))

    def signed(row: np.ndarray) -> tuple[int, ...]:
        sizes = range(len(row), 0 if len(row) <= _MOST_SIGNED else len(row) - 1, -1)
        subsets = (subset for size in sizes for subset in combinations(range(len(row)), size))
        flips = ((subset, np.isin(np.arange(problem.dim), row[list(subset)])) for subset in subsets)
        return next((subset for subset, flipped in flips if holds(np.where(flipped, -points, points))), ())

    alike = _alike(problem)
    blocks = [own[:, None] for own in alike if exchangeable(own[:, None])]
    rest = [own for own in alike if not any(own[0] in block for block in blocks)]
    for size in sorted({len(own) for own in rest}):  # a component may have an entry in each of several sites
        if exchangeable(rows := np.column_stack([own for own in rest if len(own) == size])):
            blocks.append(rows)
    blocks += [np.array([[j]]) for j in range(problem.dim) if not any(j in block for block in blocks)]
    return [symmetry for block in blocks if (symmetry := Symmetry(block, signed(block[0]))).log_copies]


def _alike(problem: Problem) -> list[np.ndarray]:
    """Return the sets of coordinates that may be exchangeable.

    From a point whose coordinates are all equal, a step along any member of a set changes the likelihood alike.
    """
    starts, steps = np.array([0.3, -0.4, 0.1]), np.array([0.4, 0.3, -0.9])  # arbitrary values
    moved = starts[:, None, None] + steps[:, None, None] * np.eye(problem.dim)
    values = problem.log_ratio(moved.reshape(-1, problem.dim)).reshape(len(starts), problem.dim)
    first = np.isclose(values[:, :, None], values[:, None], _SAME / 1000, _SAME).all(axis=0).argmax(axis=0)
    return [own for j in np.unique(first) if len(own := np.flatnonzero(first == j)) > 1]
