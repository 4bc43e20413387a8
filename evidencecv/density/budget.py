"""The count of likelihood evaluations, and the limits on it and on time."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

_FIT_SHARE = 0.75


class BudgetSpent(Exception):
    """The next evaluations would pass a limit. The message names the argument that sets it."""


@dataclass
class Budget:
    """Evaluations are charged before they run, so `max_evals` is never passed."""

    max_evals: float = inf
    max_time: float = inf
    report: Callable[[int], object] = lambda count: None
    reserved: int = 0  # evaluations that fitting must leave for the integral
    fitting: bool = False  # and so held to a share of the limits
    seconds_each: float = 0.0  # measured only under a limit on time
    used: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def left(self) -> float:
        limit = min(_FIT_SHARE * self.max_evals, self.max_evals - self.reserved) if self.fitting else self.max_evals
        return limit - self.used

    @property
    def affordable(self) -> float:
        """The evaluations that the limit on time allows in all."""
        return self.max_time / self.seconds_each if self.seconds_each else inf

    @property
    def out_of_time(self) -> bool:
        return self.seconds > (_FIT_SHARE if self.fitting else 1.0) * self.max_time

    def charge(self, count: int) -> None:
        if count > self.left:
            raise BudgetSpent("max_evals")
        self.used += count
        self.report(count)
