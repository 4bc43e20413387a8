"""What every `Density` of a NumPyro model has in common, whether or not some of its latents are integrated out."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from evidencecv.density.compiled import CompiledModel, Restart
from evidencecv.density.entries import Traced
from evidencecv.density.faults import explain_zero_likelihood
from evidencecv.density.programs import Program
from evidencecv.errors import ModelError
from evidencecv.evaluation.budget import Budget
from evidencecv.evaluation.density import Coordinates, Density, described
from evidencecv.evaluation.evaluator import Evaluator, Runner
from evidencecv.evaluation.problem import Problem


@dataclass(frozen=True, eq=False)
class ModelDensity(Density):
    """The density of some or all of a model's coordinates, under one centring.

    A worker is sent it without `compiled`, and puts its own in that place.
    """

    compiled: CompiledModel
    centring: np.ndarray  # (2, dim), as in `density.recentring`

    @property
    @abstractmethod
    def places(self) -> np.ndarray:
        """The position of each of its coordinates among those of the whole model."""

    @property
    @abstractmethod
    def inspection(self) -> Traced:
        """The trace that `inspect` takes its programs from. Once it has been made, the model never runs again."""

    @abstractmethod
    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        """Return the entry `key` of `Pointwise.inspect` at the points, stacked. The other arguments are as below."""

    def complete(self, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> dict[str, np.ndarray]:
        """Return the latent and deterministic sites at the points, stacked; or only those in `names`."""
        return self.inspect("values", points, levels, names)

    def describe(self, point: np.ndarray) -> str:
        values = self.complete(point[None], np.full(1, 0.5))
        return described({name: own for name, own in values.items() if name in self.compiled.survey.sites})

    @property
    def integrated_out(self) -> dict[str, str]:
        """The sites that are integrated out, each with the name of its method."""
        return {}

    @property
    def coordinates(self) -> Coordinates:
        def each(describe: Any) -> np.ndarray:
            return self.compiled.per_coordinate(describe)[self.places]

        return Coordinates(
            sites=each(lambda site: [site.name] * site.size),
            labels=each(lambda site: [site.name + f"[{index}]" * (site.size > 1) for index in range(site.size)]),
            bounded=each(lambda site: site.bounded * site.steps).astype(bool),
            states=each(lambda site: [site.states] * site.size).astype(int),
            seeded=each(lambda site: [site.seeded] * site.size).astype(bool),
            order=np.argsort(each(lambda site: [site.size] * site.size), kind="stable"),  # the smallest sites first
        )

    def problem(self, runner: Runner | None = None, budget: Budget | None = None) -> Problem[Self]:
        return Problem.of(self, self.coordinates, runner, budget)

    @property
    def opaque(self) -> bool:
        return self.compiled.program.opaque

    @property
    def calls_python(self) -> bool:
        return self.compiled.program.calls_python

    @property
    def searchable(self) -> bool:
        return not self.compiled.pointwise.exact

    @property
    def is_recentred(self) -> bool:
        return bool(self.centring.any())

    def checks(self) -> list[Program]:
        """Return the programs of the check against NumPyro, or none if tracing fails: the check will report that."""
        with suppress(ModelError):
            return [self.inspection.program("audit"), self.compiled.reference]
        return []

    def prepare_checks(self) -> None:
        """Start compiling the checks in the background, one after another, once the log-ratio has compiled."""
        for before, program in pairwise([self.compiled.program, *self.checks()]):
            program.compile_aside(False, 1, after=before)

    def zero_likelihood(self, tried: int) -> ModelError:
        return explain_zero_likelihood(self.compiled, tried)

    def zeros(self, points: np.ndarray, log_weights: np.ndarray, evaluator: Evaluator) -> tuple[np.ndarray, float]:
        """Return the draws of zero weight as points of the whole model, and their share."""
        dead = log_weights == -np.inf
        return self.embedded(points[dead]), float(dead.mean())

    def embedded(self, rows: np.ndarray) -> np.ndarray:
        """Return rows of its coordinates as rows of the whole model's, with zeros for the others."""
        whole = np.zeros((len(rows), self.compiled.dim))
        whole[:, self.places] = rows
        return whole

    def _moved(self, centring: np.ndarray, start: np.ndarray) -> tuple[Self, np.ndarray] | None:
        """Return the result of `recentred` for a new centring, which is None if that is the present or plain one."""
        if np.array_equal(centring, self.centring) or not centring.any():
            return None
        return replace(self, centring=centring), start


def restart(problem: Problem[ModelDensity], **changes: Any) -> Restart | None:
    """Return a restart with the `changes` of `CompiledModel.amended`, or None if it or the budget refuses them."""
    amended = problem.density.compiled.amended(**changes) if problem.evaluator.budget.can_restart else None
    return Restart(amended) if amended else None
