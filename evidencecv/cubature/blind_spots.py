"""Errors that agreement between replicates cannot show.

With Sobol points and good controls, what is left of the error comes from rare places: the rim of the cube, and jumps.
In a run that happens to have no point there, the replicates agree closely on a slightly wrong value.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtr

NUM_PROBES = 256
MOST_PROBED_DIM = 20  # above it, the bulk of the cube carries the error
_RIM, _INSIDE = 3.0, 12.0  # the expected numbers of draws beyond the rim's start, and beyond its inner neighbour


def rim_points(dim: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Points of the rim that `draws` barely reach, and then, on the same rays, points that they do reach."""
    pairs = NUM_PROBES // 2
    rays = rng.standard_normal((pairs, dim))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    beyond = np.r_[_RIM * (np.arange(pairs) + 0.5) / pairs, np.full(pairs, _INSIDE)] / draws
    radii = np.sqrt(chdtri(dim, np.minimum(beyond, 0.9)))
    return np.clip(ndtr(np.vstack([rays, rays]) * radii[:, None]), 1e-16, 1 - 1e-16)


def rim_contrast(values: np.ndarray) -> float:
    """What a sum over the draws loses or gains when none falls in the rim, from the values at `rim_points`."""
    outer, inner = np.split(values, 2)
    return float(_RIM * np.sqrt(np.mean((outer - inner) ** 2)))


def largest_jump(positions: np.ndarray, values: np.ndarray) -> float:
    """Between neighbouring points on a line."""
    return float(np.abs(np.diff(values[np.argsort(positions)])).max(initial=0.0))
