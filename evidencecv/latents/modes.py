"""Find the other modes of the inner latents, by climbs from many starts. Nodes around one mode would miss them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from evidencecv.latents.conditional import Given
from evidencecv.latents.guide import Gaussians, Guide
from evidencecv.latents.tree import Level, Tree

_APART = 3.0  # standard deviations from the larger modes, beyond which a mode needs nodes of its own
_NEGLIGIBLE = np.log(1e-6)  # ln of the share of the largest mode's mass, below which a mode is ignored
_FAR = (-7.0, 7.0)  # starts in the prior's tails, in its standard deviations
_SCALES = np.array([[0.5], [1.0], [1.0], [2.0]])  # the standard deviations of the random starts in a field


def starts_of(units: Level) -> np.ndarray:
    """Return the (climbs, latents) starts. All units share Sobol points wider than the prior, and a few far out."""
    count = 8 * min(units.width, 2)
    near = 1.7 * ndtri(qmc.Sobol(units.width, scramble=False).random(count) + 0.5 / count)
    return np.vstack([near, np.outer(_FAR, np.ones(units.width))])[:, units.slot]


def modes_of_units(
    guide: Guide, units: Level, given: Given, first: Gaussians, states: np.ndarray, most: int
) -> list[Gaussians]:
    """Return `most` Gaussians, of which the k-th holds every unit's k-th largest mode.

    `first` is the result of the usual climb. Where a unit has fewer modes, its height in the rest is -inf.
    """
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
    """Return whether a climb from another start ends beyond a dip in the density, which no one Gaussian would cross."""
    first, rng = guide.climb(given, start), np.random.default_rng(0)
    for other in [-first.centre, *_SCALES * rng.standard_normal((len(_SCALES), start.shape[-1]))]:
        found = guide.climb(given, other)
        way = given.sums(np.linspace(first.centre, found.centre, 8, axis=-1), flat.by_owner)[:, :-1]
        dips = way.min(axis=-1) < np.minimum(way[..., 0], way[..., -1]) - 1e-3
        if (dips & (found.heights[:, :-1] > -np.inf)).any():
            return True
    return False
