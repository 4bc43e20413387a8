"""A proposal for discrete and continuous coordinates, which draws each from a regression on those before it.

It is the discrete form of a triangular map (Schaefer and Chopin 2013). A discrete coordinate's base normal is divided
into *bins* of one or more states, and a multinomial logistic regression picks a bin. A continuous coordinate is
Gaussian, and may have an indicator as its *gate*: the slope of a regression has one distribution while its column is in
the model (the gate is open), and another while it is out (shut). A coordinate's *features* are the functions of it that
later coordinates are regressed on.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.normal import log_standard_normal

_REACH = 5.0  # standard deviations at which a feature is clipped, so that no trend is extrapolated further
_FEWEST_INFLATED = 9  # the fewest dimensions in which a `Flow` inflates each coordinate's tails by itself
_INFLATION = 2.0  # times a flow's usual tail inflation, since a regression misses more than a fitted flow does


@dataclass(frozen=True, eq=False)
class Binned:
    """The conditional distribution of a discrete coordinate. Within a bin, it is a truncated standard normal."""

    edges: np.ndarray  # (bins + 1,), as standard normal probabilities
    basis: np.ndarray  # (bins, features): the coordinate's features in each bin
    intercepts: np.ndarray  # (bins,)
    inputs: np.ndarray  # the indices of the earlier features that it depends on
    slopes: np.ndarray  # (inputs, features)
    floor: float  # the share of draws that pick a bin uniformly, which bounds the weights

    def bins(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], ndtr(values), side="right")

    def features(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.basis[self.bins(values)].T

    def chances(self, features: np.ndarray) -> np.ndarray:
        """Return the (bins, draws) probabilities, given the (features, draws) features of the earlier coordinates."""
        logits = self.intercepts[:, None] + self.basis @ (self.slopes.T @ features[self.inputs])
        odds = np.exp(logits - logits.max(axis=0))
        return (1 - self.floor) * odds / odds.sum(axis=0) + self.floor / len(odds)

    def draw(self, levels: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Return the base normals at the (draws,) uniform `levels`, by inverting the CDF that `chances` define."""
        above, columns = chances.cumsum(axis=0), np.arange(len(levels))
        bins = (above[:-1] <= levels).sum(axis=0)
        within = np.clip((above[bins, columns] - levels) / chances[bins, columns], 1e-9, 1 - 1e-9)
        return ndtri(self.edges[bins + 1] - within * np.diff(self.edges)[bins])

    def log_density(self, values: np.ndarray, chances: np.ndarray) -> np.ndarray:
        bins = self.bins(values)
        ratios = chances[bins, np.arange(len(bins))] / np.diff(self.edges)[bins]
        return np.log(ratios) + log_standard_normal(values[:, None])


@dataclass(frozen=True, eq=False)
class Gate:
    """A binary `coordinate` that switches a continuous one. The gate is open where its base normal has this `sign`.

    While it is shut, the continuous coordinate has this `mean` and standard `deviation`.
    """

    coordinate: int
    sign: float
    mean: float
    deviation: float

    def is_open(self, points: np.ndarray) -> np.ndarray:
        return self.sign * points[:, self.coordinate] > 0


@dataclass(frozen=True, eq=False)
class Regressed:
    """The conditional distribution of a continuous coordinate: a linear regression on the earlier features `inputs`.

    The coordinate's one feature is its standardised value, or zero while its gate is shut.
    """

    centre: float  # the marginal mean, for standardising
    spread: float  # the marginal standard deviation, likewise
    intercept: float
    inputs: np.ndarray
    slopes: np.ndarray
    deviation: float  # the residual standard deviation
    gate: Gate | None
    floor: float = 0.0  # the share of draws from the prior, which is the posterior in states that do not use it

    def features(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        standard = np.clip((values - self.centre) / self.spread, -_REACH, _REACH)
        return (standard * self.gate.is_open(points) if self.gate else standard)[None]

    def moments(self, features: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinate's conditional mean and standard deviation at each draw."""
        means = self.intercept + self.slopes @ features[self.inputs]
        if not self.gate:
            return means, np.full(len(means), self.deviation)
        is_open = self.gate.is_open(points)
        return np.where(is_open, means, self.gate.mean), np.where(is_open, self.deviation, self.gate.deviation)

    def draw(self, levels: np.ndarray, means: np.ndarray, deviations: np.ndarray, tails: Flow) -> np.ndarray:
        from_prior = levels < self.floor
        levels = np.where(from_prior, levels, levels - self.floor) / np.where(from_prior, self.floor, 1 - self.floor)
        noise = ndtri(np.clip(levels, 1e-16, 1 - 1e-16))
        return np.where(from_prior, noise, means + deviations * tails.inflate(noise[:, None])[:, 0])

    def log_density(self, values: np.ndarray, means: np.ndarray, deviations: np.ndarray, tails: Flow) -> np.ndarray:
        own = tails.log_base(((values - means) / deviations)[:, None]) + np.log((1 - self.floor) / deviations)
        return np.logaddexp(own, np.log(self.floor) + log_standard_normal(values[:, None]))


@dataclass(frozen=True, eq=False)
class InTurn:
    """A `Transport` in which `parts[j]` draws the coordinate `order[j]`, from coordinate j of the cube."""

    order: np.ndarray
    parts: tuple[Binned | Regressed, ...]

    @property
    def cube_dim(self) -> int:
        return len(self.order)

    def draw(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.zeros(cube.shape, order="F")
        log_density = self._walk(points, cube)
        return np.ascontiguousarray(points), log_density

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._walk(np.asfortranarray(points), None)

    @cached_property
    def _tails(self) -> Flow:
        """A flow that serves only to inflate the tails of the continuous coordinates, one at a time."""
        count = max(sum(isinstance(part, Regressed) for part in self.parts), _FEWEST_INFLATED)
        return Flow(count, (Affine(np.zeros(count), np.eye(count), np.arange(count)),), _INFLATION)

    def _walk(self, points: np.ndarray, cube: np.ndarray | None) -> np.ndarray:
        """Return the log-density of the points. With a `cube`, they are first drawn, in place."""
        widths = [part.basis.shape[1] if isinstance(part, Binned) else 1 for part in self.parts]
        features, total, ends = np.empty((sum(widths), len(points))), np.zeros(len(points)), np.cumsum(widths)
        for place, (coordinate, part) in enumerate(zip(self.order, self.parts, strict=True)):
            values = points[:, coordinate]
            if isinstance(part, Binned):
                chances = part.chances(features)
                if cube is not None:
                    values[:] = part.draw(cube[:, place], chances)
                total += part.log_density(values, chances)
            else:
                moments = part.moments(features, points)
                if cube is not None:
                    values[:] = part.draw(cube[:, place], *moments, self._tails)
                total += part.log_density(values, *moments, self._tails)
            features[ends[place] - widths[place] : ends[place]] = part.features(values, points)
        return total
