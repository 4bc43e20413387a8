"""Size each step of a run by the *cost* of an evaluation, which is roughly how many numbers it computes.

Costs are counted and not timed, so that a seed fixes the result on a busy machine too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

LEAST_EFFORT_COST = 10_000_000  # the cost at which every step gets only its least number of evaluations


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
