"""Estimate what an evaluation of a compiled model costs, where its program cannot be counted.

That is so for a callback or a `while_loop`, so timings sort such *opaque* programs into tiers. The tiers are wide, so
that a likelihood seldom changes tier between runs.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from evidencecv.density.programs import Program
from evidencecv.evaluation.effort import LEAST_EFFORT_COST
from evidencecv.evaluation.evaluator import Evaluate

_OPAQUE_COST = 100_000  # added to the cost of an opaque program: about the overhead of calling Python
_QUICK_COST = 10_000  # added instead for a quick NumPy likelihood, whose batches of points share that overhead
_QUICK_SECONDS = 0.00025  # for one evaluation, below which a batched NumPy likelihood is quick
_SLOW_SECONDS = 0.004  # for one evaluation, above which any likelihood gets the least effort
_LONG_SECONDS = 0.2  # for one call of a compiled program, which then needs no second timing
TIMED_TOGETHER = 32  # points in each call, when a batched callback is timed
TIMED_EVALS = 3  # calls in a timing, of which the fastest counts


def cost_of(program: Program, seconds_each: float = 0.0) -> int:
    """Return the cost of one evaluation. `seconds_each` is its measured time, or 0 if it has not been timed."""
    if is_slow(seconds_each):
        return max(program.cost, LEAST_EFFORT_COST)
    quick = program.calls_in_batches and 0 < seconds_each < _QUICK_SECONDS
    return program.cost + (_QUICK_COST if quick else _OPAQUE_COST * program.opaque)


def is_slow(seconds_each: float) -> bool:
    return seconds_each > _SLOW_SECONDS


@dataclass(frozen=True, eq=False)
class Timing:
    """A job that times a call of `together` copies of each of `points`. Its output is the least of those times.

    A checkpoint records it, so that a resumed run makes the same choices.
    """

    points: np.ndarray
    together: int
    opaque: bool

    gradient = False
    width = 0

    def key(self) -> bytes:
        return b"seconds for %d" % self.together

    def __call__(self, evaluate: Evaluate) -> np.ndarray:
        seconds = []
        for point in self.points:
            started = time.perf_counter()
            evaluate(np.tile(point, (self.together, 1)))
            seconds.append(time.perf_counter() - started)
            if not self.opaque and seconds[-1] > _LONG_SECONDS:
                break
        return np.array([min(seconds)])
