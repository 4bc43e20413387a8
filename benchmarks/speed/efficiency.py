"""Efficiency, 1 / (mean squared error x cold seconds), from few runs and without flattering evidencecv."""

from dataclasses import dataclass
from math import isnan, nan

import numpy as np

from ..zoo import Case
from .child import Record
from .plan import PEERS
from .problems import PROBLEMS
from .store import Store

ENOUGH_SEEDS, UNDERSTATED = 5, 3

RULES = f"""\
Efficiency is 1 / (mean squared error x seconds), for a cold call with compilation and without imports. A few seeds
measure an error poorly, so the error that counts is chosen in the peer's favour.

- evidencecv: the larger of its actual error and its stated error combined with the reference's own.
- A peer: its stated error; or with {ENOUGH_SEEDS} seeds or more, its actual error if that is smaller. The actual error
  also counts if it states none, or if it is over {UNDERSTATED} times the stated one.
- A peer that did not finish has no error and no efficiency.

A peer's time to reach an error is a projection: its sampling time grows with the inverse square of the error, and its
start-up stays the same. That of evidencecv is measured."""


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
    sampling_seconds: float = nan
    tol: float | None = None

    @property
    def finished(self) -> bool:
        return not isnan(self.error)

    @property
    def efficiency(self) -> float:
        return 1 / (self.error**2 * self.seconds)

    def projected_seconds(self, error: float) -> float:
        return self.seconds + self.sampling_seconds * ((self.error / error) ** 2 - 1)


def mean(records: list[Record], field: str) -> float:
    return float(np.mean([record.get(field, nan) for record in records]))


def errors(calls: list[Record], case: Case) -> tuple[float, float]:
    """The actual and the stated error, as root mean squares."""
    squares = [((call["log_evidence"] - case.truth()) ** 2, call.get("std_error", nan) ** 2) for call in calls]
    actual, stated = np.sqrt(np.mean(squares, axis=0))
    return float(actual), float(stated)


def entries(store: Store, model: str) -> list[Entry]:
    tolerances = dict.fromkeys(row["arguments"].get("tol") for row in store.select("efficiency", model=model))
    peers = [peer for peer in PEERS if store.select("peers", f"peers.{peer}", model=model)]
    return [*(_ours(store, model, tol) for tol in tolerances), *(_peer(store, model, peer) for peer in peers)]


def _costs(runs: list[Record], cold: list[Record]) -> tuple[int, float, float, float]:
    return len(runs), mean(runs, "evals"), mean(cold, "seconds"), max(run["peak_mb"] for run in cold)


def _ours(store: Store, model: str, tol: float | None) -> Entry:
    case, rows = PROBLEMS[model], store.select("efficiency", model=model, tol=tol)
    by_seed = {row["arguments"]["seed"] + i: call for row in rows for i, call in enumerate(row["result"]["calls"])}
    calls, cold = list(by_seed.values()), [row["result"]["calls"][0] for row in rows]
    actual, stated = errors(calls, case)
    method = "evidencecv" if tol is None else f"evidencecv, tol={tol:g}"
    if doubted := sum(not call["reliable"] for call in calls):
        method += f" ({doubted} unreliable)"
    error = max(actual, float(np.hypot(stated, case.truth_error)))
    return Entry(method, True, *_costs(calls, cold), actual, stated, error, tol=tol)


def _peer(store: Store, model: str, peer: str) -> Entry:
    runs = [row["result"] for row in store.select("peers", f"peers.{peer}", model=model)]
    if not (finished := [run for run in runs if "capped_at" not in run]):
        return Entry(PEERS[peer], False, *_costs(runs, runs))
    actual, stated = errors(finished, PROBLEMS[model])
    believed = actual <= UNDERSTATED * stated and (len(finished) < ENOUGH_SEEDS or stated < actual)
    sampling = float(np.mean([run.get("sampling_seconds", run["seconds"]) for run in finished]))
    return Entry(
        PEERS[peer], False, *_costs(finished, finished), actual, stated, stated if believed else actual, sampling
    )
