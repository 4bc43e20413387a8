"""`sensitivity`: how the evidence, or a Bayes factor, changes with a model's arguments, such as a prior's scale."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.conversion.entry import converted_once
from evidencecv.decisions.cases import cases_of, run_cases
from evidencecv.decisions.doubts import doubts, warn_of
from evidencecv.decisions.outcome import Outcome
from evidencecv.decisions.rows import COLUMNS, mismatches, notices_of, tabulated
from evidencecv.errors import ModelError
from evidencecv.pipeline import read_options
from evidencecv.results.evidence import Evidence
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.data import bind, by_name, refuse_stray_keys, share_of, takes

if TYPE_CHECKING:
    from pandas import DataFrame

Model = Callable[..., Any]


@tolerates_underflow
def sensitivity(
    model: Model,
    data: Any = None,
    *,
    vary: Mapping[str, Iterable[Any]],
    against: Model | Evidence | None = None,
    **options: Any,
) -> DataFrame:
    """Estimate the evidence at each combination of values of some of the model's arguments.

    Args:
        model: A model, as for `estimate`.
        data: The model's data, as for `estimate`.
        vary: The values to try, by argument, such as `{"scale": [0.1, 0.5, 1.0]}`. They override `data`.
        against: A result or another model. If it is given, the table has the Bayes factors of `model` against it. A
            model gets those of the varied arguments that it takes.
        options: The keyword options of `estimate`, except `posterior`. They apply to each run, but `executor` spreads
            whole runs over its workers, and `checkpoint` names a directory.

    Returns:
        A table for `plot_sensitivity`, with a row for each combination. Its columns are the varied arguments,
            `log_evidence`, `std_error` and `reliable`. With `against`, it also has `log_bayes_factor` and
            `log_bayes_factor_error`. A combination at which a model fails gets a warning and a row of NaN.
    """
    checked, setting = read_options("sensitivity", options)
    if setting.posterior is not None:
        raise ValueError("`posterior` belongs to one value of the arguments, and sensitivity tries many. Leave it out.")
    model, against = converted_once(model), converted_once(against)
    if not (against is None or isinstance(against, Evidence) or callable(against)):
        raise TypeError(f"`against` is a {type(against).__name__}. Pass a NumPyro model, or a result.")
    models = {"model": model} | ({"against": against} if callable(against) else {})
    grid = _grid(vary, models, data)
    rows = list(product(*(range(len(values)) for values in grid.values())))
    cases, labels, positions = [], {}, {}
    for role, each in models.items():
        # Rows that differ only in arguments which this model does not take share one case.
        own = {axis: name for axis, name in enumerate(grid) if takes(each, name)}
        own_rows = [tuple(row[axis] for axis in own) for row in rows]
        distinct = {row: position for position, row in enumerate(dict.fromkeys(own_rows))}
        positions[role] = [distinct[row] for row in own_rows]
        values = [{name: grid[name][at] for name, at in zip(own.values(), row, strict=True)} for row in distinct]
        labels[role] = [_label(given) or role for given in values]
        cases += cases_of(role, labels[role], [(role, given) for given in values])
    found = run_cases(partial(_with_values, models, data), cases, checked, setting)
    notices = [notice for role in models for notice in notices_of(f"`{role}` at", labels[role], found[role])]
    ours = [found["model"][at] for at in positions["model"]]
    theirs = [found["against"][at] for at in positions["against"]] if callable(against) else None
    if isinstance(against, Evidence):
        theirs = [Outcome.of(against)] * len(rows)
        notices += [] if against.reliable else doubts({"against": against})[:1]
    warn_of(notices + mismatches(ours, theirs))
    return tabulated({name: [grid[name][row[axis]] for row in rows] for axis, name in enumerate(grid)}, ours, theirs)


def _grid(vary: Any, models: dict[str, Model], data: Any) -> dict[str, list[Any]]:
    """Return the user's `vary` as a checked list of values for each argument."""
    example = 'such as {"scale": [0.1, 0.5, 1.0]}'
    if not callable(models["model"]):
        bind(models["model"], data)
    if not isinstance(vary, Mapping) or not vary:
        raise TypeError(f"`vary` is {vary!r}. Pass values by argument of the model, {example}.")
    grid = {}
    for name, values in vary.items():
        if not any(takes(model, name) for model in models.values()):
            raise ModelError(
                f"`vary` names {name!r}, which is no parameter of the model. Make it one of its arguments."
            )
        if name in COLUMNS:
            raise ValueError(f"`vary` names {name!r}, which is also a column of the table. Rename that argument.")
        if isinstance(values, str) or not np.iterable(values) or not (listed := list(values)):
            raise ValueError(f"`vary[{name!r}]` is {values!r}. Pass a list of values to try, {example}.")
        grid[name] = [value.item() if getattr(value, "shape", None) == () else value for value in listed]
    refuse_stray_keys(models.values(), data)
    return grid


def _with_values(models: dict[str, Model], data: Any, item: tuple[str, dict[str, Any]]) -> tuple[Model, Any]:
    role, values = item
    model = models[role]
    return model, by_name(model, share_of(model, data), values)


def _label(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_short(value)}" for name, value in values.items())


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else " ".join(str(value).split())[:30]
