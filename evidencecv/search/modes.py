"""Find the posterior's modes, and fit a Gaussian at each. The first proposals are built from these Gaussians.

A point's *height* is its unnormalised log posterior density, and a *summit* is any local maximum, however small its
mass.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.search.climb import climb, slope
from evidencecv.transport.boxed import fit_boxed
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import normalised

_WIDEST = 2.0  # the largest standard deviation of a mode's Gaussian, in those of the prior
_SAME_MODE = 1.5  # the Mahalanobis distance within which a climb has ended at a known mode
_FAR_OUT = 4.0  # base normals; a mode beyond it is not truncated, since quantiles lose their precision there
_NARROW = 0.05  # base normals; a Gaussian with a smaller standard deviation is not cut by the prior's edge
_MOST_CHECKED = 4  # the most ends of climbs that are tested for a dip, and modes that are climbed from again
_WIDER_PRIOR = 0.01  # the power of the prior that makes it ten times as wide
_WIDER_STEPS = 60  # the most steps of a climb under that prior, and of the climb back
_FAR_GAIN = 5.0  # nats of likelihood; a climb under that prior that gains less has stayed on its own hill
_MOST_REFINED = 500  # the most dimensions in which a Hessian is checked along its axes
_MOST_BOXED = 1000  # the most dimensions of a truncated map, which draws them one by one
_MINOR = np.log(1e-3)  # ln of the share of the largest mode's mass below which a proposal need not cover a mode
_NEGLIGIBLE = np.log(1e-8)  # ln of the share below which a mode is dropped


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum, with its Gaussian approximation and its unnormalised log-density (`height`).

    `curvature` is the negative Hessian there, or None if that describes the neighbourhood poorly.
    """

    gaussian: Affine
    height: float
    curvature: np.ndarray | None
    visits: int = 1  # the climbs that have ended here

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to ln of the mode's part of Z."""
        return self.height + self.gaussian.log_volume + 0.5 * len(self.gaussian.mean) * np.log(2 * np.pi)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Return which of the (n, dim) `points` are so close that they count as this mode."""
        return np.linalg.norm(self.gaussian.pull(points)[0], axis=1) < _SAME_MODE


class Summits(NamedTuple):
    """Where a round of climbs ended."""

    modes: tuple[Mode, ...]  # old and new, by falling mass
    unexamined: int  # the climbs that ended at further summits, which may matter but got no Gaussian
    minor: np.ndarray  # (n, dim) ends of the climbs that stopped too low to matter, highest first


def find_modes(problem: Problem, starts: np.ndarray, known: Sequence[Mode], most: int) -> Summits:
    """Climb from (n, dim) `starts`. Return the `known` modes with their visits counted, and up to `most` new ones."""
    problem = problem.smoothed()
    points, heights = climb(problem, starts, known=(known[0].gaussian.mean, known[0].height) if known else None)
    ranked = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > -np.inf)]
    points, heights = points[ranked], heights[ranked]
    waiting = np.ones(len(points), bool)

    def visited(mode: Mode) -> Mode:
        same = waiting & mode.holds(points)
        waiting[same] = False
        return replace(mode, visits=mode.visits + int(same.sum()))

    modes, unexamined = [visited(mode) for mode in known], 0
    widest = 0.5 * problem.dim * np.log(2 * np.pi * _WIDEST**2)
    for index, (point, height) in enumerate(zip(points, heights, strict=True)):
        if modes and height + widest < modes[0].log_mass + _NEGLIGIBLE:
            break
        if not waiting[index]:
            continue
        waiting[index] = False
        hill = next((j for j, mode in enumerate(modes[:2]) if _same_hill(problem, point, height, mode)), None)
        if hill is not None:
            modes[hill] = replace(modes[hill], visits=modes[hill].visits + 1)
        elif len(modes) < len(known) + most:
            new = visited(approximate(problem, point, height))
            # An earlier round's climb may have stopped short of this summit.
            stalled = [old for old in modes[:2] if _same_hill(problem, old.gaussian.mean, old.height, new)]
            new = replace(new, visits=new.visits + sum(old.visits for old in stalled))
            modes = sorted([*(old for old in modes if old not in stalled), new], key=lambda mode: -mode.log_mass)
        else:  # without its Hessian, take it to be as wide as the widest mode
            unexamined += height + max(mode.log_mass - mode.height for mode in modes) > modes[0].log_mass + _MINOR
    kept = tuple(mode for mode in modes if mode.log_mass > modes[0].log_mass + _NEGLIGIBLE)
    dropped = [mode.gaussian.mean for mode in modes[len(kept) :]]
    return Summits(kept, int(unexamined), np.vstack([*dropped, points[waiting]]))


def with_far_modes(problem: Problem, modes: tuple[Mode, ...]) -> tuple[Mode, ...]:
    """Return the modes, and any to which climbs from them lead under a far wider prior and then the prior itself.

    If the data lie far from their prior, every climb from it ends where a huge noise explains them.
    """
    problem, known = problem.smoothed(), modes[:_MOST_CHECKED]
    starts, before = np.array([mode.gaussian.mean for mode in known]), np.array([mode.height for mode in known])
    ends, heights = climb(problem, starts, _WIDER_STEPS, _WIDER_PRIOR)
    gains = heights - _WIDER_PRIOR * log_standard_normal(ends) - (before - log_standard_normal(starts))
    return with_modes_from(problem, modes, ends[gains > _FAR_GAIN])


def with_modes_from(problem: Problem, modes: tuple[Mode, ...], starts: np.ndarray) -> tuple[Mode, ...]:
    """Return the modes, and any that matter among the ends of short climbs from the (n, dim) `starts`."""
    if not len(starts):
        return modes
    problem = problem.smoothed()
    ends, heights = climb(problem, starts, _WIDER_STEPS, known=(modes[0].gaussian.mean, modes[0].height))
    new = (heights > modes[0].height + _NEGLIGIBLE) & ~np.any([mode.holds(ends) for mode in modes], axis=0)
    return find_modes(problem, ends[new], modes, _MOST_CHECKED).modes if new.any() else modes


def is_rugged(problem: Problem, modes: Sequence[Mode], minor: np.ndarray) -> bool:
    """Return whether the posterior has several summits, even negligible ones.

    The (n, dim) `minor` ends of climbs count only if a dip separates them from the mode, since a climb may have stopped
    short.
    """
    if len(modes) != 1 or not len(minor):
        return len(modes) > 1
    problem, points = problem.smoothed(), minor[:: -(-len(minor) // _MOST_CHECKED)]
    return not all(_same_hill(problem, *end, modes[0]) for end in zip(points, problem.log_density(points), strict=True))


def major_modes(modes: Sequence[Mode], log_evidence: float = -np.inf) -> list[Mode]:
    """Return the modes that a proposal should cover: those not far below the first in mass, nor negligible in Z."""
    return [mode for mode in modes if mode.log_mass > max(modes[0].log_mass, log_evidence + _NEGLIGIBLE) + _MINOR]


def mixture_of(modes: Sequence[Mode]) -> Mixture:
    """Return the mixture of the modes' Gaussians, weighted by their Laplace masses."""
    shares = normalised(np.array([mode.log_mass for mode in modes]))
    return Mixture.of([mode.gaussian for mode in modes], shares)


