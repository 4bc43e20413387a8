"""A population that is squeezed from the prior to the peak of the likelihood, as in nested sampling (Skilling 2006).

It needs no gradient, no mode and no map. Its levels are those of the likelihood itself, so it crosses a phase
transition, where tempering does not. It gives a reference sample of the posterior, and ln Z to about a nat.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from evidencecv.search.problem import Problem
from evidencecv.search.references import Reference
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import effective_size, normalised, resampled

MOST_DIM = 30  # beyond it, moves without gradients mix too slowly
_MOST_MOVES = 40  # at one level
_USUAL_ACCEPTANCE = 0.2  # of a move, for forecasts
_LAST_SHARE = 4.0  # nats: it stops once the live particles could add only e^-4 of the evidence
_JUMPS = 0.25  # the share of moves that keep their whole length, and so can pass from one mode to another
_SAMPLE = (64, 4096)  # draws, at least and at most
_POOL = 256  # particles that are kept of each level
_SHORTEST = 0.02  # of a move, against the distance between two particles


@dataclass(frozen=True, eq=False)
class Contour:
    """A floor under the log-ratio, with the number of moves that were made above it, and some particles there."""

    floor: float
    moves: int
    pool: np.ndarray


@dataclass(frozen=True, eq=False)
class Population:
    """Every particle as it was retired, from the lowest likelihood up, with the prior mass that it stands for."""

    points: np.ndarray
    log_ratios: np.ndarray
    log_prior_masses: np.ndarray
    size: int
    levels: tuple[Contour, ...]
    evals: int

    @classmethod
    def pooled(cls, runs: Sequence[Population]) -> Population:
        """Return independent runs as one, each counting by its size."""
        size = sum(run.size for run in runs)
        points, log_ratios = np.vstack([run.points for run in runs]), np.concatenate([run.log_ratios for run in runs])
        log_masses = np.concatenate([run.log_prior_masses + np.log(run.size / size) for run in runs])
        return cls(points, log_ratios, log_masses, size, runs[-1].levels, sum(run.evals for run in runs))

    @cached_property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_ratios + self.log_prior_masses))

    @property
    def least_log_evidence(self) -> float:
        """A value that ln Z exceeds."""
        return self.log_evidence - self._leeway

    @cached_property
    def sample(self) -> Reference:
        """Equally weighted draws of the posterior. If a far larger Z is known, they are of a minor mode alone."""
        rows = self._resampled(1.0)
        log_posterior = self.log_ratios[rows] + log_standard_normal(self.points[rows])
        return Reference(self.points[rows], log_posterior, log_most_mass=self.log_evidence + 2 * self._leeway)

    def flattened(self, power: float) -> np.ndarray:
        """Return equally weighted draws of prior x likelihood^power."""
        return self.points[self._resampled(power)]

    @property
    def _leeway(self) -> float:
        """The most that its ln Z is off. Each level adds a variance of 1 / size, and slow mixing up to a nat more."""
        return 1 + 4 * float(np.sqrt((len(self.levels) + 1) / self.size))

    def _resampled(self, power: float) -> np.ndarray:
        """Return rows in no order, except that repeats are neighbours: a fit holds out a block of them."""
        rng = np.random.default_rng(len(self.points))
        order = rng.permutation(len(self.points))
        weights = normalised(power * self.log_ratios + self.log_prior_masses)[order]
        return order[resampled(weights, int(np.clip(effective_size(weights), *_SAMPLE)), rng)]


def evals_per_particle(dim: int, information: float) -> float:
    """Return a forecast for `squeeze`. `information` is ln of the highest likelihood over Z."""
    return (information + _LAST_SHARE) / np.log(2) * min(_MOST_MOVES, _moves_to_forget(dim) / _USUAL_ACCEPTANCE)


def squeeze(
    problem: Problem, points: np.ndarray, log_ratios: np.ndarray, size: int, rng: np.random.Generator
) -> Population:
    """Run a population of `size` particles, from any number of prior draws.

    At each level the lower half retires. The others are copied, and move about the prior above that level.
    """
    log_mass, log_evidence = -np.log(len(points)), -np.inf  # of the prior, for each particle; and so far
    before, bounded = problem.evaluator.used, problem.bounded
    places, levels, retired = places_of(points, bounded), list[Contour](), []
    while True:
        floor = float(np.quantile(log_ratios, 0.5, method="lower"))
        alive = log_ratios > floor
        if not alive.any() and (below := log_ratios < floor).any():  # most stand on a plateau at the top
            alive, floor = ~below, log_ratios[below].max()
        alive &= log_ratios.max() + log_mass + np.log(len(places)) > log_evidence - _LAST_SHARE
        retired.append((points_at(places[~alive], bounded), log_ratios[~alive], np.full((~alive).sum(), log_mass)))
        if not alive.any():
            points, log_ratios, log_masses = map(np.concatenate, zip(*retired, strict=True))
            return Population(points, log_ratios, log_masses, size, tuple(levels), problem.evaluator.used - before)
        log_evidence = np.logaddexp(log_evidence, logsumexp(log_ratios[~alive]) + log_mass)
        log_mass += np.log(alive.sum() / size)
        copies = copied(alive, size, rng)
        places, log_ratios, accepted, moves = places[copies], log_ratios[copies], 0.0, 0
        while accepted <= _moves_to_forget(problem.dim) and moves < _MOST_MOVES:
            places, log_ratios, share = move(problem.log_ratio, bounded, places, log_ratios, floor, places, rng)
            accepted, moves = accepted + share, moves + 1
        levels.append(Contour(floor, moves, places[:_POOL].copy()))


def copied(alive: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `size` rows, in which each one that is `alive` comes equally often, give or take one."""
    return np.resize(rng.permutation(np.flatnonzero(alive)), size)


