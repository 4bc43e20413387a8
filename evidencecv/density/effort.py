"""What an evaluation costs, and how many of them each step of a run therefore gets.

The cost is counted in the compiled program, in numbers computed, so that a seed fixes the result on a busy machine too.
No count can tell what a callback or a `while_loop` takes, so the clock sorts those into tiers. They are wide, so that a
likelihood seldom changes its tier from one run to the next.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from evidencecv.density.compiled import CompiledModel

_OPAQUE_COST = 100_000  # about the overhead of calling Python
LEAST_EFFORT_COST = 10_000_000  # every step gets its least at this cost
_QUICK_COST = 10_000  # of a quick NumPy likelihood, which takes its points in batches and so shares that overhead
_QUICK_SECONDS, _SLOW_SECONDS = 0.00025, 0.004
TIMED_TOGETHER = 32
TIMED_EVALS = 3


@dataclass(frozen=True)
class Effort:
    """A step gets as many evaluations as add up to `work`, but from `least` to `most`."""

    least: int
    most: int
    work: float

    def at(self, cost: float) -> int:
        return power_of_two(min(self.most, max(self.least, self.work / cost)))


FIRST_DRAWS = Effort(least=512, most=4096, work=2**29)


def power_of_two(limit: float) -> int:
    """The largest that is at most `limit`, or 1."""
    return 1 << int(np.log2(max(limit, 1)))


def cost_of(compiled: CompiledModel, seconds_each: float = 0.0) -> int:
    program = compiled.program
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
        return np.array([min(seconds) / (self.together if compiled.program.opaque else size)])  # others are padded
