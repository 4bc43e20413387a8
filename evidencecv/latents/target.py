"""The outer latents as a target for the search, where each value is an unbiased estimate of an inner integral.

The integrals are sent as tasks to the whole model's runner, so they use the run's workers, checkpoint and limits.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, cast

import numpy as np

from evidencecv.density.budget import Budget
from evidencecv.density.compiled import BatchedModel, CompiledModel, Task
from evidencecv.density.effort import LEAST_EFFORT_COST
from evidencecv.density.evaluator import Evaluator, Runner
from evidencecv.density.target import Target, Undefined
from evidencecv.execution.threads import serial_blas, threaded_map
from evidencecv.latents.marginal import Marginal, method_of
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import Estimates
from evidencecv.latents.outer import Outer
from evidencecv.latents.plan import Plan
from evidencecv.latents.splits import Split

_MOST_IN_A_TASK = 32  # outer points
_TASK_COST = 2**27  # numbers computed in one task, which gives a costly integral fewer points a task
LAPLACE_GRADIENT = 4  # the inner integrals that take about as long as one gradient of Laplace's approximation
_ROUGHNESS = 0.01  # nats: about the error of a coarse grid
_COMPLETED = 16  # outer points at which `zeros` tries the whole model
_FEWEST_TASKS = 4  # a batch is divided into about this many tasks or more, for the cores to share


@dataclass
class OuterBudget(Budget):
    """A budget that counts inner integrals, within the run's budget `whole`.

    It allows as many as `whole` could pay for if each took `most` evaluations of the whole model.
    """

    whole: Budget = field(default_factory=Budget)
    most: int = 1

    @classmethod
    def within(cls, whole: Budget, most: int) -> OuterBudget:
        own = cls(whole.max_evals / most, whole.max_time, whole.watcher, whole=whole, most=most)
        return replace(own, reserved=whole.reserved, evals_limit=whole.evals_limit, started=whole.started)

    @property
    def left(self) -> float:
        left = self.allowed - (self.whole.used + self.whole.held) / self.most
        return left if left == inf else int(left)

    @property
    def of_the_run(self) -> Budget:
        return self.whole

    def spend(self, count: int) -> None:
        self.used += count


@dataclass(frozen=True, eq=False)
class _Points:
    """A task that evaluates a model at some points."""

    points: np.ndarray
    centring: np.ndarray
    gradient: bool

    def key(self) -> bytes:
        return bytes([self.gradient]) + self.centring.tobytes() + self.points.tobytes()

    def __call__(self, model: BatchedModel) -> np.ndarray:
        return model.run_often(self.points, self.centring, self.gradient, 1).ravel()


@dataclass(frozen=True, eq=False)
class _OnMarginal:
    """A task for a `Marginal`, wrapped as a task for the whole model. The output ends with the evaluations it took."""

    plan: Plan
    frozen: bool
    task: Task

    def key(self) -> bytes:
        return self.plan.digest + bytes([self.frozen]) + self.task.key()

    def __call__(self, compiled: CompiledModel) -> np.ndarray:
        marginal = Marginal(compiled, self.plan, self.frozen)
        return np.append(self.task(marginal), marginal.count)


@dataclass(frozen=True, eq=False)
class _OuterRunner:
    """A runner of outer points, which hands them to the whole model's runner and charges its budget."""

    whole: Runner
    plan: Plan
    budget: OuterBudget
    size: int  # the most points in a task
    frozen: bool = False
    local = False  # `whole` already spreads the tasks over the cores

    @property
    def workers(self) -> int:
        return self.whole.workers

    def run(self, points: np.ndarray, centring: np.ndarray, gradient: bool) -> np.ndarray:
        size, started = min(self.size, -(-len(points) // _FEWEST_TASKS)), time.perf_counter()
        pieces = np.split(points, range(size, len(points), size))
        table = np.concatenate(self.perform([_Points(piece, centring, gradient) for piece in pieces]))
        if not gradient and len(points) >= _FEWEST_TASKS:
            self.budget.seconds_each = (time.perf_counter() - started) / len(points)
        return table.reshape(len(points), -1) if gradient else table

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        outputs = self.whole.perform([_OnMarginal(self.plan, self.frozen, task) for task in tasks])
        self.budget.whole.spend(sum(int(output[-1]) for output in outputs))
        return [output[:-1] for output in outputs]


@dataclass(frozen=True)
class OuterTarget(Outer):
    """The target whose inner integrals are unbiased estimates, each from many evaluations of the whole model."""

    @classmethod
    def under(cls, whole: Target, plan: Plan, each: float) -> OuterTarget:
        """Return the outer target of `plan`. `each` is one inner integral's work, in evaluations of the whole model."""
        method, cost = method_of(whole.compiled, plan.method), int(whole.cost * each)
        budget = OuterBudget.within(whole.budget, method.most_evals(plan.rules, plan.modes))
        runner = _OuterRunner(
            whole.evaluator.runner, plan, budget, int(np.clip(_TASK_COST // cost, 1, _MOST_IN_A_TASK))
        )
        centring = np.zeros((2, max(len(method.split.outer), 1)))
        return cls(whole.compiled, Evaluator(runner, budget), centring, max(cost, LEAST_EFFORT_COST))

    @property
    def runner(self) -> _OuterRunner:
        return cast(_OuterRunner, self.evaluator.runner)

    @cached_property
    def method(self) -> Nested:
        return method_of(self.compiled, self.runner.plan.method)

    @property
    def split(self) -> Split:
        return self.method.split

    @property
    def integrated_out(self) -> dict[str, str]:
        words = self.method.words(self.runner.plan.rules)
        return words | dict.fromkeys((site.name for site in self.compiled.survey.discrete), next(iter(words.values())))

    @property
    def differentiable(self) -> bool:
        return self.method.differentiable(self.runner.plan.rules)

    @property
    def evals_per_gradient(self) -> int:
        if self.method.all_grids(self.runner.plan.rules):
            return super().evals_per_gradient
        return LAPLACE_GRADIENT

    @property
    def roughness(self) -> float:
        """Return the nats by which values may disagree with the gradient.

        The gradient is a mean over the inner nodes, and not the derivative of their sum.
        """
        return _ROUGHNESS

    @property
    def hierarchical(self) -> bool:
        return any(site.dependent and site.name not in self.split.sites for site in self.compiled.survey.continuous)

    def prepared(self) -> Target:
        return self

    def smoothed(self) -> Target:
        return replace(self, evaluator=replace(self.evaluator, runner=replace(self.runner, frozen=True)))

    def with_centring(self, centring: np.ndarray) -> Target:
        return replace(self, centring=centring)

    def detached(self) -> Target:
        self._inspection()
        runner = replace(self.runner, whole=self.compiled, budget=OuterBudget())
        return replace(self, evaluator=Evaluator(runner, runner.budget), undefined=Undefined())

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-ratio and its gradient, from the `smoothed` target unless this one is `differentiable`."""
        self.budget.require(len(points) * self.evals_per_gradient)
        self.budget.spend(len(points) * (self.evals_per_gradient - 1))
        table = (self if self.differentiable else self.smoothed())._run(points, gradient=True)
        slopes = table[:, 1:]
        return np.where(table[:, 0] < inf, table[:, 0], -inf), np.where(np.isfinite(slopes), slopes, 0.0)

    def frame(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._part("frame").run(self._embedded(point[None]), self._embedded(self.centring), size=1)[0]
        return table[self.coordinates, 0], table[self.coordinates, 1]

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        program, centring = self._part("convert"), self._embedded(self.centring)
        rows = (program.run(self._embedded(point[None]), centring, size=1)[0] for point in plain_points)
        return np.array([row[self.coordinates] for row in rows])

    def zeros(self, points: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """An inner integral hides the zeros among its nodes, so a few points also get inner latents from the prior."""
        if (log_weights == -inf).any() or not self.affords(_COMPLETED):
            return super().zeros(points, log_weights)
        whole = np.random.default_rng(0).standard_normal((_COMPLETED, self.compiled.dim))
        whole[:, self.split.outer] = (outer := np.resize(points, (_COMPLETED, self.dim)))[:, : len(self.split.outer)]
        marginal = Marginal(self.compiled, self.runner.plan)
        with marginal.given(outer, self.centring) as given:
            dead = given.whole(np.delete(whole, self.split.outer, axis=1)) == -inf
        self.budget.spend_whole(marginal.count)
        return whole[dead], self._embedded(self.centring), float(dead.mean())

    def affords(self, count: int) -> bool:
        return count <= self.runner.budget.whole.left

    def unrounded(self, points: np.ndarray) -> np.ndarray:
        """Return the whole model's log-density at fixed inner latents.

        These values serve to measure rounding noise, which an inner integral's own noise would hide.
        """
        marginal, start, values = Marginal(self.compiled, self.runner.plan), self.runner.plan.start, []
        for point in points:
            with marginal.given(point[None], self.centring) as given:
                terms = given.terms(start[None, :, None])
                values.append(terms[np.isfinite(terms)].sum())
        self.budget.spend_whole(marginal.count)
        return np.array(values)

    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        """Return an entry of `Pointwise.inspect`, at the inner latents that each point's own inner integral drew."""
        marginal, method = Marginal(self.compiled, self.runner.plan), self.method
        inner, states = (
            np.broadcast_to(0.0, (len(points), n)) for n in (method.split.size, method.conditional.num_states)
        )
        if any(self._inspection().needs(key, names)[1:3]):
            distinct, rows = np.unique(points, axis=0, return_inverse=True)
            pieces = np.split(distinct, range(self.runner.size, len(distinct), self.runner.size))
            with serial_blas():  # as in the run, or the last bits could differ
                drawn = Estimates.joined(list(threaded_map(lambda own: marginal.estimates(own, self.centring), pieces)))
            inner, states = drawn.inner[rows.ravel()], drawn.states[rows.ravel()]
        found = self._inspect(key, names, points, inner, states, levels)
        if key == "audit":  # audit the sum of the terms that the inner integrals use
            with marginal.given(points, self.centring) as given:
                found["clamped"] = given.whole(inner, states)
        return found
