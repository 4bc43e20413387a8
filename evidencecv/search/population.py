"""A population that is squeezed from the prior to the peak of the likelihood, as in nested sampling (Skilling 2006).

It needs no gradient, no mode and no map. Its levels are those of the likelihood itself, so it crosses a phase
transition, where tempering does not. It gives a reference sample of the posterior, and ln Z to about a nat.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from evidencecv.density.target import Target
from evidencecv.search.witnesses import Witness
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import effective_size, normalised, resampled

MOST_DIM = 30  # beyond it, moves without gradients mix too slowly
_MOST_MOVES = 40  # at one level
_USUAL_ACCEPTANCE = 0.2  # of a move, for forecasts
_LAST_SHARE = 4.0  # nats: it stops once the live particles could add only e^-4 of the evidence
_JUMPS = 0.25  # the share of moves that keep their whole length, and so can pass from one mode to another
_SAMPLE = (64, 4096)  # draws, at least and at most
_SHORTEST = 0.02  # of a move, against the distance between two particles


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
    def pooled(cls, runs: list[Population]) -> Population:
        """Independent runs as one, each counting by its size."""
        size = sum(run.size for run in runs)
        points, log_ratios = np.vstack([run.points for run in runs]), np.concatenate([run.log_ratios for run in runs])
        log_masses = np.concatenate([run.log_prior_masses + np.log(run.size / size) for run in runs])
        return cls(
            points, log_ratios, log_masses, size, max(run.levels for run in runs), sum(run.evals for run in runs)
        )

    @cached_property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_ratios + self.log_prior_masses))

    @property
    def least_log_evidence(self) -> float:
        """A value that ln Z exceeds."""
        return self.log_evidence - self._leeway

    @cached_property
    def sample(self) -> Witness:
        """Equally weighted draws of the posterior. If a far larger Z is known, they are of a minor mode alone."""
        rows = self._resampled(1.0)
        log_posterior = self.log_ratios[rows] + log_reference(self.points[rows])
        return Witness(self.points[rows], log_posterior, log_most_mass=self.log_evidence + 2 * self._leeway)

    def flattened(self, power: float) -> np.ndarray:
        """Equally weighted draws of prior x likelihood^power."""
        return self.points[self._resampled(power)]

    @property
    def _leeway(self) -> float:
        """The most that its ln Z is off. Each level adds a variance of 1 / size, and slow mixing up to a nat more."""
        return 1 + 4 * float(np.sqrt(self.levels / self.size))

    def _resampled(self, power: float) -> np.ndarray:
        """Rows in no order, except that repeats are neighbours: a fit holds out a block of them."""
        rng = np.random.default_rng(len(self.points))
        order = rng.permutation(len(self.points))
        weights = normalised(power * self.log_ratios + self.log_prior_masses)[order]
        return order[resampled(weights, int(np.clip(effective_size(weights), *_SAMPLE)), rng)]


def evals_per_particle(dim: int, information: float) -> float:
    """A forecast for `squeeze`. `information` is ln of the highest likelihood over Z; each level halves the mass."""
    return (information + _LAST_SHARE) / np.log(2) * min(_MOST_MOVES, _moves_to_forget(dim) / _USUAL_ACCEPTANCE)


def squeeze(
    target: Target, points: np.ndarray, log_ratios: np.ndarray, size: int, rng: np.random.Generator
) -> Population:
    """Run a population of `size` particles, from any number of prior draws.

    At each level the lower half retires. The others are copied, and move about the prior above that level.
    """
    log_mass, log_evidence = -np.log(len(points)), -np.inf  # of the prior, for each particle; and so far
    before = target.budget.used
    retired: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    while True:
        level = np.quantile(log_ratios, 0.5, method="lower")
        alive = log_ratios > level
        if not alive.any() and (below := log_ratios < level).any():  # most stand on a plateau at the top
            alive, level = ~below, log_ratios[below].max()
        alive &= log_ratios.max() + log_mass + np.log(len(points)) > log_evidence - _LAST_SHARE
        retired.append((points[~alive], log_ratios[~alive], np.full((~alive).sum(), log_mass)))
        if not alive.any():
            all_points, all_ratios, log_masses = map(np.concatenate, zip(*retired, strict=True))
            return Population(all_points, all_ratios, log_masses, size, len(retired), target.budget.used - before)
        log_evidence = np.logaddexp(log_evidence, logsumexp(log_ratios[~alive]) + log_mass)
        log_mass += np.log(alive.sum() / size)
        copies = np.resize(rng.permutation(np.flatnonzero(alive)), size)
        points, log_ratios = _moved(target, points[copies], log_ratios[copies], level, rng)


def _moves_to_forget(dim: int) -> float:
    """The accepted moves after which a copy has left its original."""
    return dim / 2 + 1


def _moved(
    target: Target, points: np.ndarray, log_ratios: np.ndarray, level: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The particles after Metropolis moves that leave the prior above `level` unchanged.

    A bounded coordinate moves by its prior quantile, around a circle. Ridges are straighter there, and angles whole.
    """
    bounded, accepted = target.bounded, 0.0
    points, log_ratios, places = points.copy(), log_ratios.copy(), np.where(target.bounded, ndtr(points), points)
    for _ in range(_MOST_MOVES):
        trials = places + _steps(places, bounded, rng)
        trials[:, bounded] %= 1
        log_prior_ratios = 0.5 * (places**2 - trials**2) @ ~bounded
        rows = np.flatnonzero(log_prior_ratios > -rng.standard_exponential(len(points)))
        scores = trials[rows]
        scores[:, bounded] = ndtri(np.clip(scores[:, bounded], 1e-300, 1 - 1e-16))
        above = (values := target.log_ratio(scores)) > level
        rows = rows[above]
        places[rows], points[rows], log_ratios[rows] = trials[rows], scores[above], values[above]
        if (accepted := accepted + len(rows) / len(points)) > _moves_to_forget(target.dim):
            break
    return points, log_ratios


def _steps(places: np.ndarray, bounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Differences of two particles (ter Braak 2006), which have the shape of a mode. A third move few coordinates."""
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
