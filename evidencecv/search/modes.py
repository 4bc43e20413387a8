"""The posterior's modes, each with a Gaussian approximation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.density.target import Target
from evidencecv.search.climb import climb, slope
from evidencecv.transport.flow import Affine

_WIDEST = 2.0  # standard deviation of an approximation, in those of the prior
_SAME_MODE = 1.5  # in standard deviations
_NEGLIGIBLE = np.log(1e-8)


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


def add_modes(target: Target, starts: np.ndarray, modes: list[Mode], most: int) -> None:
    """Climb from `starts`, and add up to `most` new modes to the list, which stays sorted by mass."""
    points, heights = climb(target, starts)
    ranked = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights > -np.inf)]
    points, heights = points[ranked], heights[ranked]
    waiting = np.ones(len(points), bool)

    def absorb(mode: Mode) -> None:
        same = waiting & mode.holds(points)
        mode.visits += int(same.sum())
        waiting[same] = False

    for mode in modes:
        absorb(mode)
    widest = 0.5 * target.dim * np.log(2 * np.pi * _WIDEST**2)
    for index in range(len(points)):
        if most <= 0 or (modes and heights[index] + widest < modes[0].log_mass + _NEGLIGIBLE):
            break
        if not waiting[index]:
            continue
        waiting[index] = False
        if not any(_same_hill(target, points[index], heights[index], mode) for mode in modes[:2]):
            modes.append(approximate(target, points[index], heights[index]))
            absorb(modes[-1])
            modes.sort(key=lambda mode: -mode.log_mass)
            most -= 1
    modes[:] = [mode for mode in modes if mode.log_mass > modes[0].log_mass + _NEGLIGIBLE]


def _same_hill(target: Target, point: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether the way to `mode` only rises, as it does from a climb that stopped short."""
    way = point + np.array([0.02, 0.15, 0.4, 0.7])[:, None] * (mode.gaussian.mean - point)
    return bool(height <= mode.height and (np.diff([height, *target.log_density(way), mode.height]) > -1e-3).all())


def approximate(target: Target, point: np.ndarray, height: float) -> Mode:
    """Take the Hessian, then check it against gradients one standard deviation out, which kinks do not mislead."""
    dim = target.dim
    step = 1e-5 if target.differentiable else 1e-3
    curvature: np.ndarray | None = (local := _secants(target, point, step * np.eye(dim), step**2) / step**2)
    values, vectors = np.linalg.eigh(local)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))
    for _ in range(6 if dim <= 500 else 0):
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


def _secants(target: Target, point: np.ndarray, axes: np.ndarray, unknown: float) -> np.ndarray:
    """The negative Hessian in the basis of `axes`. An axis that leaves the support gets the curvature `unknown`."""
    heights, gradients = slope(target, point + np.vstack([axes.T, -axes.T]))
    ahead, behind = np.split(np.clip(gradients, -1e100, 1e100), 2)
    inside = np.isfinite(heights).reshape(2, -1).all(axis=0)
    matrix = 0.5 * (behind - ahead) @ axes * np.outer(inside, inside) + np.diag(unknown * ~inside)
    return 0.5 * (matrix + matrix.T)