def _same_hill(problem: Problem, point: np.ndarray, height: float, mode: Mode) -> bool:
    """Return whether the density only rises along the line from `point` to `mode`, as after an unfinished climb."""
    if height > mode.height:
        return False
    way = point + np.array([0.02, 0.15, 0.4, 0.7])[:, None] * (mode.gaussian.mean - point)
    heights = np.r_[height, problem.log_density(way), mode.height]
    return bool((heights[1:] > heights[:-1] - 1e-3).all())


def approximate(problem: Problem, point: np.ndarray, height: float) -> Mode:
    """Return the mode at `point`, whose log-density is `height`, with a Gaussian fitted to it.

    The Gaussian starts from the Hessian. It is then corrected by differences of gradients one standard deviation away,
    which a kink at the mode does not mislead.
    """
    dim = problem.dim
    step = 1e-5 if problem.density.differentiable else 1e-3
    curvature: np.ndarray | None = (local := _secants(problem, point, step, step**2) / step**2)
    if dim > _MOST_REFINED:
        with suppress(np.linalg.LinAlgError):  # eigenvectors cost ten times as much, and only serve to cap a width
            np.linalg.cholesky(local - _WIDEST**-2 * np.eye(dim))
            return Mode(Affine.from_precision(point, local, problem.coordinates.order), height, curvature)
    values, vectors = np.linalg.eigh(local)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))
    for _ in range(6 if dim <= _MOST_REFINED else 0):
        values, vectors = np.linalg.eigh(_secants(problem, point, axes, 1.0))
        if np.all((values > 0.4) & (values < 2.5)):
            break
        vectors, lengths, _ = np.linalg.svd(axes @ (vectors / np.sqrt(np.clip(np.abs(values), 0.05, 1e4))))
        previous, axes = axes, vectors * np.clip(lengths, 1e-12, _WIDEST)
        change = np.abs(np.linalg.slogdet(axes)[1] - np.linalg.slogdet(previous)[1])
        curvature = None if change > 1 + 0.2 * dim else curvature
        if change < 0.3:
            break
    return Mode(Affine.from_axes(point, axes, problem.coordinates.order), height, curvature)


def _secants(problem: Problem, point: np.ndarray, axes: np.ndarray | float, unknown: float) -> np.ndarray:
    """Return the negative Hessian in the basis of `axes`, or of steps of that length along each coordinate.

    An axis that leaves the support gets the curvature `unknown`.
    """
    steps = axes.T if isinstance(axes, np.ndarray) else axes * np.eye(len(point))
    heights, gradients = slope(problem, point + np.vstack([steps, -steps]))
    ahead, behind = np.split(np.clip(gradients, -1e100, 1e100), 2)
    inside = np.isfinite(heights).reshape(2, -1).all(axis=0)
    matrix = np.dot(0.5 * (behind - ahead), axes) * np.outer(inside, inside) + np.diag(unknown * ~inside)
    return 0.5 * (matrix + matrix.T)


def laplace_maps(problem: Problem, mode: Mode) -> dict[str, Flow]:
    """Return Laplace's approximation as flows, by name.

    A truncated form comes first if the prior has edges near enough to matter.
    """
    maps = {"laplace": Flow(problem.dim, (mode.gaussian,))}
    point, deviations = mode.gaussian.mean, np.linalg.norm(mode.gaussian.axes, axis=1)
    bounded = problem.coordinates.bounded & (np.abs(point) < _FAR_OUT) & (deviations > _NARROW)
    if not bounded.any() or mode.curvature is None or problem.dim > _MOST_BOXED:
        return maps
    try:
        with np.errstate(all="ignore"):
            boxed = fit_boxed(point, mode.curvature, bounded, problem.coordinates.order)
    except np.linalg.LinAlgError:
        return maps
    return {"truncated laplace": Flow(problem.dim, (boxed,))} | maps if np.isfinite(boxed.shift).all() else maps
