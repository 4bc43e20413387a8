"""A population of particles that contracts from the prior to the likelihood's peak, as in nested sampling.

It needs no gradient, no mode and no map, so it can check them all. Its levels are contours of the likelihood (Skilling
2006), so it crosses a phase transition, which tempering does not. It gives a reference sample of the posterior, and ln
Z to about a nat.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from evidencecv.evaluation.problem import Problem
from evidencecv.search.references import Reference
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import effective_size, normalised, resampled

MOST_DIM = 30  # in more dimensions, moves without gradients mix too slowly
_MOST_MOVES = 40  # Metropolis moves at one level
_USUAL_ACCEPTANCE = 0.2  # the acceptance rate that forecasts of the cost assume
_LAST_SHARE = 4.0  # nats; a run stops once the live particles could add only e^-4 of the evidence
_JUMPS = 0.25  # the share of moves that keep their whole length, and so can pass from one mode to another
_SAMPLE = (64, 4096)  # the fewest and the most draws in a resample
_SHORTEST = 0.02  # the shortest move, as a share of the distance between two particles


@dataclass(frozen=True, eq=False)
class Population:
    """Every particle as it was retired, from the lowest likelihood up, with the prior mass that it stands for."""

    points: np.ndarray
    log_ratios: np.ndarray
    log_prior_masses: np.ndarray
    size: int
    levels: int
    evals: int

    @classmethod
    def pooled(cls, runs: Sequence[Population]) -> Population:
        """Return independent runs as one population, in which each is weighted by its number of particles."""
        size = sum(run.size for run in runs)
        points, log_ratios = np.vstack([run.points for run in runs]), np.concatenate([run.log_ratios for run in runs])
        log_masses = np.concatenate([run.log_prior_masses + np.log(run.size / size) for run in runs])
        return cls(points, log_ratios, log_masses, size, runs[-1].levels, sum(run.evals for run in runs))

    @cached_property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_ratios + self.log_prior_masses))

    @cached_property
    def sample(self) -> Reference:
        """Equally weighted draws of the posterior.

        Their total mass is capped, so that if Z proves far larger than this run found, they stand for a minor mode.
        """
        rows = self._resampled(1.0)
        log_posterior = self.log_ratios[rows] + log_standard_normal(self.points[rows])
        least, most = self.log_evidence - self._leeway, self.log_evidence + 2 * self._leeway
        return Reference(self.points[rows], log_posterior, least_log_evidence=least, log_most_mass=most)

    def flattened(self, power: float) -> np.ndarray:
        """Return equally weighted draws of prior x likelihood^power."""
        return self.points[self._resampled(power)]

    @property
    def _leeway(self) -> float:
        """A bound on the error of `log_evidence`: four standard errors, and a nat for slow mixing.

        Each level adds a variance of 1 / size.
        """
        return 1 + 4 * float(np.sqrt((self.levels + 1) / self.size))

    def _resampled(self, power: float) -> np.ndarray:
        """Return resampled rows in random order, but with repeats adjacent, so a fit can hold them out together."""
        rng = np.random.default_rng(len(self.points))
        order = rng.permutation(len(self.points))
        weights = normalised(power * self.log_ratios + self.log_prior_masses)[order]
        return order[resampled(weights, int(np.clip(effective_size(weights), *_SAMPLE)), rng)]


def evals_per_particle(dim: int, information: float) -> float:
    """Return the predicted evaluations of `squeeze` for each particle.

    `information` is ln(highest likelihood / Z). Each level halves the prior mass, and so covers ln 2 of it.
    """
    return (information + _LAST_SHARE) / np.log(2) * min(_MOST_MOVES, _moves_to_forget(dim) / _USUAL_ACCEPTANCE)


def squeeze(
    problem: Problem, points: np.ndarray, log_ratios: np.ndarray, size: int, rng: np.random.Generator
) -> Population:
    """Return a run of `size` particles, which starts from any number of prior draws `points` and their `log_ratios`.

    At each level, the half with the lower likelihood retires. The others are copied, and move within the part of the
    prior that lies above that level.
    """
    log_mass, log_evidence = -np.log(len(points)), -np.inf  # one particle's prior mass, and the evidence so far
    before, bounded = problem.evaluator.used, problem.coordinates.bounded
    places, levels, retired = _places_of(points, bounded), 0, []
    while True:
        floor = float(np.quantile(log_ratios, 0.5, method="lower"))
        alive = log_ratios > floor
        if not alive.any() and (below := log_ratios < floor).any():  # most stand on a plateau at the top
            alive, floor = ~below, log_ratios[below].max()
        alive &= log_ratios.max() + log_mass + np.log(len(places)) > log_evidence - _LAST_SHARE
        retired.append((_points_at(places[~alive], bounded), log_ratios[~alive], np.full((~alive).sum(), log_mass)))
        if not alive.any():
            points, log_ratios, log_masses = map(np.concatenate, zip(*retired, strict=True))
            return Population(points, log_ratios, log_masses, size, levels, problem.evaluator.used - before)
        log_evidence = np.logaddexp(log_evidence, logsumexp(log_ratios[~alive]) + log_mass)
        log_mass += np.log(alive.sum() / size)
        copies = np.resize(rng.permutation(np.flatnonzero(alive)), size)  # each equally often, give or take one
        places, log_ratios, accepted, moves = places[copies], log_ratios[copies], 0.0, 0
        while accepted <= _moves_to_forget(problem.dim) and moves < _MOST_MOVES:
            places, log_ratios, share = _move(problem, places, log_ratios, floor, rng)
            accepted, moves = accepted + share, moves + 1
        levels += 1


def _moves_to_forget(dim: int) -> float:
    """Return the number of accepted moves after which a copy is taken to be independent of its original."""
    return dim / 2 + 1


def _move(
    problem: Problem, places: np.ndarray, log_ratios: np.ndarray, floor: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Make one Metropolis move of each particle, whose target is the prior where the log-ratio exceeds `floor`.

    Return the new (n, dim) places, their log-ratios, and the share of the particles that moved.
    """
    bounded = problem.coordinates.bounded
    trials = places + _steps(places, bounded, rng)
    trials[:, bounded] %= 1
    log_prior_ratios = 0.5 * (places**2 - trials**2) @ ~bounded
    rows = np.flatnonzero(log_prior_ratios > -rng.standard_exponential(len(places)))
    values = np.full(len(places), -np.inf)
    values[rows] = problem.log_ratio(_points_at(trials[rows], bounded))
    moved = values > floor
    return np.where(moved[:, None], trials, places), np.where(moved, values, log_ratios), float(moved.mean())


