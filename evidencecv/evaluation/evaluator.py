"""Count every evaluation of a density, hold it to the run's limits, and hand it to a runner.

The search and the integral reach a density only through here, so neither has to know of workers or checkpoints.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from evidencecv.evaluation.budget import MAX_TIME, Budget, Limit, LimitReached
from evidencecv.evaluation.effort import power_of_two

_CLOCK_READINGS = 32  # the fewest times that the clock is read in the course of `max_time`

Evaluate = Callable[[np.ndarray], np.ndarray]  # from points to the table of `Evaluable.evaluate`


class Evaluable(Protocol):
    """The part of a `Density` that an evaluator and its runners see: its values, and how to divide the work."""

    def evaluate(self, points: np.ndarray, gradient: bool, width: int = 0) -> tuple[np.ndarray, int]:
        """Return the log-ratios at (n, dim) points, and how many evaluations of the whole model they took.

        The log-ratios are (n,), and may be NaN. Their exponentials are unbiased. With `gradient`, each is followed by
        its gradient, in (n, 1 + dim). A `width` announces very many calls of up to that many points each.
        """

    def key(self) -> bytes:
        """Return bytes that tell it from the other densities of the same model, for a checkpoint."""
        return b""

    @property
    def most_evals(self) -> int:
        """A bound on the evaluations of the whole model that one point takes."""
        return 1

    @property
    def gradient_evals(self) -> int:
        """The evaluations that one gradient counts as, or 0 if `evaluate` gives none. It may be an approximate one."""
        return 0

    @property
    def calls_python(self) -> bool:
        """Whether it calls the user's Python, which may be slow and may not be safe in threads."""
        return False

    def batch_size(self, gradient: bool) -> int:
        """Return the points in one batch. Splitting a request at multiples of this changes no bit of the result."""
        return 1

    def num_tasks(self, count: int) -> int:
        """Return how many tasks a request of `count` points must be split into, or 0 to leave that to the runner."""
        return 0


class Job(Protocol):
    """A sequence of dependent evaluations, such as Markov chains, that runs whole in the process that has the model."""

    @property
    def gradient(self) -> bool: ...

    @property
    def width(self) -> int:
        """The most points that it asks for at a time, as in `Evaluable.evaluate`."""

    def key(self) -> bytes:
        """Return bytes that are equal only for jobs that give the same output."""

    def __call__(self, evaluate: Evaluate, /) -> np.ndarray:
        """Return a vector of floats."""


@dataclass(frozen=True, eq=False)
class Points:
    """The job of one call."""

    points: np.ndarray
    gradient: bool

    width = 0

    def key(self) -> bytes:
        return bytes([self.gradient]) + self.points.tobytes()

    def __call__(self, evaluate: Evaluate) -> np.ndarray:
        return evaluate(self.points).ravel()


@dataclass(frozen=True, eq=False)
class Task:
    """A job on a density. If a point's evaluations are not known beforehand, their total ends the output."""

    density: Evaluable
    job: Job

    def key(self) -> bytes:
        return self.density.key() + self.job.key()

    def __call__(self) -> np.ndarray:
        counts = []

        def evaluate(points: np.ndarray) -> np.ndarray:
            table, count = self.density.evaluate(points, self.job.gradient, self.job.width)
            counts.append(count)
            return table

        output = self.job(evaluate)
        return np.append(output, sum(counts)) if self.density.most_evals > 1 else output


class Runner:
    """Evaluates in the calling thread. Its subclasses in `execution` use cores, workers or a checkpoint."""

    workers = 1
    local = True  # it does nothing but evaluate in this process, so several threads may call it at once

    def run(self, density: Evaluable, points: np.ndarray, gradient: bool) -> np.ndarray:
        return density.evaluate(points, gradient)[0]

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        return [task() for task in tasks]


