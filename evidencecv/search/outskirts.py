"""Look for modes in the *outskirts*: the far tails of the prior, where none of its own draws fall.

A robust likelihood can have its main mode there, behind a dip that no climb from the prior's bulk will cross.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from evidencecv.errors import ModelError
from evidencecv.evaluation.problem import Problem
from evidencecv.search.climb import choose_starts
from evidencecv.search.modes import Mode, with_modes_from
from evidencecv.transport.normal import log_standard_normal

_REACH = (2.5, 20.0)  # the least and the greatest distance from the prior's centre, in its standard deviations
_EDGE = 7.0  # the greatest where the prior has an edge: beyond it, values are rounded onto the edge
_SPREAD = 4.0  # about the standard deviation of such points


def far_points(problem: Problem, near: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return copies of the (n, dim) points `near`, each with some of its continuous coordinates far out.

    Half of them move one coordinate, and the others two or more. The distances thin out as their inverse square.
    """
    count, continuous = len(near), problem.coordinates.states == 0
    ranks = np.where(continuous, rng.random(near.shape), np.inf)
    moved = np.where(np.arange(count) % 2, continuous.sum() ** rng.random(count) + 1, 1).astype(int)
    last = np.sort(ranks)[np.arange(count), np.minimum(moved, continuous.sum()) - 1]
    chosen = ranks <= last[:, None]
    directions = rng.standard_normal(near.shape) * chosen
    levels = (np.arange(count) + rng.random()) / count
    distances = 1 / np.interp(levels, [0, 1], np.reciprocal(_REACH))
    far = directions * (distances / np.abs(directions).max(axis=1))[:, None]
    return np.where(chosen, np.where(problem.coordinates.bounded, np.clip(far, -_EDGE, _EDGE), far), near)


def with_outlying_modes(
    problem: Problem, modes: tuple[Mode, ...], draws: int, climbs: int, rng: np.random.Generator
) -> tuple[Mode, ...]:
    """Return the modes, and any that matter among the ends of `climbs` from the best of `draws` far points."""
    points = far_points(problem, np.tile(modes[0].gaussian.mean, (draws, 1)), rng)
    log_ratios = problem.far_log_ratio(points)
    # A far mode must have a higher likelihood than the known ones. But so may a plateau that the prior rules out.
    rankings = log_ratios, log_ratios + log_standard_normal(points)
    starts = np.union1d(*(choose_starts(points / _SPREAD, heights, -(-climbs // 2)) for heights in rankings))
    with suppress(ModelError):  # a callback may fail so far out, as in `far_log_ratio`
        return with_modes_from(problem, modes, points[starts])
    return modes
