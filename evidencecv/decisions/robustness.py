"""`sensitivity`: how the evidence, or a Bayes factor, changes with a model's arguments, such as a prior's scale."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.conversion.entry import as_numpyro
from evidencecv.decisions.doubts import doubts, warn_of
from evidencecv.decisions.outcome import Outcome
from evidencecv.decisions.sweep import Sweep
from evidencecv.decisions.sweep_table import COLUMNS, mismatches, notices_of, tabulated
from evidencecv.density.declarations import each_with_priors
from evidencecv.errors import ModelError
from evidencecv.pipeline import read_options
from evidencecv.results.evidence import Evidence
from evidencecv.settings import traces_user_code
from evidencecv.tracing.data import bind, by_name, refuse_stray_keys, share_of, takes

if TYPE_CHECKING:
    from pandas import DataFrame

Model = Callable[..., Any]


@traces_user_code
def sensitivity(
    model: Model,
    data: Any = None,
    *,
    vary: Mapping[str, Iterable[Any]],
    against: Model | Evidence | None = None,
    **options: Any,
) -> DataFrame:
    """Estimate the evidence at each combination of values of some of the model's arguments.

    Where it can, it runs only a few combinations in full. Each of the others reweights the posterior draws of its
    neighbours, and gets a run of its own only if that does not reach `tol`. Rows that share neighbours have correlated
    errors.

    Args:
        model: A model, as for `estimate`.
        data: The model's data, as for `estimate`.
        vary: The values to try, by argument, such as `{"scale": [0.1, 0.5, 1.0]}`. They override `data`.
        against: A result or another model. If it is given, the table has the Bayes factors of `model` against it. A
            model gets those of the varied arguments that it takes.
        options: The keyword options of `estimate`, except `posterior`. The limits apply to each run, and `checkpoint`
            names a directory.

    Returns:
        A table for `plot_sensitivity`, with a row for each combination. Its columns are the varied arguments,
            `log_evidence`, `std_error` and `reliable`. With `against`, it also has `log_bayes_factor` and
            `log_bayes_factor_error`. A combination at which a model fails gets a warning and a row of NaN.
    """
    checked, setting = read_options("sensitivity", options)
    if setting.posterior is not None:
        raise ValueError("`posterior` belongs to one value of the arguments, and sensitivity tries many. Leave it out.")
    model, against = as_numpyro(model), as_numpyro(against)
    if not (against is None or isinstance(against, Evidence) or callable(against)):
        raise TypeError(f"`against` is a {type(against).__name__}. Pass a NumPyro model, or a result.")
    models = {"model": model} | ({"against": against} if callable(against) else {})
    grid, started = _grid(vary, models, data), time.perf_counter()

    def arguments_of(role: str, values: dict[str, Any]) -> dict[str, Any]:
        own = {name: value for name, value in values.items() if takes(models[role], name)}
        return by_name(models[role], share_of(models[role], data), own)

    first = {name: values[0] for name, values in grid.items()}
    models = each_with_priors(models, lambda role: arguments_of(role, first), setting.priors)
    rows = list(product(*(range(len(values)) for values in grid.values())))
    sweeps, positions = {}, {}
    for role, each in models.items():
        # Rows that differ only in arguments which this model does not take share one case.
        own = {axis: name for axis, name in enumerate(grid) if takes(each, name)}
        own_rows = [tuple(row[axis] for axis in own) for row in rows]
        distinct = {row: position for position, row in enumerate(dict.fromkeys(own_rows))}
        positions[role] = [distinct[row] for row in own_rows]
        values = [{name: grid[name][at] for name, at in zip(own.values(), row, strict=True)} for row in distinct]
        arguments = [arguments_of(role, given) for given in values]
        bind(each, arguments[0])
        ranks = [_places(grid[name]) for name in own.values()]
        places = np.array([[rank[at] for rank, at in zip(ranks, row, strict=True)] for row in distinct])
        labels = [", ".join(f"{name}={_short(value)}" for name, value in given.items()) or role for given in values]
        numeric = all(isinstance(value, Real) for given in values for value in given.values())
        cases = [(each, own) for own in arguments]
        sweeps[role] = Sweep(role, cases, labels, places, numeric, checked, setting, started)
    found = {role: sweep.run() for role, sweep in sweeps.items()}
    notices = [
        notice for role, sweep in sweeps.items() for notice in notices_of(f"`{role}` at", sweep.labels, found[role])
    ]
    ours = [found["model"][at] for at in positions["model"]]
    theirs = [found["against"][at] for at in positions["against"]] if callable(against) else None
    if isinstance(against, Evidence):
        theirs = [Outcome.of(against)] * len(rows)
        notices += [] if against.reliable else doubts({"against": against})[:1]
    warn_of(dict.fromkeys(notices + mismatches(ours, theirs)))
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


def _places(values: list[Any]) -> np.ndarray:
    """Return the position of each value along its axis of the grid: by size for numbers, and otherwise as listed."""
    numeric = all(isinstance(value, Real) for value in values)
    return np.argsort(np.argsort(values, kind="stable")) if numeric else np.arange(len(values))


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else " ".join(str(value).split())[:30]
