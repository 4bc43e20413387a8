"""Read from a Bambi model what its PyMC model does not say: how it centres predictors, and which priors it chose."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from evidencecv.conversion.converted import Converted, Variable
from evidencecv.internals import bambi_defaults, bambi_priors, named_in_set_priors


def as_bambi_reports(converted: Converted, model: Any) -> Converted:
    """Return the conversion with each intercept at predictors of zero. In the PyMC model it is at their means."""
    variables = list(converted.variables)
    for part in (each.component for each in model.backend.distributional_components.values()):
        if model.center_predictors and part.intercept_term and part.common_terms:
            means = {_name(term): np.ravel(term.data.mean(0)) for term in part.common_terms.values()}
            variables = _uncentred(variables, _name(part.intercept_term), means)
    return replace(converted, variables=variables, from_a_formula=True)


def _uncentred(variables: list[Variable], intercept: str, means: dict[str, np.ndarray]) -> list[Variable]:
    """Return the variables with the intercept given `means`, and moved behind the slopes on which it then depends."""
    (moved,) = (replace(each, predictor_means=means) for each in variables if each.name == intercept)
    others = [each for each in variables if each.name != intercept]
    place = 1 + max(at for at, each in enumerate(others) if each.name in means)
    return [*others[:place], moved, *others[place:]]


def _name(term: Any) -> str:
    return term.alias or term.name


def with_default_priors(model: Any) -> list[str]:
    """Return the names of the terms whose priors Bambi chose itself.

    Bambi marks those priors, but `set_priors` clears every mark. After it, they are known by their values.
    """
    priors, named = bambi_priors(model), named_in_set_priors(model)
    defaults = {key for key, prior in priors.items() if getattr(prior, "auto_scale", False)}
    if named is not None:
        defaults |= _equal_to_the_defaults(model, kept=())
        # An intercept's default depends on which slopes had theirs when the model was made.
        slopes = {key for key in priors.keys() - defaults if key[1] != "Intercept" and "|" not in key[1]}
        defaults |= _equal_to_the_defaults(model, slopes) | _equal_to_the_defaults(model, slopes.difference(named))
    return list(dict.fromkeys(key[1] for key in priors if key in defaults.difference(named or ())))


def _equal_to_the_defaults(model: Any, kept: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
    priors = bambi_priors(model)
    return {key for key, default in bambi_defaults(model, kept).items() if _are_equal(default, priors[key])}


def _are_equal(first: Any, second: Any) -> bool:
    """Return whether two of Bambi's priors, or two arguments of priors, are the same."""
    if not (hasattr(first, "args") and hasattr(second, "args")):
        return np.array_equal(first, second)
    same_form = (first.name, first.args.keys()) == (second.name, second.args.keys())
    return same_form and all(_are_equal(own, second.args[name]) for name, own in first.args.items())
