"""Measure the errors that the scatter of the replicates cannot show, so that they can be added to the error bar.

With Sobol points and good controls, most of the remaining error comes from small regions: jumps of the integrand, and
the *rim*, the outermost part of the cube, in which only a couple of draws are expected. If a run has no point there,
its replicates agree closely on a slightly wrong value. A *probe* is an extra evaluation that looks at the rim and takes
no part in the estimate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtr

MOST_PROBED_DIM = 20  # in more dimensions the error comes from the bulk of the cube, so the rim is not probed
_ON_RAYS = 16  # pairs of probes on random rays, for each unit of thoroughness
_ON_FACES = 30  # pairs of probes next to the faces, for each unit of thoroughness
_FREE_NUMBERS = 2**15  # points times dimensions on which two fits are compared; this evaluates no integrand
_FEWEST_COPIES = 8  # shifted replicates on which two fits are compared, however large a replicate is
_RIM = 2.0  # the expected number of draws in a rim, which sets its depth
_INSIDE = 12.0  # the expected number of draws beyond a probe's inner neighbour: enough that a run gets that far


def _pairs(dim: int, thoroughness: int) -> tuple[int, int]:
    """Return the numbers of pairs of probes on rays and on faces. Every face gets at least one pair."""
    return _ON_RAYS * thoroughness, max(_ON_FACES * thoroughness, 2 * dim)


def num_probes(dim: int, thoroughness: int) -> int:
    return 2 * sum(_pairs(dim, thoroughness))


def rim_points(dim: int, draws: int, thoroughness: int, rng: np.random.Generator) -> np.ndarray:
    """Return (num_probes, dim) probes: points in the rim of a run of so many `draws`, then their inner neighbours.

    In each half, the first points lie far out on random rays of the base normals, and the rest lie next to each face of
    the cube in turn. `thoroughness` multiplies their number.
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
    """Return the error in a sum over the draws when none falls in a rim, from the integrand's `values` at `rim_points`.

    A rim should hold `_RIM` draws. If those fall further in, the sum is off by `_RIM` times the difference between a
    probe and its inner neighbour. The rays share one rim. Each of the 2 dim faces has its own, and their errors add in
    quadrature. The result is the larger of the two measures.
    """
    on_rays, on_faces = np.split(np.subtract(*np.split(values, 2)) ** 2, [_ON_RAYS * thoroughness])
    return float(_RIM * np.sqrt(max(on_rays.mean(), 2 * dim * on_faces.mean())))


def largest_jump(positions: np.ndarray, values: np.ndarray) -> float:
    """Return the largest difference between the values at neighbouring `positions` on a line."""
    return float(np.abs(np.diff(values[np.argsort(positions)])).max(initial=0.0))


def discord(
    difference: Callable[[np.ndarray], np.ndarray], points: np.ndarray, replicates: np.ndarray, rng: np.random.Generator
) -> float:
    """Return the standard error of the sum, over points such as these, of the difference between the two halves' fits.

    The difference has an integral of zero, so over R replicates the variance is R times the mean square of one
    replicate's sum. That is measured on randomly shifted replicates, which also reveal a bump in a fit where no draw
    fell.

    Each half is corrected by the other's fit, so the halves' errors are correlated, which their scatter leaves out. If
    the noise of one fit gives the whole sum a variance V, the correlation adds at most V (Cauchy-Schwarz). Two
    independent fits differ with variance 2 V, so half the square of the result covers it.

    Args:
        difference: Maps (m, dim) points to the (m,) differences between the fits.
        points: The (n, dim) draws.
        replicates: The (n,) index of each draw's replicate.
        rng: The source of the shifts.
    """
    counts = np.bincount(replicates)
    copies = []
    for turn in range(max(_FEWEST_COPIES, _FREE_NUMBERS // (counts[0] * max(points.shape[1], 4)))):
        own = points[replicates == turn % len(counts)]
        copies.append(np.clip((own + rng.random(own.shape[1])) % 1, 1e-16, None))
    starts = np.cumsum([0, *map(len, copies[:-1])])
    return float(np.sqrt(len(counts) * np.mean(np.add.reduceat(difference(np.vstack(copies)), starts) ** 2)))
