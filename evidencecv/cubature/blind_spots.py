"""Errors that agreement between replicates cannot show.

With Sobol points and good controls, what is left of the error comes from rare places: the rim of the cube, and jumps.
In a run that happens to have no point there, the replicates agree closely on a slightly wrong value.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtr

MOST_PROBED_DIM = 20  # above it, the bulk of the cube carries the error
_ON_RAYS, _ON_FACES = 16, 30  # pairs of probes, for each unit of thoroughness
_FREE_NUMBERS, _FEWEST_COPIES = 2**15, 8  # in the points on which two fits are compared; and their replicates
_RIM, _INSIDE = 2.0, 12.0  # the expected numbers of draws beyond the start of a rim, and beyond its inner neighbour


def _pairs(dim: int, thoroughness: int) -> tuple[int, int]:
    return _ON_RAYS * thoroughness, max(_ON_FACES * thoroughness, 2 * dim)


def num_probes(dim: int, thoroughness: int) -> int:
    return 2 * sum(_pairs(dim, thoroughness))


def rim_points(dim: int, draws: int, thoroughness: int, rng: np.random.Generator) -> np.ndarray:
    """Points that `draws` barely reach, and then their inner neighbours, which they do reach.

    The first lie far out on random rays, and the rest lie next to each face of the cube in turn.
    """
    on_rays, on_faces = _pairs(dim, thoroughness)
    rays = rng.standard_normal((on_rays, dim))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    turns, faces = np.divmod(np.arange(on_faces), 2 * dim)
    others, halves = rng.uniform(1e-16, 1.0, (on_faces, dim)), []
    outer = _RIM * (np.arange(on_rays) + 0.5) / on_rays, _RIM * (turns + 0.5) / (turns[-1] + 1)
    for beyond_ray, beyond_face in (outer, (_INSIDE, _INSIDE)):
        radii, gaps = np.sqrt(chdtri(dim, np.minimum(beyond_ray / draws, 0.9))), np.minimum(beyond_face / draws, 0.4)
        others[np.arange(on_faces), faces // 2] = np.where(faces % 2, 1 - gaps, gaps)
        halves.append(np.vstack([ndtr(rays * np.reshape(radii, (-1, 1))), others]))
    return np.clip(np.vstack(halves), 1e-16, 1 - 1e-16)


def rim_contrast(values: np.ndarray, dim: int, thoroughness: int) -> float:
    """What a sum over the draws loses or gains when none falls in a rim, from the values at `rim_points`."""
    on_rays, on_faces = np.split(np.subtract(*np.split(values, 2)) ** 2, [_ON_RAYS * thoroughness])
    return float(_RIM * np.sqrt(max(on_rays.mean(), 2 * dim * on_faces.mean())))


def largest_jump(positions: np.ndarray, values: np.ndarray) -> float:
    """Between neighbouring points on a line."""
    return float(np.abs(np.diff(values[np.argsort(positions)])).max(initial=0.0))


def discord(
    difference: Callable[[np.ndarray], np.ndarray], points: np.ndarray, replicates: np.ndarray, rng: np.random.Generator
) -> float:
    """The standard error of a sum over such points of the `difference` between two fits, whose integral is zero.

    It shows a bump of either fit where no draw fell. Half its square is the variance that two halves share when
    each is corrected by the other's fit, which their scatter leaves out.
    """
    counts = np.bincount(replicates)
    copies = []
    for turn in range(max(_FEWEST_COPIES, _FREE_NUMBERS // (counts[0] * max(points.shape[1], 4)))):
        own = points[replicates == turn % len(counts)]
        copies.append(np.clip((own + rng.random(own.shape[1])) % 1, 1e-16, None))
    starts = np.cumsum([0, *map(len, copies[:-1])])
    return float(np.sqrt(len(counts) * np.mean(np.add.reduceat(difference(np.vstack(copies)), starts) ** 2)))
