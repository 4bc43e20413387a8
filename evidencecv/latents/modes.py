"""The other modes of the inner latents, found by climbs from many starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from evidencecv.latents.conditional import Given
from evidencecv.latents.guide import Gaussians, Guide
from evidencecv.latents.tree import Level, Tree

_APART, _NEGLIGIBLE = 3.0, np.log(1e-6)  # for a mode to need nodes of its own: its distance, and its share
_SCALES = np.array([[0.5], [1.0], [1.0], [2.0]])  # of the random starts in a field


def starts_of(units: Level) -> np.ndarray:
    """Return a row for each climb, with the same well spread start in every unit."""
    count = 8 * min(units.width, 2)
    return 1.7 * ndtri(qmc.Sobol(units.width, scramble=False).random(count) + 0.5 / count)[:, units.slot]


def modes_of_units(
    guide: Guide, units: Level, given: Given, first: Gaussians, states: np.ndarray, most: int
) -> list[Gaussians]:
    """Return the `most` largest modes of each unit. Where a unit has fewer, the rest have no height."""
    found = [first, *(guide.climb(given, start, states) for start in starts_of(units))]
    centres = np.stack([each.centre for each in found], axis=-1)
    masses = np.stack([guide.log_masses(each) for each in found], axis=-1)
    masses[~(masses >= masses.max(axis=-1, keepdims=True) + _NEGLIGIBLE)] = -np.inf
    modes: list[Gaussians] = []
    for _ in range(most):
        centre = np.take_along_axis(centres, masses.argmax(axis=-1)[:, units.block, None], -1)[..., 0]
        mode, exists = (
            replace(guide.climb(given, centre, states, most_steps=1), centre=centre),
            masses.max(-1) > -np.inf,
        )
        mode.heights[:, :-1] = np.where(exists, mode.heights[:, :-1], -np.inf if modes else 0.0)
        modes.append(mode)
        masses[~(guide.distances(mode, centres) > _APART**2)] = -np.inf
    return modes


def has_other_modes(guide: Guide, flat: Tree, given: Given, start: np.ndarray) -> bool:
    """Return whether a climb from a random start ends beyond a dip, where no one Gaussian would reach."""
    first, rng = guide.climb(given, start), np.random.default_rng(0)
    for other in [-first.centre, *_SCALES * rng.standard_normal((len(_SCALES), start.shape[-1]))]:
        found = guide.climb(given, other)
        way = given.sums(np.linspace(first.centre, found.centre, 8, axis=-1), flat.by_owner)[:, :-1]
        dips = way.min(axis=-1) < np.minimum(way[..., 0], way[..., -1]) - 1e-3
        if (dips & (found.heights[:, :-1] > -np.inf)).any():
            return True
    return False
