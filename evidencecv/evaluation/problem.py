"""`Problem`: a density with its coordinates and its evaluator. It is all that the search and the final draws see."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from evidencecv.errors import ModelError
from evidencecv.evaluation.budget import Budget
from evidencecv.evaluation.density import AS_ZERO, Coordinates, Density
from evidencecv.evaluation.effort import FIRST_DRAWS, power_of_two
from evidencecv.evaluation.evaluator import Evaluator, Job, Runner
from evidencecv.transport.flow import Affine
from evidencecv.transport.normal import log_standard_normal

_STEP = 1e-5  # of a forward difference, in prior standard deviations
_SHELLS = (4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 16.0)  # their bounds, in prior standard deviations
_LABOURING = 10.0  # the factor by which a shell's evaluations may be slower than the first's, if it takes a second
_FIRST_DRAWS_EACH = 256  # draws for each outer latent, before an error bar is trusted

D = TypeVar("D", bound=Density)


@dataclass(frozen=True, eq=False)
class Problem(Generic[D]):
    """A posterior to integrate, over all the latents or over those that are not integrated out. Points are (n, dim)."""

    density: D
    coordinates: Coordinates
    evaluator: Evaluator

    @classmethod
    def of(
        cls, density: D, coordinates: Coordinates, runner: Runner | None = None, budget: Budget | None = None
    ) -> Problem[D]:
        """Return the problem with a new evaluator. By default that works in this thread, and has no limits."""
        evaluator = Evaluator(runner or Runner(), budget or Budget(), density.most_evals, density.batch_size(False))
        return cls(density, coordinates, evaluator)

    @property
    def dim(self) -> int:
        return len(self.coordinates.sites)

    @property
    def searchable(self) -> bool:
        return self.dim > 0 and self.density.searchable

    @property
    def evals_per_gradient(self) -> int:
        return self.density.gradient_evals or 1 + self.dim

    @property
    def first_draws(self) -> int:
        """The fewest draws from which an error bar is trusted.

        The number grows with outer latents, because each may be a scale with a long tail towards zero. Too few draws
        would miss that tail, and their scatter would not show it.
        """
        for_the_tails = _FIRST_DRAWS_EACH * self.dim * self.coordinates.outer
        usual = FIRST_DRAWS.at(self.density.cost) if self.dim else 128
        return power_of_two(np.clip(for_the_tails, usual, FIRST_DRAWS.most))

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return the (n,) log-ratios, with -inf where the likelihood is undefined. The evaluator notes those points."""
        return self.defined(self.raw(points), points)

    def raw(self, points: np.ndarray) -> np.ndarray:
        """Return the log-ratios with any NaN or +inf left in place, and not noted."""
        return self.evaluator.evaluate(self.density, points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the unnormalised log posterior, whose exponential integrates to Z."""
        return self.log_ratio(points) + log_standard_normal(points)

    def far_log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return `log_ratio` at points far in the prior's tails, or -inf beyond where the model can be evaluated.

        Out there a callback may raise an error, and a solver may all but hang. So an opaque density is taken outwards
        in shells, for as long as it copes.
        """
        if not self.density.opaque:
            return _finite(self.raw(points))
        values, seconds, budget = np.full(len(points), -np.inf), [], self.evaluator.budget
        shells = np.digitize(np.abs(points).max(axis=1), _SHELLS)
        with suppress(ModelError):
            for shell in np.unique(shells):
                rows, started = np.flatnonzero(shells == shell), budget.seconds
                values[rows] = self.raw(points[rows])
                seconds.append((budget.seconds - started) / len(rows))
                if seconds[-1] > _LABOURING * seconds[0] and seconds[-1] * len(rows) > 1:
                    break
        return _finite(values)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) log-ratios and their (n, dim) gradients, by finite differences where the density has none."""
        if not self.density.gradient_evals:
            values = self.log_ratio(points)
            return values, self._differences(points, values)
        table = self.evaluator.evaluate(self.density, points, gradient=True)
        values, slopes = _finite(table[:, 0]), table[:, 1:]
        broken = ~np.isfinite(slopes).all(axis=1)
        slopes[broken] = 0.0
        # A finite value can have a NaN gradient, from the unused branch of a `where`.
        mendable = broken & (values > -np.inf) & (np.abs(points).max(axis=1, initial=0) < 8)
        if mendable.any() and not self.density.roughness:
            slopes[mendable] = self._differences(points[mendable], values[mendable])
        return values, slopes

    def perform(self, jobs: Sequence[Job], evals: int) -> list[np.ndarray]:
        """Return the outputs of jobs that take `evals` evaluations in all."""
        return self.evaluator.perform(self.density, jobs, evals)

    def defined(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the `values` at `points` with -inf for each NaN or +inf, and note those in the evaluator."""
        failed, evaluator = ~(values < np.inf), self.evaluator
        if failed.any():
            with evaluator.lock:
                evaluator.num_undefined += int(failed.sum())
                example = partial(self.density.describe, points[failed.argmax()])
                evaluator.undefined_example = evaluator.undefined_example or example
        return _finite(values)

    def prepared(self) -> Problem[D]:
        return replace(self, density=self.density.prepared(self.evaluator))

    def smoothed(self) -> Problem[D]:
        return replace(self, density=self.density.smoothed())

    def recentred(self, gaussian: Affine) -> tuple[Problem[D], np.ndarray] | None:
        """Return what `Density.recentred` does, as a problem that shares this one's evaluator."""
        moved = self.density.recentred(gaussian, self.gradient)
        return moved and (replace(self, density=moved[0]), moved[1])

    def _differences(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        shifted = self.log_ratio((points[:, None] + _STEP * np.eye(self.dim)).reshape(-1, self.dim))
        with np.errstate(invalid="ignore"):
            slopes = (shifted.reshape(points.shape) - values[:, None]) / _STEP
        return np.where(np.isfinite(slopes), slopes, 0.0)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where((values >= AS_ZERO) & (values < np.inf), values, -np.inf)
