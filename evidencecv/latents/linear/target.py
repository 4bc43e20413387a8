"""The latents that an exact integral leaves, as a target for the search. One integral counts as one evaluation."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from evidencecv.density.budget import Budget
from evidencecv.density.compiled import CompiledModel, Task
from evidencecv.density.effort import power_of_two
from evidencecv.density.evaluator import Evaluator, Runner
from evidencecv.density.target import Target, Undefined
from evidencecv.latents.incidence import FEWEST_PROBED
from evidencecv.latents.linear.integral import Linear, linear_of
from evidencecv.latents.outer import Outer
from evidencecv.latents.splits import SURELY_EFFECTS, Split
from evidencecv.transport.normal import log_standard_normal

_MOST_TASKS = 16  # the most tasks that a request is divided into, for workers to share
_TASK_COST = 2**22  # numbers computed; about the least work that is worth a task of its own
_MOST_GAP = 1e-6  # nats by which the integral may differ from the model's own log-density, on average
_DIGITS = 1e-11  # the share of the log-density that is first taken off each gap, as rounding


@dataclass(frozen=True, eq=False)
class _Batch:
    """A task that evaluates a `Linear` at some points."""

    points: np.ndarray
    gradient: bool

    def key(self) -> bytes:
        return bytes([self.gradient]) + self.points.tobytes()

    def __call__(self, linear: Linear) -> np.ndarray:
        return linear.run(self.points, linear.plain_centring, self.gradient).ravel()


@dataclass(frozen=True, eq=False)
class _OnLinear:
    """A task for a `Linear`, wrapped as a task for the whole model."""

    task: Task

    def key(self) -> bytes:
        return b"linear " + self.task.key()

    def __call__(self, compiled: CompiledModel) -> np.ndarray:
        return self.task(linear_of(compiled))


@dataclass(frozen=True, eq=False)
class _LinearRunner:
    """A runner of outer points, which hands them to the whole model's runner."""

    whole: Runner
    linear: Linear
    budget: Budget
    local = False  # `whole` already spreads the tasks over the cores

    @property
    def workers(self) -> int:
        return self.whole.workers

    def run(self, points: np.ndarray, centring: np.ndarray, gradient: bool) -> np.ndarray:
        count = min(len(points), _MOST_TASKS, power_of_two(len(points) * self.linear.cost / _TASK_COST))
        started = time.perf_counter()
        table = np.concatenate(self.perform([_Batch(piece, gradient) for piece in np.array_split(points, count)]))
        if not gradient and (count > 1 or not self.budget.seconds_each):
            self.budget.seconds_each = (time.perf_counter() - started) / len(points)
        return table.reshape(len(points), -1) if gradient else table

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        return self.whole.perform([_OnLinear(task) for task in tasks])


@dataclass(frozen=True)
class LinearTarget(Outer):
    @classmethod
    def under(cls, whole: Target, linear: Linear) -> LinearTarget:
        evaluator = Evaluator(_LinearRunner(whole.evaluator.runner, linear, whole.budget), whole.budget)
        return cls(whole.compiled, evaluator, linear.plain_centring, linear.cost)

    @property
    def linear(self) -> Linear:
        return cast(_LinearRunner, self.evaluator.runner).linear

    @property
    def split(self) -> Split:
        return self.linear.split

    @cached_property
    def integrated_out(self) -> dict[str, str]:
        """Return the word for each inner site that has many latents.

        It is "units" if the large sites' latents are all independent given the model's other coordinates, and there are
        at least two of those. Otherwise it is "field".
        """
        blocks = self.split.blocks
        many = np.concatenate([np.zeros(0, int), *(own for own in blocks.values() if len(own) >= SURELY_EFFECTS)])
        if 0 < len(many) == self.linear.quadratic.pattern[many][:, many].nnz and self.compiled.dim - len(many) > 1:
            return {name: "units" for name, own in blocks.items() if len(own) >= SURELY_EFFECTS}
        fewest = min(FEWEST_PROBED, max(map(len, blocks.values())))
        return {name: "field" for name, own in blocks.items() if len(own) >= fewest}

    @property
    def differentiable(self) -> bool:
        return True

    @property
    def hierarchical(self) -> bool:
        return False

    def prepared(self) -> Target:
        with self.linear.compiling():  # to its end, so that the first evaluations show their own time
            self.compile_checks(self.checks())
        return self

    def detached(self) -> Target:
        self._inspection()
        runner = _LinearRunner(self.compiled, self.linear, Budget())
        return replace(self, evaluator=Evaluator(runner, runner.budget), undefined=Undefined())

    def holds_at(self, points: np.ndarray) -> bool:
        """Return whether the exact integral agrees with the model's own density at these points.

        At any inner latents x, the marginal is the joint density over the conditional density of x. That ratio is taken
        at one draw of x, with the joint density from the model itself.
        """
        ours = self.raw(points)
        self.budget.charge(len(points))
        theirs = self.inspect("audit", points, np.full(len(points), 0.5))["log_ratio"]
        with np.errstate(invalid="ignore"):
            gaps = np.where(ours == theirs, 0.0, np.abs(ours - theirs) - _DIGITS * np.abs(ours))
        return bool(gaps.mean() < _MOST_GAP)

    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        inner, log_density = np.broadcast_to(0.0, (len(points), self.split.size)), np.zeros(len(points))
        if self._inspection().needs(key, names)[1]:
            inner, log_density = self.linear.draw(points)
        found = self._inspect(key, names, points, inner, np.zeros((len(points), 0)), levels)
        if key == "audit":
            outer = log_standard_normal(points[:, : len(self.split.outer)])
            found |= {"clamped": found["direct"], "log_ratio": found["direct"] - outer - log_density}
        return found
