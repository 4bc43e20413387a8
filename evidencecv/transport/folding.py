"""Map the copies of a mode onto one of them (*fold* them), so that a proposal has only that one to fit.

Copies come from exchangeable components, from signs that do not matter, and from the two edges of a prior that split
one mode in two. A draw is unfolded to a copy taken at random and weighed there, so a false symmetry costs variance and
adds no bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import lgamma, log

import numpy as np
from scipy.special import ndtr, ndtri

from evidencecv.transport.flow import Affine, covariance_axes
from evidencecv.transport.gaussians import Mixture
from evidencecv.transport.normal import log_standard_normal

_WORTH_A_TURN = 0.2  # nats by which a turn must bring a coordinate's marginal nearer to a Gaussian
_DRAWS_EACH = 500  # draws per dimension; the sampling error of a Gaussian fitted to them adds a cv2 of dim / 1,000
_SIDE = 12**0.5  # the length of an interval on which the uniform distribution has unit variance
_WASTED = 1e100  # as a proposal's log-density, it gives a draw no weight and keeps sums of logs finite


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A set of exchangeable components. `coordinates` is (components, columns), and indexes each one's base normals.

    In any one row, the `signed` columns may change sign together. In the folded copy, the first of those is positive
    and the rows are sorted by column `key`.
    """

    coordinates: np.ndarray
    signed: tuple[int, ...] = ()
    key: int = 0

    @property
    def log_copies(self) -> float:
        return lgamma(len(self.coordinates) + 1) + len(self.coordinates) * log(2) * bool(self.signed)

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Return each of the (n, dim) points moved to the folded copy."""
        rows = points[:, self.coordinates]
        if self.signed:
            rows[..., self.signed] *= np.where(rows[..., self.signed[:1]] < 0, -1, 1)
        return self._reordered(points, rows, rows[..., self.key])

    def shuffled(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each of the (n, dim) points moved to one of its copies, at random."""
        rows = points[:, self.coordinates]
        rows[..., self.signed] *= rng.choice([-1, 1], (*rows.shape[:2], 1))
        return self._reordered(points, rows, rng.random(rows.shape[:2]))

    def variants(self) -> Iterator[Symmetry]:
        """Yield the same symmetry with each choice of the folded copy."""
        for first in range(max(len(self.signed), 1)):
            for key in range(self.coordinates.shape[1]):
                yield replace(self, signed=self.signed[first:] + self.signed[:first], key=key)

    def _reordered(self, points: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
        points = points.copy()
        points[:, self.coordinates] = np.take_along_axis(rows, np.argsort(keys, axis=1)[..., None], axis=1)
        return points


@dataclass(frozen=True, eq=False)
class Fold:
    """A `Stage` whose inputs are folded points and whose outputs are base normals.

    Folding applies the `symmetries`, which share no coordinates, and then a *turn* of each coordinate's prior quantile,
    u -> (u + turn) mod 1, which joins a mode that the prior's edges split.

    The `flat` coordinates are left as quantiles, scaled to unit variance. A ridge that runs from edge to edge of a
    uniform prior is straight in quantiles, and bends in base normals.
    """

    symmetries: tuple[Symmetry, ...]
    turns: np.ndarray
    flat: tuple[int, ...] = ()

    @classmethod
    def fitted(cls, draws: np.ndarray, symmetries: list[Symmetry], bounded: np.ndarray) -> Fold:
        """Return the fold that brings (n, dim) posterior draws nearest to one Gaussian. It is false if it does nothing.

        A symmetry is kept if folding shrinks the draws' volume by more than the number of copies. Only coordinates in
        the (dim,) mask `bounded` may be turned.
        """
        kept, rng = [], np.random.default_rng(0)
        for symmetry in symmetries:
            best = min(symmetry.variants(), key=lambda variant: _log_width(variant.folded(draws)))
            if _log_width(best.folded(draws)) + best.log_copies < _log_width(best.shuffled(draws, rng)):
                kept.append(best)
                draws = best.folded(draws)
        turns = 0.5 - np.angle(np.exp(2j * np.pi * ndtr(draws)).mean(axis=0)) / (2 * np.pi)
        gains = _misfit(draws) - _misfit(_turned(draws, turns))
        # Draws that all lie on one side of the prior's median are not split, and a turn would only lose their digits.
        on_both_sides = (draws < 0).any(axis=0) & (draws > 0).any(axis=0)
        return cls(tuple(kept), np.where(bounded & on_both_sides & (gains > _WORTH_A_TURN), turns, 0.0))

    def __bool__(self) -> bool:
        return bool(self.symmetries or self.turns.any() or self.flat)

    def of_gaussian(self, gaussian: Affine, rng: np.random.Generator) -> Affine:
        """Return a Gaussian fitted to folded draws of `gaussian`."""
        dim = len(gaussian.mean)
        draws = gaussian.push(rng.standard_normal((_DRAWS_EACH * dim, dim)))[0]
        return Affine.from_draws(self.pull(draws)[0], gaussian.order)

    def push(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each folded point sent to a random copy, and the log-determinant.

        An input outside the folded copy gets a log-determinant that gives it no weight.
        """
        normals, quantiles = inputs.copy(), 0.5 + inputs[:, self.flat] / _SIDE
        normals[:, self.flat] = ndtri(np.clip(quantiles, 1e-16, 1 - 1e-16))
        points = _turned(normals, -self.turns)
        inside = (self._first_copy(points) == points).all(axis=1) & ((quantiles > 0) & (quantiles < 1)).all(axis=1)
        rng = np.random.default_rng(np.frombuffer(inputs[:1].tobytes(), np.uint64))  # so that a run is reproducible
        for symmetry in self.symmetries:
            points = symmetry.shuffled(points, rng)
        return points, np.where(inside, self._log_volume(inputs, points), -_WASTED)

    def pull(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        folded = _turned(self._first_copy(outputs), self.turns)
        folded[:, self.flat] = (ndtr(folded[:, self.flat]) - 0.5) * _SIDE
        return folded, self._log_volume(folded, outputs)

    def _first_copy(self, points: np.ndarray) -> np.ndarray:
        for symmetry in self.symmetries:
            points = symmetry.folded(points)
        return points

    def _log_volume(self, folded: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the log-determinant of `push`, with the log of the number of copies added.

        Turns and symmetries preserve the prior, so the determinant is the ratio of its densities before and after.
        """
        log_prior = log_standard_normal(np.delete(folded, self.flat, axis=1)) - len(self.flat) * np.log(_SIDE)
        return log_prior - log_standard_normal(points) + sum(each.log_copies for each in self.symmetries)


@dataclass(frozen=True, eq=False)
class Unfolded:
    """A transport of the whole posterior, from a mixture for the folded posterior."""

    inner: Mixture
    fold: Fold

    @property
    def cube_dim(self) -> int:
        return self.inner.cube_dim

    def draw(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        folded, log_inner = self.inner.draw(cube)
        points, log_volume = self.fold.push(folded)
        return points, log_inner - log_volume

    def log_density(self, points: np.ndarray) -> np.ndarray:
        folded, log_volume = self.fold.pull(points)
        return self.inner.log_density(folded) - log_volume


def _turned(points: np.ndarray, turns: np.ndarray) -> np.ndarray:
    points, own = points.copy(), turns != 0
    points[:, own] = ndtri(np.clip((ndtr(points[:, own]) + turns[own]) % 1, 1e-16, 1 - 1e-16))
    return points


def _log_width(draws: np.ndarray) -> float:
    """Return the log-volume of the Gaussian that fits the draws: half the log-determinant of their covariance."""
    return float(np.linalg.slogdet(covariance_axes(draws))[1])


def _misfit(draws: np.ndarray) -> np.ndarray:
    """Return each marginal's Kullback-Leibler divergence from its own Gaussian, up to a term that no turn changes."""
    return np.log(draws.std(axis=0) + 1e-300) - 0.5 * (draws**2).mean(axis=0)
