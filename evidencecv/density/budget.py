"""Count a run's likelihood evaluations, and hold it to `max_evals` and `max_time`.

The search, the integral and the final checks share one budget, so each stage must leave enough for those after it.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from math import inf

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
    """The limits of a run, and the evaluations and time that it has used.

    Evaluations are charged before they run, so `max_evals` is never passed.
    """

    max_evals: float = inf
    max_time: float = inf
    watcher: Watcher = field(default_factory=Watcher)
    reserved: int = 0  # evaluations that the search must leave for the integral
    evals_limit: Limit = MAX_EVALS  # how a warning names `max_evals`, which may be the default limit
    held: int = 0  # evaluations that the integral must leave for the checks after it
    fitting: bool = False  # the search is running, and may use only its share of the limits
    seconds_each: float = 0.0  # the measured time of an evaluation. It varies, so it matters only under `max_time`
    used: int = 0
    # The part of `used` that went on an earlier form of the model, which may have cost far less.
    before_restart: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def of_the_run(self) -> Budget:
        """The budget that counts evaluations of the whole model. It is another one only for an `OuterBudget`."""
        return self

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def evaluations(self) -> int:
        """The evaluations of the whole model so far."""
        return self.of_the_run.used

    @property
    def allowed(self) -> float:
        """The value that `used` may reach in the present stage of the run."""
        most = self.max_evals - self.held
        return min(_FIT_EVALS * self.max_evals, most - self.reserved - _LAST_EVALS) if self.of_the_run.fitting else most

    @property
    def left(self) -> float:
        """The evaluations that `max_evals` still allows."""
        return self.allowed - self.used

    @property
    def left_in_time(self) -> float:
        """The evaluations that `max_time` still allows."""
        share = _FIT_TIME if self.of_the_run.fitting else 1.0
        return (share * self.max_time - self.seconds) / (self.seconds_each or 1e-9)

    @property
    def room(self) -> float:
        """The evaluations that both limits still allow."""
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
        """Whether the limits would allow all the work so far to be done a second time."""
        return 2 * self.evaluations + self.reserved < self.of_the_run.max_evals and 2 * self.seconds < self.max_time

    @property
    def may_fit(self) -> bool:
        """Whether the search's share of the limits is not yet spent."""
        with self.of_the_run.for_fitting():
            return self.room > 0

    @property
    def out_of_time(self) -> bool:
        return self.left_in_time <= 0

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

    def charge(self, count: int) -> None:
        self.require(count)
        self.spend(count)

    def require(self, count: int) -> None:
        """Raise `LimitReached` unless the limits allow `count` more evaluations.

        `max_time` is enforced only on the search. The integral watches the clock itself, since it must end with an
        answer.
        """
        if count > self.left:
            raise LimitReached(self.evals_limit)
        if self.of_the_run.fitting and count > self.left_in_time:
            raise LimitReached(MAX_TIME)

    def spend_whole(self, count: int) -> None:
        """Record `count` evaluations of the whole model, even if this budget counts inner integrals."""
        self.of_the_run.spend(count)

    def spend(self, count: int) -> None:
        """Record `count` evaluations, without checking the limits."""
        self.used += count
        self.watcher.spent(count)