@dataclass(eq=False)
class Evaluator:
    """The account of one density, in all its parameterisations, within the run's budget.

    Its counts are of points. The budget's are of evaluations of the whole model, and a point may take `most` of those.
    A request that the limits do not allow raises `LimitReached`, and evaluates nothing.
    """

    runner: Runner = field(default_factory=Runner)
    budget: Budget = field(default_factory=Budget)
    most: int = 1
    batch: int = 1  # points that the device takes at once, however few it is given
    used: int = 0
    seconds_each: float = 0.0  # the measured time of a point. It varies, so it matters only under `max_time`
    num_undefined: int = 0  # the points so far at which the log-ratio was NaN or +inf
    undefined_example: Callable[[], str] | None = None  # describes one of them
    lock: Any = field(default_factory=threading.Lock)

    def evaluate(self, density: Evaluable, points: np.ndarray, gradient: bool = False) -> np.ndarray:
        """Return the table of `Evaluable.evaluate`, with any NaN or +inf left in place."""
        shape = (len(points), 1 + points.shape[1]) if gradient else len(points)
        if not len(points):
            return np.empty(shape)
        points = np.ascontiguousarray(points, dtype=float)
        evals = len(points) * (density.gradient_evals if gradient else 1)
        if not (count := density.num_tasks(len(points))):
            self.charge(evals)
            return np.array(self.runner.run(density, points, gradient))
        jobs = [Points(piece, gradient) for piece in np.array_split(points, count)]
        typical = not gradient and (count > 2 or not self.seconds_each)  # a small request is mostly overhead
        return np.concatenate(self.perform(density, jobs, evals, timed=typical)).reshape(shape)

    def perform(self, density: Evaluable, jobs: Sequence[Job], evals: int, timed: bool = True) -> list[np.ndarray]:
        """Return the outputs of jobs that take `evals` points in all. If `timed`, they set `seconds_each`."""
        self.charge(evals)
        before = self.budget.seconds
        outputs = self.runner.perform([Task(density, job) for job in jobs])
        if timed:
            self.seconds_each = (self.budget.seconds - before) / evals
        if density.most_evals == 1:
            return outputs
        self.budget.spend(sum(int(output[-1]) for output in outputs) - evals)
        return [output[:-1] for output in outputs]

    def charge(self, count: int) -> None:
        """Record `count` points before they are evaluated, so that `max_evals` is never passed."""
        with self.lock:
            self.require(count)
            self.used += count
            self.budget.spend(count)

    def require(self, count: int) -> None:
        """Raise `LimitReached` unless the limits allow `count` more points.

        `max_time` is enforced only on the search. The integral watches the clock itself, since it must end with an
        answer.
        """
        if count > self.left:
            raise LimitReached(self.budget.evals_limit)
        if self.budget.fitting and count > self.left_in_time:
            raise LimitReached(MAX_TIME)

    def affords(self, count: int) -> bool:
        """Return whether the limits allow `count` evaluations of the whole model, by the rule of `require`."""
        in_time = not self.budget.fitting or count <= self.left_in_time * self.most
        return in_time and count <= self.budget.left()

    @property
    def left(self) -> float:
        """The points that `max_evals` still allows."""
        return self.budget.left(self.most)

    @property
    def left_in_time(self) -> float:
        """The points that `max_time` still allows."""
        return self.budget.seconds_left / (self.seconds_each or 1e-9)

    @property
    def room(self) -> float:
        """The points that both limits still allow."""
        return min(self.left, self.left_in_time)

    @property
    def tightest(self) -> Limit:
        """The limit that will be met first."""
        return MAX_TIME if self.left_in_time < self.left else self.budget.evals_limit

    @property
    def may_fit(self) -> bool:
        """Whether the search's share of the limits is not yet spent."""
        with self.budget.for_fitting():
            return self.room > 0

    def allowed(self, count: int, least: int) -> int:
        """Return how many of `count` points the limits allow. Raises `LimitReached` if that is under `least`."""
        self.require(min(count, least))
        return int(min(count, max(self.room, least)))

    def begin(self, step: str, evals: float = 0) -> None:
        """Report that `step` begins. Raise `LimitReached` if `max_time` rules out the `evals` that it needs."""
        if evals > max(self.left_in_time, 0):
            raise LimitReached(MAX_TIME)
        self.budget.watcher.fitting(step)

    def chunk(self, least: int, most: float, evals_each: int = 1) -> int:
        """Return how many draws of `evals_each` points to take between two readings of the clock.

        It is `most`, or the device's batch if that is larger. A short `max_time` lowers it, as far as `least`. The
        result is rounded down to a power of two.
        """
        in_time = self.budget.max_time / (self.seconds_each or 1e-9)
        wanted = max(most, self.batch // evals_each)
        return power_of_two(min(wanted, max(least, in_time / (_CLOCK_READINGS * evals_each))))
