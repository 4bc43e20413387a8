"""Count a run's likelihood evaluations, and hold it to `max_evals` and `max_time`.

The search, the integral and the final checks share one budget, so each stage must leave enough for those after it.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from math import inf

import numpy as np

# The share of `max_evals` that the search may take. The draws get little: if this limit ended the search, they are of
# no use to a run that resumes it.
_FIT_EVALS = 0.85
_FIT_TIME = 0.75  # the search's share of `max_time`. It is lower because the checks may still have to compile
_LAST_EVALS = 64  # evaluations that the search always leaves, for a last pilot and some draws


@dataclass(frozen=True)
class Limit:
    """The name of a limit and the way to lift it, as they appear in a warning."""

    name: str
    remedy: str


MAX_EVALS = Limit("max_evals", "Raise max_evals")
MAX_TIME = Limit("max_time", "Raise max_time")


def default_limit(evals: float) -> Limit:
    return Limit(f"The default limit of {evals:,.0f} evaluations", "Pass a larger max_evals")


class LimitReached(Exception):
    """The next evaluations would pass `limit`."""

    def __init__(self, limit: Limit) -> None:
        super().__init__(limit.name)
        self.limit = limit


class Watcher:
    """Receives reports of a run's progress. This base class ignores them, and a progress bar shows them."""

    def spent(self, evals: int) -> None: ...

    def fitting(self, step: str) -> None: ...

    def integrating(self, step: str, log_evidence: float, std_error: float, evals_left: float) -> None: ...


@dataclass
class Budget:
    """The limits of a run, and the time and the evaluations of the whole model that it has used."""

    max_evals: float = inf
    max_time: float = inf
    watcher: Watcher = field(default_factory=Watcher)
    reserved: int = 0  # evaluations that the search must leave for the integral
    evals_limit: Limit = MAX_EVALS  # how a warning names `max_evals`, which may be the default limit
    held: int = 0  # evaluations that the integral must leave for the checks after it
    fitting: bool = False  # the search is running, and may use only its share of the limits
    used: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def left(self, each: int = 1) -> float:
        """Return how many more points of `each` evaluations `max_evals` allows, in the present stage of the run."""
        allowed = (self.max_evals - self.held) / each
        if self.fitting:
            allowed = min(_FIT_EVALS * self.max_evals / each, allowed - self.reserved - _LAST_EVALS)
        return float(np.floor(allowed - self.used / each))

    @property
    def seconds_left(self) -> float:
        """The time that `max_time` still allows, in the present stage of the run."""
        return (_FIT_TIME if self.fitting else 1.0) * self.max_time - self.seconds

    @property
    def can_restart(self) -> bool:
        """Whether the limits would allow all the work so far to be done a second time."""
        return 2 * self.used + self.reserved < self.max_evals and 2 * self.seconds < self.max_time

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= 0

    @contextmanager
    def for_fitting(self) -> Iterator[None]:
        """Within this context, allow only the search's share of the limits."""
        before, self.fitting = self.fitting, True
        try:
            yield
        finally:
            self.fitting = before

    def for_checks(self) -> AbstractContextManager[None]:
        """Return a context in which the evaluations that were `held` for the checks may be spent."""
        return self.holding(0)

    @contextmanager
    def holding(self, count: float) -> Iterator[None]:
        """Within this context, keep `count` evaluations back for later."""
        before, self.held = self.held, int(count)
        try:
            yield
        finally:
            self.held = before

    def spend(self, count: int) -> None:
        """Record `count` evaluations, without checking the limits."""
        self.used += count
        self.watcher.spent(count)
