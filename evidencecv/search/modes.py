"""The posterior's modes, each with a Gaussian approximation."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evidencecv.density.noise import check_noise
from evidencecv.density.target import Target
from evidencecv.search.climb import climb, slope
from evidencecv.transport.boxed import fit_boxed
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import normalised

_WIDEST = 2.0  # standard deviation of an approximation, in those of the prior
_SAME_MODE = 1.5  # in standard deviations
_FAR_OUT, _NARROW = 4.0, 0.05  # scores at which quantiles lose their precision, and a width that no edge cuts
_MOST_CHECKED = 4  # ends of climbs, for a dip on their way to the mode; and modes, for another beyond them
_WIDER_PRIOR, _WIDER_STEPS = 0.01, 60  # a power of the prior, and the length of a climb under it
_FAR_GAIN = 5.0  # nats of likelihood. With less, such a climb has stayed on its own hill
_MOST_REFINED = 500  # dimensions in which a Hessian is checked along its axes
_MOST_BOXED = 1000  # dimensions: a truncated map draws them one by one
_MINOR, _NEGLIGIBLE = np.log(1e-3), np.log(1e-8)  # shares of the largest mode's mass


@dataclass(eq=False)
class Mode:
    """A local maximum. `curvature` is the negative Hessian there, or None if it says little of the neighbourhood."""

    gaussian: Affine
    height: float
    curvature: np.ndarray | None
    visits: int = 1

    @property
    def log_mass(self) -> float:
        """Laplace's approximation."""
        return self.height + self.gaussian.log_volume + 0.5 * len(self.gaussian.mean) * np.log(2 * np.pi)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.gaussian.pull(points)[0], axis=1) < _SAME_MODE


class Summits(NamedTuple):
    """Where climbs ended, apart from the modes that they added."""

    unexamined: int  # climbs that ended at yet other summits, which may matter
    minor: np.ndarray  # the ends of those that stopped too low to matter, highest first


def add_modes(target: Target, starts: np.ndarray, modes: list[Mode], most: int) -> Summits:
    """Climb from `starts`, and add up to `most` new modes to the list, which stays sorted by mass."""
    target = target.frozen()
    points, heights = climb(target, starts)
    ranked = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > -np.inf)]
    points, heights = points[ranked], heights[ranked]
    waiting = np.ones(len(points), bool)
    if len(points):
        check_noise(target, points[0])

    def absorb(mode: Mode) -> None:
        same = waiting & mode.holds(points)
        mode.visits += int(same.sum())
        waiting[same] = False

    for mode in modes:
        absorb(mode)
    widest = 0.5 * target.dim * np.log(2 * np.pi * _WIDEST**2)
    unexamined = 0
    for index in range(len(points)):
        if modes and heights[index] + widest < modes[0].log_mass + _NEGLIGIBLE:
            break
        if not waiting[index]:
            continue
        waiting[index] = False
        if hill := next((mode for mode in modes[:2] if _same_hill(target, points[index], heights[index], mode)), None):
            hill.visits += 1
        elif most > 0:
            modes.append(approximate(target, points[index], heights[index]))
            absorb(modes[-1])
            modes.sort(key=lambda mode: -mode.log_mass)
            most -= 1
        else:  # without its Hessian, take it to be as wide as the widest mode
            log_mass = heights[index] + max(mode.log_mass - mode.height for mode in modes)
            unexamined += log_mass > modes[0].log_mass + _MINOR
    dropped = [mode.gaussian.mean for mode in modes if not mode.log_mass > modes[0].log_mass + _NEGLIGIBLE]
    del modes[len(modes) - len(dropped) :]
    return Summits(int(unexamined), np.vstack([*dropped, points[waiting]]))


def add_far_modes(target: Target, modes: list[Mode]) -> None:
    """Climb on from the largest modes under a far wider prior, and then under the prior itself again.

    If the data lie far from their prior, every climb from it ends where a huge noise explains them.
    """
    target, known = target.frozen(), modes[:_MOST_CHECKED]
    starts, before = np.array([mode.gaussian.mean for mode in known]), np.array([mode.height for mode in known])
    ends, heights = climb(target, starts, _WIDER_STEPS, _WIDER_PRIOR)
    gains = heights - _WIDER_PRIOR * log_reference(ends) - (before - log_reference(starts))
    if (gains > _FAR_GAIN).any():
        ends, heights = climb(target, ends[gains > _FAR_GAIN], _WIDER_STEPS)
        new = (heights > modes[0].height + _NEGLIGIBLE) & ~np.any([mode.holds(ends) for mode in modes], axis=0)
        if new.any():
            add_modes(target, ends[new], modes, _MOST_CHECKED)


