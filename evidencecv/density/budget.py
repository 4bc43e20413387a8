"""The count of likelihood evaluations, and the limits on it and on time."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from math import inf

_FIT_SHARE = 0.75


@dataclass(frozen=True)
class Limit:
    """A limit as a warning speaks of it."""

    name: str
    remedy: str


MAX_EVALS, MAX_TIME = Limit("max_evals", "Raise max_evals"), Limit("max_time", "Raise max_time")


def default_limit(evals: float) -> Limit:
    return Limit(f"The default limit of {evals:,.0f} evaluations", "Pass a larger max_evals")


class BudgetSpent(Exception):
    """The next evaluations would pass `limit`."""

    def __init__(self, limit: Limit) -> None:
        super().__init__(limit.name)
        self.limit = limit


class Watcher:
    """Is told how a run is going. This one shows nothing."""

    def spent(self, evals: int) -> None: ...

    def fitting(self, rung: str) -> None: ...

    def integrating(self, rung: str, log_evidence: float, std_error: float, evals_left: float) -> None: ...


@dataclass
class Budget:
    """Evaluations are charged before they run, so `max_evals` is never passed."""

    max_evals: float = inf
    max_time: float = inf
    watcher: Watcher = field(default_factory=Watcher)
    reserved: int = 0  # evaluations that fitting must leave for the integral
    evals_limit: Limit = MAX_EVALS
    held: int = 0  # evaluations that the integral must leave for the checks after it
    fitting: bool = False  # and so held to a share of the limits
    seconds_each: float = 0.0  # measured, and so consulted only under a limit on time
    used: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def evaluations(self) -> int:
        """Of the whole model, so far."""
        return self.used

    @property
    def allowed(self) -> float:
        most = self.max_evals - self.held
        return min(_FIT_SHARE * self.max_evals, most - self.reserved) if self.fitting else most

    @property
    def left(self) -> float:
        """The evaluations that `max_evals` still allows."""
        return self.allowed - self.used

    @property
    def left_in_time(self) -> float:
        """Those that `max_time` still allows."""
        return ((_FIT_SHARE if self.fitting else 1.0) * self.max_time - self.seconds) / (self.seconds_each or 1e-9)

    @property
    def room(self) -> float:
        """Those that both still allow."""
        return min(self.left, self.left_in_time)

    @property
    def in_time(self) -> float:
        """The evaluations that `max_time` allows in all."""
        return self.max_time / (self.seconds_each or 1e-9)

    @property
    def tightest(self) -> Limit:
        """The limit that will be met first."""
        return MAX_TIME if self.left_in_time < self.left else self.evals_limit

    @property
    def can_restart(self) -> bool:
        return 2 * self.used + self.reserved < self.max_evals and 2 * self.seconds < self.max_time

    @property
    def out_of_time(self) -> bool:
        return self.left_in_time <= 0

    @contextmanager
    def for_fitting(self) -> Iterator[None]:
        before, self.fitting = self.fitting, True
        try:
            yield
        finally:
            self.fitting = before

    def for_checks(self) -> AbstractContextManager[None]:
        return self.holding(0)

    @contextmanager
    def holding(self, count: float) -> Iterator[None]:
        before, self.held = self.held, int(count)
        try:
            yield
        finally:
            self.held = before

    def charge(self, count: int) -> None:
        self.require(count)
        self.spend(count)

    def require(self, count: int) -> None:
        """The integral watches the clock itself, for it must end with an answer."""
        if count > self.left:
            raise BudgetSpent(self.evals_limit)
        if self.fitting and count > self.left_in_time:
            raise BudgetSpent(MAX_TIME)

    def spend_whole(self, count: int) -> None:
        """Evaluations of the whole model, whatever this budget counts."""
        self.spend(count)

    def spend(self, count: int) -> None:
        self.used += count
        self.watcher.spent(count)
