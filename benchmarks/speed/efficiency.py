"""Efficiency, 1 / (mean squared error x cold seconds), from few runs and without flattering evidencecv."""

from dataclasses import dataclass
from math import isnan, nan

import numpy as np

from ..zoo import Case
from .child import Record
from .plan import PEERS
from .problems import problem
from .store import Store

ENOUGH_SEEDS, UNDERSTATED = 5, 3

RULES = f"""\
Efficiency is 1 / (mean squared error x seconds), for a cold call with compilation and without imports. A few seeds
measure an error poorly, so the error that counts is chosen in the peer's favour.

- evidencecv: the larger of its actual error and its stated error combined with the reference's own.
- A peer: its stated error; or with {ENOUGH_SEEDS} seeds or more, its actual error if that is smaller. The actual error
  also counts if it states none, or if it is over {UNDERSTATED} times the stated one.
- A peer that did not finish has no error and no efficiency."""


@dataclass(frozen=True)
class Entry:
    """One method on one model. `error` is the root mean squared error that counts; NaN is unknown."""

    method: str
    ours: bool
    runs: int
    evals: float
    seconds: float
    peak_mb: float
    actual: float = nan
    stated: float = nan
    error: float = nan

    @property
    def finished(self) -> bool:
        return not isnan(self.error)

    @property
    def efficiency(self) -> float:
        return 1 / (self.error**2 * self.seconds)


def mean(records: list[Record], field: str) -> float:
    return float(np.mean([record.get(field, nan) for record in records]))


def errors(calls: list[Record], case: Case) -> tuple[float, float]:
    """The actual and the stated error, as root mean squares."""
    squares = [((call["log_evidence"] - case.truth()) ** 2, call.get("std_error", nan) ** 2) for call in calls]
    actual, stated = np.sqrt(np.mean(squares, axis=0))
    return float(actual), float(stated)


def entries(store: Store, model: str) -> list[Entry]:
    """evidencecv and the peers, as far as they have been measured on this model."""
    peers = [_peer(store, model, peer) for peer in PEERS if store.select("peers", f"peers.{peer}", model=model)]
    return [_ours(store, model), *peers] if store.select("efficiency", model=model) else peers


def _costs(runs: list[Record]) -> tuple[int, float, float, float]:
    return len(runs), mean(runs, "evals"), mean(runs, "seconds"), max(run["peak_mb"] for run in runs)


def _ours(store: Store, model: str) -> Entry:
    case, calls = problem(model), [row["result"]["calls"][0] for row in store.select("efficiency", model=model)]
    actual, stated = errors(calls, case)
    doubted = sum(not call["reliable"] for call in calls)
    error = max(actual, float(np.hypot(stated, case.truth_error)))
    return Entry("evidencecv" + f" ({doubted} unreliable)" * bool(doubted), True, *_costs(calls), actual, stated, error)


def _peer(store: Store, model: str, peer: str) -> Entry:
    runs = [row["result"] for row in store.select("peers", f"peers.{peer}", model=model)]
    if not (finished := [run for run in runs if "capped_at" not in run]):
        return Entry(PEERS[peer], False, *_costs(runs))
    actual, stated = errors(finished, problem(model))
    believed = actual <= UNDERSTATED * stated and (len(finished) < ENOUGH_SEEDS or stated < actual)
    return Entry(PEERS[peer], False, *_costs(finished), actual, stated, stated if believed else actual)