def _moves_to_forget(dim: int) -> float:
    """Return the accepted moves after which a copy has left its original."""
    return dim / 2 + 1


def move(
    log_ratio: Callable[[np.ndarray], np.ndarray],
    bounded: np.ndarray,
    places: np.ndarray,
    log_ratios: np.ndarray,
    floor: float,
    pool: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Make one Metropolis move that leaves the prior above `floor` unchanged, along differences of the `pool`.

    Returns the particles' `places`, their log-ratios, and the share of them that moved.
    """
    trials = places + _steps(pool, len(places), bounded, rng)
    trials[:, bounded] %= 1
    log_prior_ratios = 0.5 * (places**2 - trials**2) @ ~bounded
    rows = np.flatnonzero(log_prior_ratios > -rng.standard_exponential(len(places)))
    values = np.full(len(places), -np.inf)
    values[rows] = log_ratio(points_at(trials[rows], bounded))
    moved = values > floor
    return np.where(moved[:, None], trials, places), np.where(moved, values, log_ratios), float(moved.mean())


def places_of(points: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Return the coordinates in which particles move.

    A bounded one moves by its prior quantile, around a circle. Ridges are straighter there, and angles whole.
    """
    return np.where(bounded, ndtr(points), points)


def points_at(places: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    points = places.copy()
    points[:, bounded] = ndtri(np.clip(places[:, bounded], 1e-300, 1 - 1e-16))
    return points


def _steps(pool: np.ndarray, count: int, bounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return differences of particles (ter Braak 2006), which have a mode's shape. A third move few coordinates."""
    dim, (first, second) = len(bounded), rng.integers(len(pool), size=(2, count))
    steps = pool[first] - pool[second]
    steps -= np.round(steps) * bounded  # the short way round
    alike = ~steps.any(axis=1)  # copies of one particle, as when a single prior draw has a likelihood
    steps[alike] = rng.standard_normal((alike.sum(), dim)) * 10 ** rng.uniform(-4, 0, (alike.sum(), 1))
    lengths = np.where(rng.random(count) < _JUMPS, 1.0, _SHORTEST ** rng.random(count))
    moving = rng.random((count, dim)) < rng.choice([1.0, 1.0, 2 / dim], (count, 1))
    moving[np.arange(count), rng.integers(dim, size=count)] = True
    return steps * moving * lengths[:, None]
