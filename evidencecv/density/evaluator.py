"""Count every evaluation of a run, hold it to the limits, and hand it to a runner.

The search and the integral reach the model only through here, so neither has to know of workers or checkpoints.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from evidencecv.density.budget import MAX_TIME, Budget, LimitReached
from evidencecv.density.compiled import Task
from evidencecv.density.effort import power_of_two

_CLOCK_READINGS = 32  # the fewest times that the clock is read in the course of `max_time`


class Runner(Protocol):
    """Whatever evaluates the model: the `CompiledModel` itself, a pool of workers, or a checkpoint's record."""

    @property
    def workers(self) -> int: ...

    @property
    def local(self) -> bool:
        """Whether it does nothing but evaluate in this process, so that several threads may call it at once."""

    def run(self, points: np.ndarray, centring: np.ndarray, gradient: bool) -> np.ndarray: ...

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]: ...


@dataclass(frozen=True)
class Evaluator:
    """A runner with a budget. A request that the limits do not allow raises `LimitReached`, and evaluates nothing."""

    runner: Runner
    budget: Budget
    batch: int = 1  # points that the device takes at once, however few it is given
    lock: Any = field(default_factory=threading.Lock)

    def run(self, points: np.ndarray, centring: np.ndarray, gradient: bool) -> np.ndarray:
        """Return the log-ratio at (n, dim) points, as (n,). With `gradient`, each row adds that: (n, 1 + dim)."""
        if not len(points):
            return np.empty((0, 1 + points.shape[1]) if gradient else 0)
        with self.lock:
            self.budget.charge(len(points))
        return np.array(self.runner.run(np.ascontiguousarray(points, dtype=float), centring, gradient))

    def perform(self, tasks: Sequence[Task], evals: int) -> list[np.ndarray]:
        """Return the outputs of tasks that take `evals` evaluations in all."""
        with self.lock:
            self.budget.charge(evals)
        before, outputs = self.budget.seconds, self.runner.perform(tasks)
        self.budget.seconds_each = (self.budget.seconds - before) / evals  # moves take longer than bare values
        return outputs

    @property
    def used(self) -> int:
        """The evaluations so far."""
        return self.budget.used

    @property
    def evals_in_time(self) -> float:
        """The evaluations that `max_time` still allows."""
        return self.budget.left_in_time

    def allowed(self, count: int, least: int) -> int:
        """Return how many of `count` evaluations the limits allow. Raises `LimitReached` if that is under `least`."""
        self.budget.require(min(count, least))
        return int(min(count, max(self.budget.room, least)))

    def begin(self, step: str, evals: float = 0) -> None:
        """Report that `step` begins. Raise `LimitReached` if `max_time` rules out the `evals` that it needs."""
        if evals > max(self.evals_in_time, 0):
            raise LimitReached(MAX_TIME)
        self.budget.watcher.fitting(step)

    def chunk(self, least: int, most: float, evals_each: int = 1) -> int:
        """Return how many draws of `evals_each` evaluations to take between two readings of the clock.

        It is `most`, or the device's batch if that is larger. A short `max_time` lowers it, as far as `least`. The
        result is rounded down to a power of two.
        """
        return power_of_two(
            min(max(most, self.batch // evals_each), max(least, self.budget.in_time / (_CLOCK_READINGS * evals_each)))
        )
