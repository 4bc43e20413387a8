"""The count of likelihood evaluations, and the limits on it and on time."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf


class BudgetSpent(Exception):
    """The next evaluations would pass a limit. The message names the argument that sets it."""


@dataclass
class Budget:
    """Evaluations are charged before they run, so `max_evals` is never passed."""

    max_evals: float = inf
    max_time: float = inf
    report: Callable[[int], object] = lambda count: None
    share: float = 1.0  # of the limits that may be used for now
    used: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def left(self) -> float:
        return self.share * self.max_evals - self.used

    @property
    def out_of_time(self) -> bool:
        return self.seconds > self.share * self.max_time

    def charge(self, count: int) -> None:
        if count > self.left:
            raise BudgetSpent("max_evals")
        self.used += count
        self.report(count)
