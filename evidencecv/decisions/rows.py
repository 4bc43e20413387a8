"""The table and the warnings that a user gets from the outcomes of many runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.decisions.doubts import different_data, incomparable, prior_conflicts
from evidencecv.decisions.outcome import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("log_evidence", "std_error", "reliable", "log_bayes_factor", "log_bayes_factor_error")
_MOST_LISTED = 10  # the most distinct warnings that are given in full, and the most rows that each one names


def notices_of(subject: str, labels: Sequence[str], outcomes: Sequence[Outcome]) -> list[str]:
    """Return each distinct warning of the `outcomes` once, after `subject` and the `labels` of the rows that gave it.

    Warnings of unreliable rows come first.
    """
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
    """Return the first few distinct warnings that two models saw different data, or gave one term different priors."""
    found = []
    for one, other in zip(ours, theirs or (), strict=False):
        if one.observations and other.observations:
            found += different_data({"model": one.observations, "against": other.observations})
        found += prior_conflicts([one, other])
    return list(dict.fromkeys(found))[:_MOST_LISTED]


def _verdict(*outcomes: Outcome) -> str:
    """Return the verdict of a row that rests on these outcomes."""
    if incomparable(outcome.observations for outcome in outcomes if outcome.observations):
        return "unreliable"
    return max((outcome.verdict for outcome in outcomes), key=("reliable", "imprecise", "unreliable").index)


def tabulated(
    varied: dict[str, list[Any]], ours: list[Outcome], theirs: list[Outcome] | None, index: Any = None
) -> DataFrame:
    """Return the table of a model's outcomes, with `attrs["imprecise"]` naming its imprecise rows.

    Args:
        varied: The first columns, by name, which say what differs between the rows.
        ours: The model's outcome for each row.
        theirs: Another model's outcome for each row, or None. They add the Bayes factors of `ours` against them, and a
            row is then reliable only if both of its outcomes are, on the same observations.
        index: The labels of the rows. None numbers them.
    """
    from evidencecv.decisions.table import Table

    values, errors = np.array([(each.log_evidence, each.std_error) for each in ours]).T
    verdicts = np.array(list(map(_verdict, ours, theirs or ours)))
    found = [values, errors, verdicts == "reliable"]
    if theirs is not None:
        other_values, other_errors = np.array([(each.log_evidence, each.std_error) for each in theirs]).T
        found += [values - other_values, np.hypot(errors, other_errors)]
    table = Table(varied | dict(zip(COLUMNS, found, strict=False)), index=index)
    table.attrs["imprecise"] = table.index[verdicts == "imprecise"].tolist()
    return table
