"""Efficiency, 1 / (mean squared error x cold seconds), from few runs and without flattering evidencecv."""

from dataclasses import dataclass
from math import nan, sqrt

import numpy as np

from ..zoo import Case
from .child import Record
from .plan import PEERS
from .problems import PROBLEMS
from .store import Store

ENOUGH_SEEDS = 10

RULES = f"""\
Efficiency is 1 / (mean squared error x seconds), for a cold call with compilation and without imports. A few seeds
measure an error poorly, so the error that counts is chosen as follows.

- evidencecv: the larger of its actual error and its stated error combined with the reference's own.
- A peer with fewer than {ENOUGH_SEEDS} seeds: its stated error, unless the actual one is over three times
  as large. Otherwise the actual error.
- An unfinished peer: the error that it would state on finishing, with the time cap, which bounds its efficiency from
  above. That is 0.01 for nautilus, and sqrt(information / live points) for the others, with the information that
  dynesty had gathered."""


@dataclass(frozen=True)
class Entry:
    """One method on one model. `error` is the root mean squared error that counts; NaN is unknown."""

    method: str
    ours: bool
    finished: bool
    runs: int
    actual: float
    stated: float
    error: float
    evals: float
    seconds: float
    peak_mb: float

    @property
    def efficiency(self) -> float:
        return 1 / (self.error**2 * self.seconds)


def mean(records: list[Record], field: str) -> float:
    return float(np.mean([record.get(field, nan) for record in records]))


def errors(calls: list[Record], case: Case) -> tuple[float, float]:
    """The actual and the stated error, as root mean squares."""
    squares = [((call["log_evidence"] - case.truth()) ** 2, call["std_error"] ** 2) for call in calls]
    actual, stated = np.sqrt(np.mean(squares, axis=0))
    return float(actual), float(stated)


def entries(store: Store, model: str) -> list[Entry]:
    tolerances = dict.fromkeys(row["arguments"].get("tol") for row in store.select("efficiency", model=model))
    peers = [peer for peer in PEERS if store.select("peers", f"peers.{peer}", model=model)]
    return [*(_ours(store, model, tol) for tol in tolerances), *(_peer(store, model, peer) for peer in peers)]


def _costs(runs: list[Record], cold: list[Record]) -> tuple[float, float, float]:
    return mean(runs, "evals"), mean(cold, "seconds"), max(run["peak_mb"] for run in cold)


def _ours(store: Store, model: str, tol: float | None) -> Entry:
    case, rows = PROBLEMS[model], store.select("efficiency", model=model, tol=tol)
    by_seed = {row["arguments"]["seed"] + i: call for row in rows for i, call in enumerate(row["result"]["calls"])}
    calls, cold = list(by_seed.values()), [row["result"]["calls"][0] for row in rows]
    actual, stated = errors(calls, case)
    method = "evidencecv" if tol is None else f"evidencecv, tol={tol:g}"
    if doubted := sum(not call["reliable"] for call in calls):
        method += f" ({doubted} unreliable)"
    error = max(actual, float(np.hypot(stated, case.truth_error)))
    return Entry(method, True, True, len(calls), actual, stated, error, *_costs(calls, cold))


def _peer(store: Store, model: str, peer: str) -> Entry:
    runs = [row["result"] for row in store.select("peers", f"peers.{peer}", model=model)]
    if finished := [run for run in runs if "capped_at" not in run]:
        actual, stated = errors(finished, PROBLEMS[model])
        error = stated if len(finished) < ENOUGH_SEEDS and actual <= 3 * stated else actual
        return Entry(PEERS[peer], False, True, len(finished), actual, stated, error, *_costs(finished, finished))
    nominal = mean(runs, "nominal_error")
    if runs[0].get("live_points") and (guides := store.select("peers", "peers.dynesty", model=model)):
        nominal = sqrt(mean([row["result"] for row in guides], "information") / runs[0]["live_points"])
    return Entry(PEERS[peer], False, False, len(runs), nan, nan, nominal or nan, *_costs(runs, runs))
