"""Errors that agreement between replicates cannot show.

With Sobol points and good controls, what is left of the error comes from rare places: the rim of the cube, and jumps.
In a run that happens to have no point there, the replicates agree closely on a slightly wrong value.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtr

MOST_PROBED_DIM = 20  # above it, the bulk of the cube carries the error
_ON_RAYS, _ON_FACES = 64, 120  # pairs of probes
NUM_PROBES = 2 * (_ON_RAYS + _ON_FACES)
_RIM, _INSIDE = 2.0, 12.0  # the expected numbers of draws beyond the start of a rim, and beyond its inner neighbour


def rim_points(dim: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Points that `draws` barely reach, and then their inner neighbours, which they do reach.

    The first lie far out on random rays, and the rest lie next to each face of the cube in turn.
    """
    rays = rng.standard_normal((_ON_RAYS, dim))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    turns, faces = np.divmod(np.arange(_ON_FACES), 2 * dim)
    others, halves = rng.uniform(1e-16, 1.0, (_ON_FACES, dim)), []
    outer = _RIM * (np.arange(_ON_RAYS) + 0.5) / _ON_RAYS, _RIM * (turns + 0.5) / (turns[-1] + 1)
    for beyond_ray, beyond_face in (outer, (_INSIDE, _INSIDE)):
        radii, gaps = np.sqrt(chdtri(dim, np.minimum(beyond_ray / draws, 0.9))), np.minimum(beyond_face / draws, 0.4)
        others[np.arange(_ON_FACES), faces // 2] = np.where(faces % 2, 1 - gaps, gaps)
        halves.append(np.vstack([ndtr(rays * np.reshape(radii, (-1, 1))), others]))
    return np.clip(np.vstack(halves), 1e-16, 1 - 1e-16)


def rim_contrast(values: np.ndarray, dim: int) -> float:
    """What a sum over the draws loses or gains when none falls in a rim, from the values at `rim_points`."""
    on_rays, on_faces = np.split(np.subtract(*np.split(values, 2)) ** 2, [_ON_RAYS])
    return float(_RIM * np.sqrt(max(on_rays.mean(), 2 * dim * on_faces.mean())))


def largest_jump(positions: np.ndarray, values: np.ndarray) -> float:
    """Between neighbouring points on a line."""
    return float(np.abs(np.diff(values[np.argsort(positions)])).max(initial=0.0))