def _places_of(points: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Return the *places* of base normals: the coordinates in which particles move.

    A `bounded` coordinate becomes its prior quantile, which wraps around from 1 to 0. Ridges are straighter there, and
    the prior's edges do not split an angle's mode.
    """
    return np.where(bounded, ndtr(points), points)


def _points_at(places: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Return the base normals at `places`, which inverts `_places_of`."""
    points = places.copy()
    points[:, bounded] = ndtri(np.clip(places[:, bounded], 1e-300, 1 - 1e-16))
    return points


def _steps(places: np.ndarray, bounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a step for each particle, along differences of particles (ter Braak 2006), which have the shape of a mode.

    A third of the steps change only a few coordinates.
    """
    count, dim = places.shape
    first, second = rng.integers(count, size=(2, count))
    steps = places[first] - places[second]
    steps -= np.round(steps) * bounded  # the short way round
    alike = ~steps.any(axis=1)  # copies of one particle, as when a single prior draw has a likelihood
    steps[alike] = rng.standard_normal((alike.sum(), dim)) * 10 ** rng.uniform(-4, 0, (alike.sum(), 1))
    lengths = np.where(rng.random(count) < _JUMPS, 1.0, _SHORTEST ** rng.random(count))
    moving = rng.random((count, dim)) < rng.choice([1.0, 1.0, 2 / dim], (count, 1))
    moving[np.arange(count), rng.integers(dim, size=count)] = True
    return steps * moving * lengths[:, None]
