"""`Estimated`: the density of the outer latents, where each value is an unbiased estimate of an inner integral."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.recentring import centring_for
from evidencecv.evaluation.density import Gradient
from evidencecv.evaluation.effort import LEAST_EFFORT_COST
from evidencecv.evaluation.evaluator import Evaluator
from evidencecv.execution.threads import serial_blas, threaded_map
from evidencecv.latents.marginal import Marginal, method_of
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import Estimates
from evidencecv.latents.outer import Outer
from evidencecv.latents.plan import Plan
from evidencecv.latents.splits import Split
from evidencecv.transport.flow import Affine

_MOST_IN_A_TASK = 32  # outer points
_TASK_COST = 2**27  # numbers computed in one task, which gives a costly integral fewer points a task
_FEWEST_TASKS = 4  # a request is divided into about this many tasks or more, for the cores to share
_LAPLACE_GRADIENT = 4  # the inner integrals that take about as long as one gradient of Laplace's approximation
_ROUGHNESS = 0.01  # nats: about the error of a coarse grid
_COMPLETED = 16  # outer points at which `zeros` tries the whole model


@dataclass(frozen=True, eq=False)
class Estimated(Outer):
    """The inner integrals of one plan, each from many evaluations of the whole model."""

    plan: Plan
    work: int = 1  # the numbers that one integral is predicted to compute
    frozen: bool = False  # see `Marginal`

    @classmethod
    def of(cls, compiled: CompiledModel, plan: Plan) -> Estimated:
        count = len(method_of(compiled, plan.method).split.outer)
        return cls(compiled, np.zeros((2, max(count, 1))), plan)

    def marginal(self, frozen: bool = False) -> Marginal:
        """Return a new `Marginal`, whose `count` is that of its own evaluations."""
        return Marginal(self.method, self.plan, self.centring, frozen)

    def evaluate(self, points: np.ndarray, gradient: bool, width: int = 0) -> tuple[np.ndarray, int]:
        """Unless it is `differentiable`, the values that come with a gradient are those of the `smoothed` density."""
        marginal = self.marginal(self.frozen or (gradient and not self.differentiable))
        return marginal.log_ratios(points, gradient), marginal.count

    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        """Return an entry of `Pointwise.inspect`, at the inner latents that each point's own inner integral drew."""
        marginal = self.marginal()
        inner = np.broadcast_to(0.0, (len(points), self.split.size))
        states = np.broadcast_to(0.0, (len(points), self.method.conditional.num_states))
        if any(self.inspection.needs(key, names)[1:3]):
            distinct, rows = np.unique(points, axis=0, return_inverse=True)
            pieces = np.array_split(distinct, self.num_tasks(len(distinct)))
            with serial_blas():  # as in the run, or the last bits could differ
                drawn = Estimates.joined(list(threaded_map(marginal.estimates, pieces)))
            inner, states = drawn.inner[rows.ravel()], drawn.states[rows.ravel()]
        found = self._inspect(key, names, points, inner, states, levels)
        if key == "audit":  # audit the sum of the terms that the inner integrals use
            with marginal.given(points) as given:
                found["clamped"] = given.whole(inner, states)
        return found

    @property
    def method(self) -> Nested:
        return method_of(self.compiled, self.plan.method)

    @property
    def split(self) -> Split:
        return self.method.split

    @property
    def integrated_out(self) -> dict[str, str]:
        words = self.method.words(self.plan.rules)
        return words | dict.fromkeys((site.name for site in self.compiled.survey.discrete), next(iter(words.values())))

    def key(self) -> bytes:
        return self.plan.digest + bytes([self.frozen]) + self.centring.tobytes()

    @property
    def cost(self) -> int:
        return max(self.work, LEAST_EFFORT_COST)

    @property
    def most_evals(self) -> int:
        return self.method.most_evals(self.plan.rules, self.plan.modes)

    def num_tasks(self, count: int) -> int:
        size = int(np.clip(_TASK_COST // self.work, 1, _MOST_IN_A_TASK))
        return max(min(count, _FEWEST_TASKS), -(-count // size))

    @property
    def differentiable(self) -> bool:
        return self.method.differentiable(self.plan.rules)

    @property
    def gradient_evals(self) -> int:
        if not self.method.all_grids(self.plan.rules):
            return _LAPLACE_GRADIENT
        return 1 if self.differentiable else 1 + len(self.places)

    @property
    def roughness(self) -> float:
        """The gradient is a mean over the inner nodes, and not the derivative of their sum."""
        return _ROUGHNESS

    def smoothed(self) -> Self:
        return replace(self, frozen=True)

    def unrounded(self, points: np.ndarray, evaluator: Evaluator) -> np.ndarray:
        """Return the whole model's log-density at fixed inner latents, since an integral's noise would hide its own."""
        marginal, values = self.marginal(), []
        for point in points:
            with marginal.given(point[None]) as given:
                terms = given.terms(self.plan.start[None, :, None])
                values.append(terms[np.isfinite(terms)].sum())
        evaluator.budget.spend(marginal.count)
        return np.array(values)

    def zeros(self, points: np.ndarray, log_weights: np.ndarray, evaluator: Evaluator) -> tuple[np.ndarray, float]:
        """An inner integral hides the zeros among its nodes, so a few points also get inner latents from the prior."""
        if (log_weights == -np.inf).any() or not evaluator.affords(_COMPLETED):
            return super().zeros(points, log_weights, evaluator)
        outer, marginal = np.resize(points, (_COMPLETED, points.shape[1])), self.marginal()
        whole = np.random.default_rng(0).standard_normal((_COMPLETED, self.compiled.dim))
        whole[:, self.split.outer] = outer[:, : len(self.split.outer)]
        with marginal.given(outer) as given:
            dead = given.whole(np.delete(whole, self.split.outer, axis=1)) == -np.inf
        evaluator.budget.spend(marginal.count)
        return whole[dead], float(dead.mean())

    @property
    def hierarchical(self) -> bool:
        return any(site.dependent and site.name not in self.split.sites for site in self.compiled.survey.continuous)

    def recentred(self, gaussian: Affine, gradient: Gradient) -> tuple[Self, np.ndarray] | None:
        frame = self._on_the_whole("frame", gaussian.mean)
        return self._moved(*centring_for(gaussian, self.centring, frame, np.arange(len(frame))))

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        return np.array([self._on_the_whole("convert", point) for point in plain_points])

    def _on_the_whole(self, name: str, point: np.ndarray) -> np.ndarray:
        """Return the outer latents' rows of the `Pointwise` method `name`, at one outer point."""
        return self._part(name).run(self.embedded(point[None]), self.embedded(self.centring), size=1)[0, self.places]
