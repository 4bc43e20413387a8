"""Annealed importance sampling (Neal 2001), for a posterior that no map fits.

The schedule is frozen, so each chain's weight is an unbiased estimate of Z. Each batch of chains is one job: a worker
runs it from end to end, and a checkpoint records only where the chains ended.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.search.hamiltonian import Schedule, Walkers
from evidencecv.search.pilots import Pilot
from evidencecv.transport.gaussians import Mixture

_TOGETHER = 64  # chains in one job
_MOST_JOBS = 16  # jobs between two readings of the clock


@dataclass(frozen=True, eq=False)
class _Batch:
    """A job that runs one chain for each of the `seeds`: forwards from the Gaussians, or backwards from `starts`.

    Its output is a flattened table with a row for each chain: the log-weight, the final log posterior and the final
    point.
    """

    gaussians: Mixture
    schedule: Schedule
    digest: bytes  # a hash of `gaussians` and `schedule`
    seeds: np.ndarray
    starts: np.ndarray | None
    width = _TOGETHER

    @property
    def gradient(self) -> bool:
        return self.schedule.hamiltonian

    def key(self) -> bytes:
        return self.digest + self.seeds.tobytes() + (b"" if self.starts is None else self.starts.tobytes())

    def __call__(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        schedule = self.schedule

        def log_ratio(points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            table = evaluate(points)
            return (table[:, 0], table[:, 1:]) if self.gradient else (table, None)

        rng = np.random.default_rng(self.seeds.view(np.uint64))
        moves = list(zip(schedule.powers, schedule.steps, schedule.leaps, strict=True))
        rises, log_weights = np.diff(schedule.powers, prepend=0), np.zeros(len(self.seeds))
        if self.starts is None:
            walkers = Walkers.drawn(self.gaussians, log_ratio, rng, len(self.seeds))
            for rise, move in zip(rises, moves, strict=True):
                log_weights += rise * walkers.excess
                walkers.move(*move)
        else:
            walkers = Walkers.placed(self.gaussians, log_ratio, rng, self.starts)
            for rise, move in zip(rises[::-1], moves[::-1], strict=True):
                walkers.move(*move)
                log_weights += rise * walkers.excess
        return np.column_stack([log_weights, walkers.log_posterior, walkers.points]).ravel()


@dataclass(frozen=True, eq=False)
class Chains:
    """An integrand whose every draw is one annealed chain. Its cube has one coordinate, which only seeds the chain."""

    problem: Problem
    gaussians: Mixture
    schedule: Schedule
    dim = 1
    first_draws = 512  # the fewest chains from which an error bar is trusted

    @property
    def evals_per_draw(self) -> int:
        return self.schedule.evals

    @property
    def chunk(self) -> int:
        return self.problem.evaluator.chunk(2 * _TOGETHER, _MOST_JOBS * _TOGETHER, self.evals_per_draw)

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_weights, _, points = self._run(cube[:, 0], None)
        return log_weights, points

    def pilot(self, count: int, rng: np.random.Generator) -> Pilot:
        """Return a pilot of `count` chains, or of the first few of them if a limit leaves no room for all."""
        evals = self.problem.evaluator.allowed(count * self.evals_per_draw, least=_TOGETHER * self.evals_per_draw)
        return Pilot.of_weights(*self._run(rng.random(count)[: evals // self.evals_per_draw], None))

    def backwards(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the log-weight of a chain that ends at each of `points`, found by running it in reverse."""
        return self._run(rng.random(len(points)), points)[0]

    @cached_property
    def _digest(self) -> bytes:
        gaussians, schedule = self.gaussians, self.schedule
        arrays = gaussians.shares, gaussians.means, gaussians.factors, schedule.powers, schedule.steps
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()

    def _run(self, seeds: np.ndarray, starts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        batch = partial(_Batch, self.gaussians, self.schedule, self._digest)
        pieces = [slice(first, first + _TOGETHER) for first in range(0, len(seeds), _TOGETHER)]
        jobs = [batch(seeds[own].copy(), None if starts is None else starts[own]) for own in pieces]
        table = np.concatenate(self.problem.perform(jobs, len(seeds) * self.evals_per_draw)).reshape(len(seeds), -1)
        return self.problem.defined(table[:, 0], table[:, 2:]), table[:, 1], table[:, 2:]
