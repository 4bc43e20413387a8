"""`estimate_many`: one model's evidence on many data sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from evidencecv.conversion.entry import on_any_data
from evidencecv.decisions.cases import Make, cases_of, run_cases
from evidencecv.decisions.doubts import warn_of
from evidencecv.decisions.rows import mismatches, notices_of, tabulated
from evidencecv.pipeline import read_options
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.containers import is_table
from evidencecv.tracing.data import refuse_stray_keys

if TYPE_CHECKING:
    from pandas import DataFrame

Model = Callable[..., Any]


@tolerates_underflow
def estimate_many(
    model: Model, datasets: Iterable[Any] | Mapping[Any, Any], against: Model | None = None, **options: Any
) -> DataFrame:
    """Estimate the evidence of a model on each of many data sets, for design analyses and simulation studies.

    Args:
        model: A NumPyro or PyMC model, or a function that builds a PyMC or Bambi model from a data set.
        datasets: A sequence or a mapping of data sets, each like the `data` of `estimate`, or a table that pandas
            or polars has grouped. For a PyMC model, each is a dict of values for its `Data`.
        against: Another model. If it is given, the table has the Bayes factors of `model` against it. If a data set is
            a dict, each model gets the keys that it takes.
        options: The keyword options of `estimate`, except `posterior`. They apply to each run, but `executor` spreads
            whole runs over its workers, and `checkpoint` names a directory.

    Returns:
        A table with a row for each data set, under its key or position, and the columns `log_evidence`, `std_error` and
            `reliable`. With `against`, it also has `log_bayes_factor` and `log_bayes_factor_error`. A data set on which
            a model fails gets a warning and a row of NaN.
    """
    import pandas

    checked, setting = read_options("estimate_many", options)
    if setting.posterior is not None:
        raise ValueError("`posterior` belongs to one data set, and estimate_many takes many. Leave it out.")
    models = {"model": model} | ({} if against is None else {"against": against})
    (keys, items), readers = _read(datasets), {role: on_any_data(each, role) for role, each in models.items()}
    labels = [f"data set {key!r}" for key in keys]
    for label, dataset in zip(labels, items, strict=True) if all(map(callable, models.values())) else ():
        refuse_stray_keys(models.values(), dataset, label)
    cases = [case for role in models for case in cases_of(role, labels, [(role, dataset) for dataset in items])]
    found = run_cases(partial(_on_its_data, readers), cases, checked, setting)
    notices = [notice for role in models for notice in notices_of(f"`{role}` on", labels, found[role])]
    warn_of(notices + mismatches(found["model"], found.get("against")))
    return tabulated({}, found["model"], found.get("against"), pandas.Index(keys))


def _on_its_data(readers: dict[str, Make], item: tuple[str, Any]) -> tuple[Model, Any]:
    role, dataset = item
    return readers[role](dataset)


def _read(datasets: Any) -> tuple[list[Any], list[Any]]:
    """Return the keys of the data sets, or their positions if they have no keys, and the data sets themselves."""
    if is_table(datasets) or isinstance(datasets, str | bytes) or not isinstance(datasets, Iterable):
        raise TypeError(
            f"`datasets` is a {type(datasets).__name__}. Pass a list or a dict of data sets. To split a table, pass "
            '`table.groupby("study")`.'
        )
    if type(datasets).__name__.endswith("GroupBy"):  # first, since a column may be called "items"
        listed = [(key[0] if isinstance(key, tuple) and len(key) == 1 else key, group) for key, group in datasets]
    else:
        listed = list(datasets.items() if hasattr(datasets, "items") else enumerate(datasets))
    if not listed:
        raise ValueError("`datasets` is empty. Pass at least one data set.")
    return [key for key, _ in listed], [dataset for _, dataset in listed]
