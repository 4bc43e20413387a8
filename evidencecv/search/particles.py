"""Sequential Monte Carlo for a posterior with drawn discrete latents, which has no gradient to climb or to move along.

The likelihood's power rises from 0 to 1. At each power the particles make two kinds of Metropolis move. An independence
move *renews* a whole particle, from a proposal that is fitted to the particles. Local moves change one or two
coordinates, and do not depend on any fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from evidencecv.evaluation.problem import Problem
from evidencecv.search.outskirts import far_points
from evidencecv.search.tempering import rising_powers
from evidencecv.transport.blend import Blend, fit_blend
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import effective_size, resampled

_KEPT = 0.5  # the share of the effective sample size that each rise of the power keeps
_RENEWED = 0.7  # the share of the particles that should be drawn anew at each power
_MOST_RENEWALS = 6  # independence moves at one power; local moves make up for any shortfall
_SWEEPS = 3.0  # local moves for each coordinate, if no particle could be renewed
_SWAPS = 0.25  # the share of local moves that exchange two latents, as of columns that stand in for each other
_SHORTEST = 0.05  # the shortest scale of a continuous move, as a share of the longest


@dataclass(eq=False)
class Particles:
    """Equally weighted draws of prior x likelihood^power."""

    problem: Problem
    points: np.ndarray
    log_ratios: np.ndarray
    rng: np.random.Generator
    power: float = 1.0

    @property
    def log_posterior(self) -> np.ndarray:
        return self.log_ratios + log_standard_normal(self.points)

    def renew(self, proposal: Blend) -> float:
        """Make independence moves from `proposal`, and return the share of the particles that moved."""
        moved, own = np.zeros(len(self.points), bool), proposal.log_density(self.points)
        for _ in range(_MOST_RENEWALS):
            trials, theirs = proposal.draw(self.rng.uniform(1e-16, 1.0, (len(own), proposal.cube_dim)))
            accepted = self._metropolis(trials, own - theirs)
            own[accepted], moved = theirs[accepted], moved | accepted
            if moved.mean() >= _RENEWED:
                break
        return float(moved.mean())

    def move_locally(self, count: int) -> None:
        """Make `count` Metropolis moves of each particle, each in a coordinate that is chosen at random.

        Coordinates of the rarer kind, discrete or continuous, are chosen more often than the others.
        """
        rng, states, rows = self.rng, self.problem.coordinates.states, np.arange(len(self.points))
        deviations, chances = self.points.std(axis=0), 1 / np.bincount(states > 0)[1 * (states > 0)] ** 0.5
        for _ in range(count):
            trials, (one, other) = (
                self.points.copy(),
                rng.choice(len(states), (2, len(rows)), p=chances / chances.sum()),
            )
            values, own = trials[rows, one], np.maximum(states[one], 1)
            # A discrete latent steps around the circle of its states, by any number of them, and more often by few.
            steps = rng.choice([-1, 1], len(rows)) * np.floor(own ** rng.random(len(rows)))
            stepped = ndtri(np.clip((ndtr(values) + steps / own) % 1, 1e-16, 1 - 1e-16))
            walked = values + 2 * deviations[one] * _SHORTEST ** rng.random(len(rows)) * rng.standard_normal(len(rows))
            trials[rows, one] = np.where(states[one] > 0, stepped, walked)
            swaps = (rng.random(len(rows)) < _SWAPS) & (states[one] > 0) & (states[one] == states[other])
            trials[rows[swaps], one[swaps]] = self.points[rows[swaps], other[swaps]]
            trials[rows[swaps], other[swaps]] = values[swaps]
            # A discrete step is symmetric in the quantile, so its proposal ratio cancels that of the standard normal.
            self._metropolis(
                trials, np.where(states[one] > 0, log_standard_normal(self.points) - log_standard_normal(trials), 0)
            )

    def leap(self, count: int) -> None:
        """Try `count` far points for each particle, and move it to any whose density is higher than all of theirs.

        This leaves the posterior, but only for a mode in the prior's far tails, which no other move would reach.
        """
        highest = self.log_posterior.max()
        for _ in range(count if (self.problem.coordinates.states == 0).any() else 0):
            trials = far_points(self.problem, self.points, self.rng)
            log_ratios = self.problem.far_log_ratio(trials)
            higher = log_ratios + log_standard_normal(trials) > highest
            self.points[higher], self.log_ratios[higher] = trials[higher], log_ratios[higher]

    def _metropolis(self, trials: np.ndarray, log_proposal_ratio: np.ndarray) -> np.ndarray:
        """Accept or reject each trial, given ln of its proposal ratio, and return which were accepted."""
        log_ratios = self.problem.log_ratio(trials)
        change = self.power * (log_ratios - self.log_ratios) + log_proposal_ratio
        change += log_standard_normal(trials) - log_standard_normal(self.points)
        accepted = change > -self.rng.standard_exponential(len(trials))
        self.points[accepted], self.log_ratios[accepted] = trials[accepted], log_ratios[accepted]
        return accepted


def temper_particles(
    problem: Problem, points: np.ndarray, log_ratios: np.ndarray, count: int, rng: np.random.Generator
) -> Particles:
    """Return `count` particles of the posterior.

    They start from (n, dim) standard normal `points` with their (n,) `log_ratios`, of which some must be finite.
    """
    particles, mix = Particles(problem, points, log_ratios, rng, power=0.0), False
    for power, weights in rising_powers(lambda: particles.log_ratios, _KEPT):
        counts = _RENEWED * effective_size(weights) * weights  # the others are copies, and tell a fit nothing new
        proposal = fit_blend(particles.points, counts, problem.coordinates.states, problem.coordinates.order, rng, mix)
        rows = resampled(weights, count, rng)
        particles.points, particles.log_ratios = particles.points[rows], particles.log_ratios[rows]
        particles.power = power
        undone = max(1 - particles.renew(proposal) / _RENEWED, 0.0)
        particles.move_locally(1 + int(_SWEEPS * problem.dim * undone**2))
        mix = undone > 0 or len(proposal.shares) > 1
    return particles
