"""Tempered sequential Monte Carlo: particles led from the prior to the posterior.

The moves call the compiled gradient, on any executor. BlackJAX's HMC would be compiled around each model again, which
takes longer than the moves do (`python -m benchmarks.libraries`).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.density.target import Target
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import covariance_axes
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import largest_power, normalised, resampled

_KEPT = 0.6  # of the effective sample size, at each rise of the power
_REMEMBERED = 0.6  # the rank correlation of the ratios before and after moving
_MOST_STEPS = 400


@dataclass
class Particles:
    """Draws of prior x ratio^power, and the moves that leave that distribution alone."""

    target: Target
    rng: np.random.Generator
    points: np.ndarray
    ratios: np.ndarray
    power: float = 0.0
    jump: float = 1.0  # typical sizes of the two kinds of move, adapted between moves
    step: float = 0.5

    def resample(self, weights: np.ndarray) -> None:
        chosen = resampled(weights, len(weights), self.rng)
        self.points, self.ratios = self.points[chosen], self.ratios[chosen]

    def move(self, least: int, most: int) -> None:
        """Rounds of moves, until the particles have mostly forgotten how high they stood."""
        before, (jumps, leaps) = self._ranks(), _round_of_moves(self.target)
        for done in range(1, most + 1):
            self.differential(jumps)
            if leaps:
                self.hamiltonian(leaps)
            if done >= least and np.mean(before * self._ranks()) < _REMEMBERED / least:
                break

    def _ranks(self) -> np.ndarray:
        """Of the ratios, with mean 0 and, if there are no ties, variance 1."""
        ordered = np.sort(self.ratios)
        middle = np.searchsorted(ordered, self.ratios, "left") + np.searchsorted(ordered, self.ratios, "right")
        return np.sqrt(3) * (middle / len(ordered) - 1)

    def scatter(self, times: int) -> None:
        """Random steps of all sizes, which need no spread among the particles to begin with."""
        for _ in range(times):
            sizes = 10 ** self.rng.uniform(-2.5, 0, (len(self.points), 1))
            trial = self.points + sizes * self.rng.standard_normal(self.points.shape)
            self._accept(trial, self.target.log_ratio(trial), 0.0)

    def differential(self, times: int) -> None:
        """Step along the difference of two other particles: it has the shape of a mode, or leads to another."""
        count, dim = self.points.shape
        for _ in range(times):
            first, second = self.rng.integers(count, size=(2, count))
            sizes = self.jump * np.exp(self.rng.standard_normal(count)) / np.sqrt(dim)
            leaps = self.rng.random(count) < 0.15
            steps = np.where(leaps, 1.0, sizes)[:, None] * (self.points[first] - self.points[second])
            steps += 0.05 * sizes[:, None] * self.points.std(axis=0) * self.rng.standard_normal((count, dim))
            trial = self.points + steps
            accepted = self._accept(trial, self.target.log_ratio(trial), 0.0)
            self.jump = min(2.0, self.jump * np.exp(2 * (accepted[~leaps].mean() - 0.3)))

    def hamiltonian(self, leaps: int, others: np.ndarray | None = None) -> None:
        """Hamiltonian Monte Carlo, scaled by the particles' gradients, which see inside each mode, or by `others`."""
        count, dim = self.points.shape
        forces = np.clip(self.power * self.target.gradient(self.points)[1] - self.points, -1e100, 1e100)
        axes = _axes(self.points, forces) if others is None else covariance_axes(others) * min(1.0, 2 / dim**0.25)
        steps = (self.step * np.exp(0.6 * self.rng.standard_normal(count)))[:, None]
        momenta = self.rng.standard_normal((count, dim))
        trial, energy = self.points.copy(), log_reference(momenta)
        with np.errstate(all="ignore"):
            for _ in range(leaps):
                momenta += 0.5 * steps * (forces @ axes)
                trial = np.clip(np.nan_to_num(trial + steps * (momenta @ axes.T)), -1e6, 1e6)
                ratios, slopes = self.target.gradient(trial)
                forces = self.power * slopes - trial
                momenta += 0.5 * steps * (forces @ axes)
            accepted = self._accept(trial, ratios, log_reference(momenta) - energy)
        self.step = min(1.0, self.step * np.exp(2 * (accepted.mean() - 0.65)))

    def _accept(self, trial: np.ndarray, ratios: np.ndarray, extra: np.ndarray | float) -> np.ndarray:
        change = self.power * (ratios - self.ratios) + log_reference(trial) - log_reference(self.points) + extra
        accepted = change > -self.rng.standard_exponential(len(trial))
        self.points[accepted], self.ratios[accepted] = trial[accepted], ratios[accepted]
        return accepted

    def witness(self) -> Witness:
        return Witness(self.points.copy(), self.ratios + log_reference(self.points))


def _axes(points: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """A square root of the matrix M with M F M = C, for the covariances F of the forces and C of the points."""
    count, dim = points.shape
    scales = points.std(axis=0) + 1e-12
    centred, forces = (points - points.mean(axis=0)) / scales, forces * scales
    sizes = np.linalg.norm(forces, axis=1)
    forces = forces * np.minimum(1, np.quantile(sizes, 0.9) / (sizes + 1e-300))[:, None]
    blend = min(1.0, (dim / count) ** 2 * 10 + 1e-9)
    covariance, pull = (rows.T @ rows / count for rows in (centred, forces))
    covariance, pull = ((1 - blend) * m + blend * np.diag(np.diag(m) + 1e-9) for m in (covariance, pull))
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(dim))
    values, vectors = np.linalg.eigh(root.T @ pull @ root)
    return scales[:, None] * root @ vectors * np.maximum(values, 1.0) ** -0.25


def _round_of_moves(target: Target) -> tuple[int, int]:
    """Differential jumps, and leaps of one Hamiltonian trajectory."""
    if target.differentiable and target.dim > 2:
        return 3, int(np.clip(3 * target.dim**0.4, 5, 16))
    return int(np.clip(4 * target.dim, 8, 60)), 0


def predicted_evals(target: Target, count: int) -> float:
    """Of `temper`. Its rounds of moves grow with the square root of the dimension."""
    return count * sum(_round_of_moves(target)) * (4 + 4 * np.sqrt(target.dim))


def temper(target: Target, start: np.ndarray, ratios: np.ndarray, count: int, rng: np.random.Generator) -> Particles:
    """Lead `count` particles to the posterior, from prior draws `start` of which some have a positive likelihood."""
    alive = np.flatnonzero(ratios > -np.inf)
    chosen = np.resize(alive, count)
    particles = Particles(target, rng, start[chosen], ratios[chosen], power=1e-300)
    if len(alive) < count / 2:
        particles.scatter(20)
        particles.differential(int(5 * np.log(count / len(alive)) * np.sqrt(target.dim)))
    patience = int(np.clip(2e7 / (count * target.cost), 1, 6))
    for _ in range(_MOST_STEPS):
        rest = 1 - particles.power
        rise = largest_power(particles.ratios, _KEPT * count, rest)
        particles.resample(normalised(rise * (particles.ratios - particles.ratios.max())))
        particles.power = 1.0 if rise == rest else particles.power + rise
        particles.move(*((3, 4 * patience) if rise == rest else (1, patience)))
        if rise == rest:
            break
    return particles
