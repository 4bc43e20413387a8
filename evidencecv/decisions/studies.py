"""`estimate_many`: one model's evidence on many data sets, which share compiled programs and a first fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from evidencecv.conversion.entry import on_any_data
from evidencecv.decisions.doubts import warn_of
from evidencecv.decisions.series import Series
from evidencecv.decisions.sweep_table import mismatches, notices_of, tabulated
from evidencecv.density.declarations import each_with_priors
from evidencecv.pipeline import read_options
from evidencecv.settings import traces_user_code
from evidencecv.tracing.containers import is_table
from evidencecv.tracing.data import refuse_stray_keys, share_of
from evidencecv.tracing.held import Declared

if TYPE_CHECKING:
    from pandas import DataFrame

Model = Callable[..., Any]


@traces_user_code
def estimate_many(
    model: Model, datasets: Iterable[Any] | Mapping[Any, Any], against: Model | None = None, **options: Any
) -> DataFrame:
    """Estimate the evidence of a model on each of many data sets, for design analyses and simulation studies.

    Args:
        model: A NumPyro or PyMC model, as for `estimate`.
        datasets: A sequence, a mapping or a pandas `groupby` of data sets, each like the `data` of `estimate`. For a
            PyMC model, each is a dict of values for its `Data`.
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
    if all(map(callable, models.values())):
        refuse_stray_keys(models.values(), items[0])
    if setting.priors:
        first = {role: reader(items[0]) for role, reader in readers.items()}
        each_with_priors({role: own[0] for role, own in first.items()}, lambda role: first[role][1], setting.priors)
    labels, found, notices = [f"data set {key!r}" for key in keys], {}, []
    for role, reader in readers.items():
        found[role] = Series(role, partial(_case, reader, setting.priors), checked, setting).run(items, labels)
        notices += notices_of(f"`{role}` on", labels, found[role])
    warn_of(dict.fromkeys(notices + mismatches(found["model"], found.get("against"))))
    return tabulated({}, found["model"], found.get("against"), pandas.Index(keys))


def _case(reader: Callable[[Any], tuple[Model, Any]], priors: tuple[str, ...], dataset: Any) -> tuple[Model, Any]:
    """Return the model for one data set, with its `priors` declared, and the part of the data that it takes."""
    model, data = reader(dataset)
    return Declared(model, frozenset(priors)) if priors else model, share_of(model, data)


def _read(datasets: Any) -> tuple[list[Any], list[Any]]:
    """Return the keys of the data sets, or their positions if they have no keys, and the data sets themselves."""
    if is_table(datasets) or isinstance(datasets, str | bytes) or not isinstance(datasets, Iterable):
        raise TypeError(
            f"`datasets` is a {type(datasets).__name__}. Pass a list or a dict of data sets. To split a table, pass "
            '`table.groupby("study")`.'
        )
    pairs = datasets.items() if hasattr(datasets, "items") else datasets if hasattr(datasets, "ngroups") else None
    if not (listed := list(enumerate(datasets) if pairs is None else pairs)):
        raise ValueError("`datasets` is empty. Pass at least one data set.")
    return [key for key, _ in listed], [dataset for _, dataset in listed]