def is_rugged(target: Target, modes: list[Mode], minor: np.ndarray) -> bool:
    """Whether there are several summits. The `minor` ends of climbs may only have stopped short of the one mode."""
    if len(modes) != 1 or not len(minor):
        return len(modes) > 1
    target, points = target.frozen(), minor[:: -(-len(minor) // _MOST_CHECKED)]
    return not all(_same_hill(target, *end, modes[0]) for end in zip(points, target.log_density(points), strict=True))


def major_modes(modes: list[Mode], log_evidence: float = -np.inf) -> list[Mode]:
    """Lesser modes are only watched, and so are those whose Gaussians hold next to none of the mass that is known."""
    return [mode for mode in modes if mode.log_mass > max(modes[0].log_mass, log_evidence + _NEGLIGIBLE) + _MINOR]


def mixture_of(modes: list[Mode]) -> Mixture:
    shares = normalised(np.array([mode.log_mass for mode in modes]))
    return Mixture.of([mode.gaussian for mode in modes], shares)


def _same_hill(target: Target, point: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether the way to `mode` only rises, as it does from a climb that stopped short."""
    way = point + np.array([0.02, 0.15, 0.4, 0.7])[:, None] * (mode.gaussian.mean - point)
    heights = np.r_[height, target.log_density(way), mode.height]
    return bool(height <= mode.height and (heights[1:] > heights[:-1] - 1e-3).all())


def approximate(target: Target, point: np.ndarray, height: float) -> Mode:
    """Take the Hessian, then check it against gradients one standard deviation out, which kinks do not mislead."""
    dim = target.dim
    step = 1e-5 if target.differentiable else 1e-3
    curvature: np.ndarray | None = (local := _secants(target, point, step, step**2) / step**2)
    if dim > _MOST_REFINED:
        with suppress(np.linalg.LinAlgError):  # eigenvectors cost ten times as much, and only serve to cap a width
            np.linalg.cholesky(local - _WIDEST**-2 * np.eye(dim))
            return Mode(Affine.from_precision(point, local, target.order), height, curvature)
    values, vectors = np.linalg.eigh(local)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))
    for _ in range(6 if dim <= _MOST_REFINED else 0):
        values, vectors = np.linalg.eigh(_secants(target, point, axes, 1.0))
        if np.all((values > 0.4) & (values < 2.5)):
            break
        vectors, lengths, _ = np.linalg.svd(axes @ (vectors / np.sqrt(np.clip(np.abs(values), 0.05, 1e4))))
        previous, axes = axes, vectors * np.clip(lengths, 1e-12, _WIDEST)
        change = np.abs(np.linalg.slogdet(axes)[1] - np.linalg.slogdet(previous)[1])
        curvature = None if change > 1 + 0.2 * dim else curvature
        if change < 0.3:
            break
    return Mode(Affine.from_axes(point, axes, target.order), height, curvature)


def _secants(target: Target, point: np.ndarray, axes: np.ndarray | float, unknown: float) -> np.ndarray:
    """The negative Hessian in the basis of `axes`, or of steps of that length along each coordinate.

    An axis that leaves the support gets the curvature `unknown`.
    """
    steps = axes.T if isinstance(axes, np.ndarray) else axes * np.eye(len(point))
    heights, gradients = slope(target, point + np.vstack([steps, -steps]))
    ahead, behind = np.split(np.clip(gradients, -1e100, 1e100), 2)
    inside = np.isfinite(heights).reshape(2, -1).all(axis=0)
    matrix = np.dot(0.5 * (behind - ahead), axes) * np.outer(inside, inside) + np.diag(unknown * ~inside)
    return 0.5 * (matrix + matrix.T)


def laplace_maps(target: Target, mode: Mode) -> dict[str, Flow]:
    """The mode's Gaussian by name, after its truncated form if the prior has edges near enough to matter."""
    maps = {"laplace": Flow(target.dim, (mode.gaussian,))}
    point, deviations = mode.gaussian.mean, np.linalg.norm(mode.gaussian.axes, axis=1)
    bounded = target.bounded & (np.abs(point) < _FAR_OUT) & (deviations > _NARROW)
    if not bounded.any() or mode.curvature is None or target.dim > _MOST_BOXED:
        return maps
    try:
        with np.errstate(all="ignore"):
            boxed = fit_boxed(point, mode.curvature, bounded, target.order)
    except np.linalg.LinAlgError:
        return maps
    return {"truncated laplace": Flow(target.dim, (boxed,))} | maps if np.isfinite(boxed.shift).all() else maps
