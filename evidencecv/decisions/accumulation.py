"""`sequential`: how the evidence accumulates as the rows of the data are added, with one run for each count of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.conversion.entry import as_numpyro, converted_once, is_model
from evidencecv.decisions.cases import cases_of, run_cases
from evidencecv.decisions.doubts import quoted, warn_of
from evidencecv.decisions.rows import mismatches, notices_of, tabulated
from evidencecv.density.declarations import declared
from evidencecv.density.model_setup import survey_of
from evidencecv.errors import ModelError
from evidencecv.pipeline import read_options
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.data import bind, refuse_stray_keys, share_of
from evidencecv.tracing.first_rows import FirstRows
from evidencecv.tracing.held import Declared

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_COUNTS = 50  # the most counts of rows when `rows` is not given; each costs a run

Model = Callable[..., Any]


@tolerates_underflow
def sequential(
    model: Model, data: Any = None, rows: Iterable[int] | None = None, against: Model | None = None, **options: Any
) -> DataFrame:
    """Estimate the evidence of the first n rows of the data, for a series of growing n.

    Args:
        model: A model, as for `estimate`. Its rows run along the first axis of each observed site, or along the steps
            of a `scan`.
        data: The model's data, as for `estimate`. The model always gets all of it, and the later observations are
            masked.
        rows: The values of n. None means up to 50 of them, evenly spaced and ending at the number of rows.
        against: Another model of the same rows. If it is given, the table has the Bayes factors of `model` against it.
        options: The keyword options of `estimate`, except `posterior`. They apply to each run, but `executor` spreads
            whole runs over its workers, and `checkpoint` names a directory.

    Returns:
        A table for `plot_sequential`, with a row for each n and the columns `rows`, `log_evidence`, `std_error` and
            `reliable`. With `against`, it also has `log_bayes_factor` and `log_bayes_factor_error`. An n at which a
            model fails gets a warning and a row of NaN.
    """
    checked, setting = read_options("sequential", options)
    if setting.posterior is not None:
        raise ValueError("`posterior` belongs to one count of rows, and sequential tries many. Leave it out.")
    if not (against is None or is_model(against)):
        raise TypeError(f"`against` is a {type(against).__name__}. Pass a model, since each count needs its evidence.")
    if not is_model(model):
        bind(model, data)
    given = {"model": converted_once(model)} | ({} if against is None else {"against": converted_once(against)})
    refuse_stray_keys(given.values(), data)
    models, lengths = {}, {}
    for role, each in given.items():
        each, own_data = as_numpyro(each, share_of(each, data))
        each, lengths[role] = _surveyed(declared(each, setting.priors), own_data)
        models[role] = each, own_data
    counts = _counts(rows, _total(lengths))
    labels = [f"rows={count}" for count in counts]
    # The largest counts go first, since they take longest, and workers then end together.
    cases = [case for role in models for case in cases_of(role, labels[::-1], [(role, n) for n in counts[::-1]])]
    found = {role: own[::-1] for role, own in run_cases(partial(_first_rows, models), cases, checked, setting).items()}
    notices = []
    for role in models:
        notices += notices_of(f"`{role}` at", labels, found[role])
        if whole := [name for name, length in lengths[role].items() if not length]:
            notices.append(f"In `{role}`, {quoted(whole)} cannot be split into rows, and is in full at every count.")
    warn_of(notices + mismatches(found["model"], found.get("against")))
    return tabulated({"rows": counts}, found["model"], found.get("against"))


def _first_rows(models: dict[str, tuple[Model, Any]], item: tuple[str, int]) -> tuple[Model, Any]:
    role, count = item
    model, data = models[role]
    return FirstRows(model, count), data


def _surveyed(model: Model, data: Any) -> tuple[Model, dict[str, int]]:
    """Return the model with its unnormalised priors declared, and the number of rows of each observed site.

    A site that is a single joint term has 0 rows.
    """
    survey = survey_of(probe := FirstRows(model, 1), data)
    lengths = {name: shape[0] if shape else 0 for name, shape in probe.shapes.items() if name in survey.observed}
    return Declared(model, frozenset(survey.unnormalised)), lengths


def _total(lengths: dict[str, dict[str, int]]) -> int:
    """Return the number of rows, on which the models must agree, from each model's rows by observed site."""
    totals = {role: max(own.values(), default=0) for role, own in lengths.items()}
    for role in (role for role, total in totals.items() if not total):
        raise ModelError(
            f"`{role}` has no rows: it observes {quoted(lengths[role]) or 'nothing'}, in single terms. Give the "
            "observations a first axis along which they are independent, and leave a factor's terms unsummed."
        )
    if len(set(totals.values())) > 1:
        raise ModelError(
            f"`model` has {totals['model']:,} rows and `against` has {totals['against']:,}, so their first rows are "
            "not the same data. Give their observations the same first axis."
        )
    return totals["model"]


def _counts(rows: Any, total: int) -> list[int]:
    """Return the sorted, distinct counts of rows to estimate, from the user's `rows`."""
    if rows is None:
        return sorted({-(-total * step // _MOST_COUNTS) for step in range(1, _MOST_COUNTS + 1)})
    counts = np.asarray(list(rows) if np.iterable(rows) else [])
    if not (counts.ndim == 1 and counts.size and counts.dtype.kind in "iuf" and (counts == np.round(counts)).all()):
        raise ValueError(f"`rows` is {rows!r}. Pass a list of whole numbers, such as [10, 20, 40].")
    if counts.min() < 1 or counts.max() > total:
        raise ValueError(f"`rows` runs from {counts.min():g} to {counts.max():g}. Pass counts from 1 to {total:,}.")
    return sorted(set(counts.astype(int).tolist()))
