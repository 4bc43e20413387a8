"""The interface of every proposal, `Transport`, and the smooth one that most models use, `Flow`.

A flow sends normal noise through invertible *stages*, such as a Gaussian and autoregressive layers. It first makes the
noise's tails heavier. This *tail inflation* bounds the rare large weights, and its amount is stated as the squared
coefficient of variation (cv2) that it adds to the weights of an otherwise perfect map.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri
from scipy.special import ndtri

from evidencecv.transport.normal import log_standard_normal

TAIL_CV2 = 0.02  # the least cv2 that tail inflation adds
# In a few dimensions, cubature removes the cv2 of smooth weights at no cost. So there the tails are far heavier, and
# are inflated in every direction at once, like those of a regression with unknown noise.
_FEW_DIM = 8  # the most dimensions in which the radius is inflated, and not each coordinate by itself
_HEAVIEST_DIM = 3  # the most dimensions that get the heaviest tails; beyond it, their cv2 falls as dim^-4
_HEAVIEST_CV2 = 1.5  # the cv2 that the heaviest tails add
_MOST_TAIL_CV2 = 0.08  # the cap on `tail_cv2`


def tail_cv2(dim: int) -> float:
    """Return the cv2 that tail inflation adds in `dim` dimensions, leaving aside the far heavier tails of a few.

    It exceeds `TAIL_CV2` in tens of dimensions, where cubature still removes most of it.
    """
    return float(np.clip(1 / dim, TAIL_CV2, _MOST_TAIL_CV2))


class Transport(Protocol):
    """A proposal, as a map from the unit cube."""

    @property
    def cube_dim(self) -> int: ...

    def draw(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the base normals that (n, cube_dim) uniform points map to, and the proposal's log-density there."""

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the proposal's (n,) log-density at (n, dim) base normals."""


