"""`compare` and `bayes_factor`: rank models by their evidences, with the Monte Carlo error carried through."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import hypot, isnan
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.conversion.entry import converted_once
from evidencecv.decisions.cases import cases_of, run_cases
from evidencecv.decisions.doubts import doubts, incomparable, prior_conflicts, quoted, warn_of
from evidencecv.decisions.outcome import Outcome
from evidencecv.decisions.ranking import OPEN_WITHIN, rank
from evidencecv.pipeline import read_options
from evidencecv.results.display import caution, with_error
from evidencecv.results.evidence import Evidence
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.data import refuse_stray_keys, share_of

if TYPE_CHECKING:
    from pandas import DataFrame

# The least absolute log Bayes factor of each grade, from Kass and Raftery (1995), section 3.2. Their thresholds of
# 2, 6 and 10 are on twice the log Bayes factor.
GRADES = ((5.0, "very strong"), (3.0, "strong"), (1.0, "positive"), (0.0, "not worth more than a bare mention"))
_NO_PROBABILITIES = 'No model has a probability without it: for those among the rest, compare `table.attrs["results"]`.'


@dataclass(frozen=True)
class BayesFactor:
    """The Bayes factor of one model against another. It is made by `bayes_factor`.

    Attributes:
        log_bayes_factor: ln Z of the first model minus ln Z of the second.
        std_error: Its Monte Carlo standard error, with the two runs taken to be independent.
        strength: The grade of its absolute value on the scale of Kass and Raftery (1995).
        reliable: Whether both results are reliable, and are of the same observations.
    """

    log_bayes_factor: float
    std_error: float
    strength: str
    reliable: bool
    _imprecise: bool = field(default=False, repr=False, compare=False)

    @property
    def verdict(self) -> str:
        """The worse of the two results' verdicts, or "unreliable" if they are of different observations."""
        return "reliable" if self.reliable else "imprecise" if self._imprecise else "unreliable"

    def __str__(self) -> str:
        favoured = "the first model" if self.log_bayes_factor > 0 else "the second model"
        if abs(self.log_bayes_factor) <= OPEN_WITHIN * self.std_error:
            reading = "the Monte Carlo error leaves open which model is favoured"
        else:
            reading = f"the evidence for {favoured} is {self.strength}"
        return (
            f"ln Bayes factor {with_error(self.log_bayes_factor, self.std_error)}: {reading}{caution([self.verdict])}"
        )


def bayes_factor(first: Evidence, second: Evidence) -> BayesFactor:
    """Return the Bayes factor of one result against another.

    It warns if either result is not reliable, or if the two models seem to have observed different data.

    Args:
        first: The result for the numerator, from `estimate`, `restrict` or `load`.
        second: The result for the denominator.

    Returns:
        An object whose `log_bayes_factor` is positive when the data favour `first`, and whose `std_error` is the Monte
            Carlo error of that. Its `strength` grades the absolute value in the words of Kass and Raftery (1995). Its
            `verdict` is the worse of the two results' verdicts, or "unreliable" if their observations differ, and
            `reliable` says whether that is "reliable".
    """
    results: dict[Hashable, Evidence] = {"first": first, "second": second}
    for name, result in results.items():
        if not isinstance(result, Evidence):
            raise TypeError(f"`{name}` is a {type(result).__name__}. Pass a result of evidencecv.estimate or load.")
    difference = first.log_evidence - second.log_evidence
    if isnan(difference):
        raise ValueError("`first` and `second` both have zero evidence, so they have no ratio. See their `warnings`.")
    warn_of(doubts(results))
    strength = next(words for least, words in GRADES if abs(difference) >= least)
    error = hypot(first.std_error, second.std_error)
    sound = first._sound and second._sound and not incomparable([first._observations, second._observations])
    return BayesFactor(difference, error, strength, sound and first.reliable and second.reliable, sound)


