"""Replicates: populations that follow frozen levels, so that each is an unbiased estimate of Z (Salomone et al. 2018).

They need no map at all. One takes about 100,000 evaluations, so they are the last resort.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from evidencecv.evaluation.problem import Problem
from evidencecv.search.pilots import Pilot
from evidencecv.search.population import Contour, copied, move, places_of, points_at
from evidencecv.transport.normal import log_standard_normal


@dataclass(frozen=True, eq=False)
class _Replicate:
    """A job that runs one population of `width` particles through the frozen `levels`.

    Its output is its ln Z, and then the log posterior and the point of one particle that is drawn by its weight.
    """

    levels: tuple[Contour, ...]
    bounded: np.ndarray
    width: int
    seed: np.ndarray
    gradient = False

    def key(self) -> bytes:
        parts = (np.r_[level.floor, level.moves, level.pool.ravel()].tobytes() for level in self.levels)
        return hashlib.sha256(b"".join(parts)).digest() + b"%d" % self.width + self.seed.tobytes()

    def __call__(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        def log_ratio(points: np.ndarray) -> np.ndarray:
            values = evaluate(points) if len(points) else np.empty(0)
            return np.where(values < np.inf, values, -np.inf)

        rng, bounded = np.random.default_rng(self.seed.view(np.uint64)), self.bounded
        points = rng.standard_normal((self.width, len(bounded)))
        places, log_ratios, log_mass, retired = places_of(points, bounded), log_ratio(points), -np.log(self.width), []
        for level in self.levels:
            if not (alive := log_ratios > level.floor).any():
                break
            retired.append((places[~alive], log_ratios[~alive], log_ratios[~alive] + log_mass))
            copies, log_mass = copied(alive, self.width, rng), log_mass + np.log(alive.mean())
            places, log_ratios = places[copies], log_ratios[copies]
            for _ in range(level.moves):
                places, log_ratios, _ = move(log_ratio, bounded, places, log_ratios, level.floor, level.pool, rng)
        retired.append((places, log_ratios, log_ratios + log_mass))
        places, log_ratios, log_weights = map(np.concatenate, zip(*retired, strict=True))
        row = np.argmax(log_weights + rng.gumbel(size=len(places)))
        point = points_at(places[[row]], bounded)
        return np.r_[logsumexp(log_weights), log_ratios[row] + log_standard_normal(point), point[0]]


@dataclass(frozen=True, eq=False)
class Replicates:
    """An integrand whose every draw is a population of `size` particles. Its cube's one coordinate only seeds it."""

    problem: Problem
    levels: tuple[Contour, ...]
    size: int
    dim = 1
    first_draws = 32  # the fewest replicates from which an error bar is trusted

    @property
    def evals_per_draw(self) -> int:
        """An upper bound: a move that the prior rejects is counted, though it is not evaluated."""
        return self.size * (1 + sum(level.moves for level in self.levels))

    @property
    def chunk(self) -> int:
        return self.problem.evaluator.chunk(1, self.first_draws, self.evals_per_draw)

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_weights, _, points = self._run(cube[:, 0])
        return log_weights, points

    def pilot(self, count: int, rng: np.random.Generator) -> Pilot:
        return Pilot.of_weights(*self._run(rng.random(count)))

    def _run(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        jobs = [
            _Replicate(self.levels, self.problem.coordinates.bounded, self.size, np.array([seed])) for seed in seeds
        ]
        table = np.array(self.problem.perform(jobs, len(seeds) * self.evals_per_draw))
        return table[:, 0], table[:, 1], table[:, 2:]