class Stage(Protocol):
    """An invertible map of (n, dim) arrays: `push` goes from the noise towards the posterior, and `pull` goes back.

    Both return the mapped points and the (n,) log-determinant of the Jacobian of `push`.
    """

    def push(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def pull(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Affine:
    """A Gaussian as a `Stage`. `lower` is the Cholesky factor of its covariance, with the coordinates put in `order`.

    So coordinate `order[j]` depends on only the first j + 1 inputs.
    """

    mean: np.ndarray
    lower: np.ndarray
    order: np.ndarray

    @classmethod
    def from_axes(cls, mean: np.ndarray, axes: np.ndarray, order: np.ndarray) -> Affine:
        """Return the Gaussian with covariance `axes @ axes.T`."""
        upper = np.asarray(np.linalg.qr(axes[order].T, mode="r"))
        return cls(mean, upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0), order)

    @classmethod
    def from_precision(cls, mean: np.ndarray, precision: np.ndarray, order: np.ndarray) -> Affine:
        """Return the Gaussian with covariance `inv(precision)`.

        The precision is factored in reverse order, so that the inverse of its factor gives a lower Cholesky factor.
        """
        factor = np.linalg.cholesky(precision[np.ix_(order[::-1], order[::-1])])
        return cls(mean, dtrtri(factor.T, overwrite_c=True)[0][::-1, ::-1].copy(), order)

    @classmethod
    def from_draws(cls, draws: np.ndarray, order: np.ndarray) -> Affine:
        return cls.from_axes(draws.mean(axis=0), covariance_axes(draws), order)

    @property
    def axes(self) -> np.ndarray:
        return self.lower[np.argsort(self.order)]

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.lower)).sum())

    def push(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mean + inputs @ self.axes.T, np.full(len(inputs), self.log_volume)

    def pull(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = solve_triangular(self.lower, (outputs - self.mean).T[self.order], lower=True, check_finite=False).T
        return inputs, np.full(len(outputs), self.log_volume)


@dataclass(frozen=True, eq=False)
class Flow:
    """A `Transport` that sends tail-inflated normal noise through the `stages`, from last to first.

    With no stages there is no inflation either, and the flow is the prior.
    """

    cube_dim: int
    stages: tuple[Stage, ...] = ()
    inflation: float = 1.0  # of the tails, as a multiple of the usual amount

    def refined(self, *stages: Stage) -> Flow:
        """Return this flow with further stages, which act on the noise before the present ones do."""
        return replace(self, stages=(*self.stages, *stages))

    @property
    def _width(self) -> int:
        """The number of coordinates that share one inflated radius: all in few dimensions, and otherwise one."""
        return self.cube_dim if self.cube_dim <= _FEW_DIM else 1

    @property
    def _cubic(self) -> float:
        """The coefficient c of the map r -> r + c r^3 that inflates each radius.

        To first order, a radius of w coordinates adds c ((w + 2) r^2 - r^4) to the log-weight, whose variance is 2 c^2
        w (w + 2) (w + 6). Setting the sum over the dim / w radii to the wanted cv2 gives c.
        """
        dim, width = self.cube_dim, self._width
        cv2 = max(tail_cv2(dim), _HEAVIEST_CV2 * min(1, _HEAVIEST_DIM / dim) ** 4)
        usual = float(np.sqrt(cv2 / (2 * dim * (width + 2) * (width + 6))))
        return self.inflation * usual if self.stages else 0.0

    def _squared_radii(self, noise: np.ndarray) -> np.ndarray:
        return noise * noise if self._width == 1 else np.einsum("ij,ij->i", noise, noise)[:, None]

    def draw(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        noise = ndtri(cube)
        if not self.stages:
            return noise, log_standard_normal(noise)
        points, log_volume = self.push(self.inflate(noise))
        return points, self._log_inflated(noise) - log_volume

    def log_density(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            inputs, log_volume = self.pull(points)
            return np.nan_to_num(self.log_base(inputs) - log_volume, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def inflate(self, noise: np.ndarray) -> np.ndarray:
        return noise * (1 + self._cubic * self._squared_radii(noise))

    def log_base(self, inputs: np.ndarray) -> np.ndarray:
        """Return the log-density of the inflated noise at (n, dim) `inputs`, by solving the cubic for each radius."""
        if not self.stages:
            return log_standard_normal(inputs)
        scaled = np.sqrt(6.75 * self._cubic * self._squared_radii(inputs)) + 1e-100
        return self._log_inflated(inputs * 3 * np.sinh(np.arcsinh(scaled) / 3) / scaled)

    def _log_inflated(self, noise: np.ndarray) -> np.ndarray:
        """Return the log-density of the inflated noise at `inflate(noise)`."""
        growth = self._cubic * self._squared_radii(noise)
        across = (self._width - 1) * np.log1p(growth[:, 0])
        return log_standard_normal(noise) - np.log(1 + 3 * growth).sum(axis=1) - across

    def push(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.zeros(len(inputs))
        for stage in reversed(self.stages):
            inputs, log_volume = stage.push(inputs)
            total += log_volume
        return inputs, total

    def pull(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.zeros(len(outputs))
        for stage in self.stages:
            outputs, log_volume = stage.pull(outputs)
            total += log_volume
        return outputs, total


def deviations(draws: np.ndarray) -> np.ndarray:
    """Return each coordinate's standard deviation, plus about the spacing of floats there, so that none is zero."""
    return draws.std(axis=0) + 1e-15 * np.abs(draws.mean(axis=0)) + 1e-100


def covariance_axes(draws: np.ndarray) -> np.ndarray:
    """Return a square root of the covariance of (n, dim) draws, shrunk towards its diagonal when they are few."""
    count, dim = draws.shape
    blend = min(1.0, 2 * (dim / count) ** 2 + 1e-12)
    rows = np.sqrt((1 - blend) / count) * (draws - draws.mean(axis=0))
    rows = np.vstack([rows, np.diag(np.sqrt(blend) * deviations(draws))])
    return np.asarray(np.linalg.qr(rows, mode="r")).T
