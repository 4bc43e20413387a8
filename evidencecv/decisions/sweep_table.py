"""The table and the warnings that a user gets from the outcomes of many runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.decisions.doubts import different_data
from evidencecv.decisions.outcome import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("log_evidence", "std_error", "reliable", "log_bayes_factor", "log_bayes_factor_error")
_MOST_LISTED = 10  # the most distinct warnings that are given in full, and the most rows that each one names


def notices_of(subject: str, labels: Sequence[str], outcomes: Sequence[Outcome]) -> list[str]:
    """Return each distinct warning of the `outcomes` once, after `subject` and the `labels` of the rows that gave it.

    Warnings of unreliable rows come first. If every row failed, raise the first row's error instead.
    """
    if all(outcome.error for outcome in outcomes):
        raise outcomes[0].error or AssertionError
    about: dict[str, list[str]] = {}
    for label, outcome in sorted(zip(labels, outcomes, strict=True), key=lambda pair: pair[1].verdict != "unreliable"):
        if outcome.warning:
            about.setdefault(outcome.warning, []).append(label)
    messages = list(about.items())
    if others := [label for _, own in messages[_MOST_LISTED:] for label in own]:
        messages[_MOST_LISTED:] = [("These have warnings too. Estimate one by itself to read its own.", others)]
    return [f"{subject} {_listed(own)}: {message}" for message, own in messages]


def _listed(labels: list[str]) -> str:
    more = len(labels) - _MOST_LISTED
    return "; ".join(labels[:_MOST_LISTED]) + f" and {more:,} more" * (more > 0)


def mismatches(ours: list[Outcome], theirs: list[Outcome] | None) -> list[str]:
    """Return warnings that two models saw different data, from the rows at which both had a run of their own."""
    found = []
    for one, other in zip(ours, theirs or (), strict=False):
        if one.observed is not None and other.observed is not None:
            found += different_data({"model": one.observed, "against": other.observed})
    return found


def tabulated(
    varied: dict[str, list[Any]], ours: list[Outcome], theirs: list[Outcome] | None, index: Any = None
) -> DataFrame:
    """Return the table of a model's outcomes, with `attrs["imprecise"]` naming its imprecise rows.

    Args:
        varied: The first columns, by name, which say what differs between the rows.
        ours: The model's outcome for each row.
        theirs: Another model's outcome for each row, or None. They add the Bayes factors of `ours` against them, and a
            row is then reliable only if both of its outcomes are.
        index: The labels of the rows. None numbers them.
    """
    from evidencecv.decisions.table import Table

    def columns(outcomes: list[Outcome]) -> list[np.ndarray]:
        return [np.array([getattr(outcome, name) for outcome in outcomes]) for name in COLUMNS[:3]]

    found = values, errors, reliable = columns(ours)
    if theirs is not None:
        other = columns(theirs)
        found = [values, errors, reliable & other[2], values - other[0], np.hypot(errors, other[1])]
    table = Table(varied | dict(zip(COLUMNS, found, strict=False)), index=index)
    sound = np.all([[each.verdict != "unreliable" for each in own] for own in (ours, theirs or ours)], 0)
    table.attrs["imprecise"] = table.index[sound & ~table["reliable"].to_numpy(bool)].tolist()
    return table
