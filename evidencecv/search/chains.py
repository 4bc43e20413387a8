"""Annealed importance sampling (Neal 2001) with a frozen schedule: each chain's weight is an unbiased estimate of Z.

Batches of chains are tasks, so a worker runs them from end to end, and a checkpoint records only where they ended.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evidencecv.density.compiled import Evaluator
from evidencecv.density.effort import power_of_two
from evidencecv.density.target import Target
from evidencecv.search.integrand import TIME_CHECKS
from evidencecv.search.pilots import Pilot
from evidencecv.search.schedule import Schedule
from evidencecv.search.walkers import Walkers
from evidencecv.transport.gaussians import Mixture

_TOGETHER = 64  # chains in a task
_MOST_TASKS = 16  # at a time


@dataclass(frozen=True, eq=False)
class _Way:
    """All that a chain needs beside the model."""

    gaussians: Mixture
    schedule: Schedule
    centring: np.ndarray

    @cached_property
    def digest(self) -> bytes:
        gaussians, schedule = self.gaussians, self.schedule
        arrays = gaussians.shares, gaussians.means, gaussians.factors, schedule.powers, schedule.steps, self.centring
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


@dataclass(frozen=True, eq=False)
class _Batch:
    """A chain for each of the `seeds`: from the Gaussians, or back to them from `starts`.

    Its output has a row for each: the log-weight, and the log posterior and the point at the end.
    """

    way: _Way
    seeds: np.ndarray
    starts: np.ndarray | None

    def key(self) -> bytes:
        return self.way.digest + self.seeds.tobytes() + (b"" if self.starts is None else self.starts.tobytes())

    def __call__(self, model: Evaluator) -> np.ndarray:
        way, schedule = self.way, self.way.schedule

        def log_ratio(points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            table = model.run_often(points, way.centring, schedule.hamiltonian, _TOGETHER)
            return (table[:, 0], table[:, 1:]) if schedule.hamiltonian else (table, None)

        rng = np.random.default_rng(self.seeds.view(np.uint64))
        moves = list(zip(schedule.powers, schedule.steps, schedule.leaps, strict=True))
        rises, log_weights = np.diff(schedule.powers, prepend=0), np.zeros(len(self.seeds))
        if self.starts is None:
            walkers = Walkers.drawn(way.gaussians, log_ratio, rng, len(self.seeds))
            for rise, move in zip(rises, moves, strict=True):
                log_weights += rise * walkers.excess
                walkers.move(*move)
        else:
            walkers = Walkers.placed(way.gaussians, log_ratio, rng, self.starts)
            for rise, move in zip(rises[::-1], moves[::-1], strict=True):
                walkers.move(*move)
                log_weights += rise * walkers.excess
        return np.column_stack([log_weights, walkers.log_posterior, walkers.points]).ravel()


@dataclass(frozen=True, eq=False)
class Chains:
    """The integrand of annealing. Its cube has one coordinate, which only seeds a chain."""

    target: Target
    gaussians: Mixture
    schedule: Schedule
    dim, first_draws = 1, 512

    @property
    def evals_per_draw(self) -> int:
        return self.schedule.evals

    @property
    def chunk(self) -> int:
        in_time = self.target.budget.in_time / (TIME_CHECKS * self.evals_per_draw)
        return power_of_two(np.clip(in_time, 2 * _TOGETHER, _MOST_TASKS * _TOGETHER))

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_weights, _, points = self._run(cube[:, 0], None)
        return log_weights, points

    def pilot(self, count: int, rng: np.random.Generator) -> Pilot:
        log_weights, log_posterior, points = self._run(rng.random(count), None)
        alive = log_weights > -np.inf
        log_sampler = np.subtract(log_posterior, log_weights, out=np.zeros(count), where=alive)
        return Pilot(points, np.where(alive, log_posterior, -np.inf), log_sampler, log_sampler)

    def backwards(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The log-weight of a chain that ends at each of `points`, found by running it in reverse."""
        return self._run(rng.random(len(points)), points)[0]

    @cached_property
    def _way(self) -> _Way:
        return _Way(self.gaussians, self.schedule, self.target.centring)

    def _run(self, seeds: np.ndarray, starts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pieces = [slice(first, first + _TOGETHER) for first in range(0, len(seeds), _TOGETHER)]
        tasks = [_Batch(self._way, seeds[own].copy(), None if starts is None else starts[own]) for own in pieces]
        budget, evals = self.target.budget, len(seeds) * self.evals_per_draw
        before = budget.seconds
        table = np.concatenate(self.target.perform(tasks, evals)).reshape(len(seeds), -1)
        budget.seconds_each = (budget.seconds - before) / evals  # gradients and moves take longer than values
        return self.target.defined(table[:, 0], table[:, 2:]), table[:, 1], table[:, 2:]