@tolerates_underflow
def compare(
    models: Mapping[Any, Evidence | Callable[..., Any]],
    data: Any = None,
    *,
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    **options: Any,
) -> DataFrame:
    """Rank models by their posterior probabilities.

    A model that fails gets a warning and a row of NaN at the end of the table. It might have been the best, so every
    probability is then NaN too. If all the models fail, the first error is raised. Models of different observations
    get no probabilities either, and no row is then `reliable`.

    Args:
        models: Models or finished results, or a mix of both, by name.
        data: The data for the models that are still to be estimated, as for `estimate`. If it is a dict, each model
            gets the keys that it takes.
        prior: The models' prior probabilities, by name or in the order of `models`. They need not sum to one. None
            makes them equal.
        options: The keyword options of `estimate`. They apply to each run, but `executor` spreads whole models over its
            workers, and `checkpoint` names a directory.

    Returns:
        A table with a row for each model, the most probable first. Its columns are `log_evidence` and `std_error`;
            `log_bayes_factor`, against the first row, and `log_bayes_factor_error`; `probability` and
            `probability_error`; `ranking_open`, which is true if the log posterior odds against some other model are
            within two standard errors of zero; and `reliable`. `table.attrs["results"]` holds the results by name, and
            `table.attrs["failures"]` the error messages. `table.attrs["imprecise"]` names the rows whose only fault is
            an error above `tol`.
    """
    models = _read_models(models)
    priors = read_priors(prior, list(models))
    outcomes = _estimate_models(models, data, options)
    found = dict(models) | {name: outcome.result for name, outcome in outcomes.items()}
    results = {name: result for name, result in found.items() if result is not None}
    errors = {name: outcome.error for name, outcome in outcomes.items() if outcome.error}
    if not results:
        name, error = next(iter(errors.items()))
        error.add_note(f"Every model failed. This is the error of {name!r}.")
        raise error
    failures = {name: f"{type(error).__name__}: {error}" for name, error in errors.items()}
    comparable = not incomparable(result._observations for result in results.values())
    table = _table(results, priors, list(failures), comparable)
    notices = [f"Model {name!r} failed. {why.rstrip('.')}. {_NO_PROBABILITIES}" for name, why in failures.items()]
    if undecided := list(table.index[table["ranking_open"]]):
        notices.append(
            f"The Monte Carlo error leaves the ranking of {quoted(undecided)} open. "
            "Estimate them with a smaller `tol`, or read them as tied."
        )
    notes = [f"Model {name!r}: {own.warning}" for name, own in outcomes.items() if own.reliable and own.warning]
    warn_of(notes + notices + prior_conflicts(outcomes.values()) + doubts(results))
    imprecise = [name for name, result in results.items() if result._imprecise and comparable]
    table.attrs.update(results=results, failures=failures, imprecise=imprecise)
    return table


def _read_models(models: object) -> dict[Any, Any]:
    example = "such as {'constant': result_a, 'flood': result_b}"
    if not isinstance(models, Mapping):
        raise TypeError(f"`models` is a {type(models).__name__}. Pass a dict of results or models by name, {example}.")
    if not models:
        raise ValueError(f"`models` is empty. Pass results or models by name, {example}.")
    read = {name: converted_once(model) for name, model in models.items()}
    for name, model in read.items():
        if not isinstance(model, Evidence) and not callable(model):
            raise TypeError(
                f"`models[{name!r}]` is a {type(model).__name__}. "
                "Pass a NumPyro model function, or a result of evidencecv.estimate or load."
            )
    return read


def read_priors(prior: Any, names: list[Hashable]) -> dict[Hashable, float]:
    """Return the models' prior probabilities by name, checked but not normalised, from the user's `prior`."""
    if prior is None:
        return dict.fromkeys(names, 1.0)
    if hasattr(prior, "keys"):
        if set(prior.keys()) != set(names):
            raise ValueError(f"`prior` names {quoted(prior.keys())}. Give one probability each to {quoted(names)}.")
        prior = [prior[name] for name in names]
    problem = f"`prior` is {prior!r}. Give each of the {len(names)} models a probability: none negative, not all zero."
    try:
        values = np.asarray(prior, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(problem) from error
    if values.shape != (len(names),) or not np.isfinite(values).all() or values.min() < 0 or not values.any():
        raise ValueError(problem)
    return dict(zip(names, values.tolist(), strict=True))


def _estimate_models(models: Mapping[Hashable, Any], data: Any, options: dict[str, Any]) -> dict[Hashable, Outcome]:
    """Return, by name, the outcome of each entry of `models` that is not already a result."""
    pending = {name: model for name, model in models.items() if not isinstance(model, Evidence)}
    checked, setting = read_options("compare", options)
    if not pending and (data is not None or options):
        raise ValueError(
            f"{quoted(list(options) or ['data'])} would have no effect, since `models` holds only finished results. "
            "Pass model functions to estimate them anew. Prior probabilities go in `prior=`."
        )
    if setting.posterior is not None and len(pending) > 1:
        raise ValueError("`posterior` belongs to one model. Pass it to estimate, and compare the results.")
    refuse_stray_keys(pending.values(), data)
    make, cases = partial(_with_its_share, data), cases_of("", list(pending), list(pending.values()))
    return dict(zip(pending, run_cases(make, cases, checked, setting, keep=True).get("", []), strict=True))


def _with_its_share(data: Any, model: Any) -> tuple[Any, Any]:
    return model, share_of(model, data)


def _table(
    results: dict[Hashable, Evidence], priors: dict[Hashable, float], failed: list[Hashable], comparable: bool
) -> DataFrame:
    """Return the table of `compare`, with a last row of NaN for each model that `failed`."""
    import pandas

    from evidencecv.decisions.table import Table

    values, errors = np.array([(result.log_evidence, result.std_error) for result in results.values()]).T
    with np.errstate(divide="ignore"):
        log_prior = np.log([priors[name] for name in results])
    columns = {"log_evidence": values, "std_error": errors, **rank(values, errors, log_prior)}
    if failed or not comparable:
        columns |= dict.fromkeys(("probability", "probability_error"), np.full(len(values), np.nan))
    columns["reliable"] = np.array([result.reliable and comparable for result in results.values()])
    order = np.argsort(-(values + log_prior), kind="stable")
    names = list(results)
    return Table(
        {
            label: np.append(column[order], np.full(len(failed), False if column.dtype == bool else np.nan))
            for label, column in columns.items()
        },
        index=pandas.Index([names[row] for row in order] + failed, tupleize_cols=False),
    )
