"""The table and the warnings that a user gets from the outcomes of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.decisions.doubts import different_data
from evidencecv.decisions.sweep import Outcome, Sweep
from evidencecv.results.display import preface

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("log_evidence", "std_error", "reliable", "log_bayes_factor", "log_bayes_factor_error")


def notices_of(sweep: Sweep, outcomes: list[Outcome]) -> list[str]:
    """Return each message once, with the values that it is about. If every value failed, raise the first error."""
    if all(outcome.error for outcome in outcomes):
        raise outcomes[0].error or AssertionError
    about: dict[str, list[str]] = {}
    for label, outcome in zip(sweep.labels, outcomes, strict=True):
        if outcome.error:
            about.setdefault(f"It failed, and its row is NaN: {outcome.error}", []).append(label)
        elif outcome.result and outcome.result.warnings:
            about.setdefault(preface(outcome.result) + " ".join(outcome.result.warnings), []).append(label)
    return [f"`{sweep.name}` at {'; '.join(labels)}: {message}" for message, labels in about.items()]


def mismatches(ours: list[Outcome], theirs: list[Outcome] | None) -> list[str]:
    """Return the warnings that two models saw different data, from the rows that both estimated."""
    found = []
    for one, other in zip(ours, theirs or (), strict=False):
        if one.result and other.result and not (one.reweighted or other.reweighted):
            found += different_data({"model": one.result, "against": other.result})
    return found


def tabulated(varied: dict[str, list[Any]], ours: list[Outcome], theirs: list[Outcome] | None) -> DataFrame:
    """Return a table with the `varied` columns first, and with Bayes factors if there are `theirs`."""
    from evidencecv.decisions.table import Table

    def columns(outcomes: list[Outcome]) -> list[np.ndarray]:
        return [np.array([getattr(outcome, name) for outcome in outcomes]) for name in COLUMNS[:3]]

    found = values, errors, reliable = columns(ours)
    if theirs is not None:
        other = columns(theirs)
        found = [values, errors, reliable & other[2], values - other[0], np.hypot(errors, other[1])]
    table = Table(varied | dict(zip(COLUMNS, found, strict=False)))
    sound = np.all([[bool(each.result and each.result._sound) for each in own] for own in (ours, theirs or ours)], 0)
    table.attrs["imprecise"] = np.flatnonzero(sound & ~table["reliable"].to_numpy(bool)).tolist()
    return table
