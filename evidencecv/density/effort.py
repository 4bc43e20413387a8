"""Estimate what an evaluation costs, and from that how many evaluations each step of a run gets.

The *cost* is the count of numbers that the compiled program computes for one point. It is counted and not timed, so
that a seed fixes the result on a busy machine too. A callback or a `while_loop` cannot be counted, so timings sort such
*opaque* programs into tiers. The tiers are wide, so that a likelihood seldom changes tier between runs.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.programs import Program

_OPAQUE_COST = 100_000  # added to the cost of an opaque program: about the overhead of calling Python
LEAST_EFFORT_COST = 10_000_000  # the cost at which every step gets only its least number of evaluations
_QUICK_COST = 10_000  # added instead for a quick NumPy likelihood, whose batches of points share that overhead
_QUICK_SECONDS = 0.00025  # for one evaluation, below which a batched NumPy likelihood is quick
_SLOW_SECONDS = 0.004  # for one evaluation, above which any likelihood gets the least effort
_LONG_SECONDS = 0.2  # for one call of a compiled program, which then needs no second timing
TIMED_TOGETHER = 32  # points in each call, when a batched callback is timed
TIMED_EVALS = 3  # calls in a timing, of which the fastest counts


@dataclass(frozen=True)
class Effort:
    """The size of a step: as many evaluations as have a total cost of `work`, but from `least` to `most`."""

    least: int
    most: int
    work: float

    def at(self, cost: float) -> int:
        """Return the step's evaluations if each has this `cost`, rounded down to a power of two."""
        return power_of_two(min(self.most, max(self.least, self.work / cost)))


FIRST_DRAWS = Effort(least=512, most=4096, work=2**29)  # the first round of the integral


def power_of_two(limit: float) -> int:
    """Return the largest power of two that is at most `limit`, or 1 if there is none."""
    return 1 << int(np.log2(max(limit, 1)))


def cost_of(program: Program, seconds_each: float = 0.0) -> int:
    """Return the cost of one evaluation. `seconds_each` is its measured time, or 0 if it has not been timed."""
    if is_slow(seconds_each):
        return max(program.cost, LEAST_EFFORT_COST)
    quick = program.calls_in_batches and 0 < seconds_each < _QUICK_SECONDS
    return program.cost + (_QUICK_COST if quick else _OPAQUE_COST * program.opaque)


def is_slow(seconds_each: float) -> bool:
    return seconds_each > _SLOW_SECONDS


@dataclass(frozen=True)
class Timing:
    """A task that times an evaluation, in calls of `together` points.

    A checkpoint records it, so that a resumed run makes the same choices.
    """

    together: int = 1

    def key(self) -> bytes:
        return b"timing %d" % self.together

    def __call__(self, compiled: CompiledModel) -> np.ndarray:
        size, seconds = compiled.batch_size(False), []
        compiled.program.compile(False, size)
        if compiled.program.opaque:  # a thread that traces holds the GIL for 5 ms, which would make one call look slow
            compiled.program.finish_compiling()
        for point in compiled.probes()[:TIMED_EVALS]:
            started = time.perf_counter()
            compiled.run(np.tile(point, (self.together, 1)), compiled.plain_centring, False)
            seconds.append(time.perf_counter() - started)
            if not compiled.program.opaque and seconds[-1] > _LONG_SECONDS:
                break
        # A program that is not opaque pads its points to a whole batch.
        return np.array([min(seconds) / (self.together if compiled.program.opaque else size)])
