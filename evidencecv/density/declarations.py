"""Apply the option `priors=`, and separate a model's prior from its likelihood.

A factor or observed site that is declared a prior need not integrate to one. The evidence is divided by the prior's own
integral, which takes a model of the prior alone.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.model_setup import survey_of
from evidencecv.errors import ModelError
from evidencecv.tracing.data import share_of
from evidencecv.tracing.held import Declared, Held

Name = TypeVar("Name")
Model = Callable[..., Any]


def with_priors(model: Model, data: Any, priors: tuple[str, ...]) -> Model:
    """Return the model with `priors` declared. Raises `ModelError` for a name that it does not observe."""
    return each_with_priors({"model": model}, lambda _: data, priors)["model"]


def each_with_priors(
    models: Mapping[Name, Model], data_of: Callable[[Name], Any], priors: tuple[str, ...]
) -> dict[Name, Model]:
    """Return each of several compared models with `priors` declared. Only one of them need observe each name."""
    if not priors:
        return dict(models)
    declared: dict[Name, Model] = {name: Declared(model, frozenset(priors)) for name, model in models.items()}
    surveys = []
    for name, model in declared.items():
        try:
            surveys.append(survey_of(model, share_of(model, data_of(name))))
        except ModelError:  # its own run will report that
            return declared
    if stray := [name for name in priors if not any(name in survey.prior_factors for survey in surveys)]:
        others = dict.fromkeys(name for survey in surveys for name in survey.observed)
        raise ModelError(
            f"`priors` names {stray[0]!r}, which is no factor or observed site. "
            f"The others are {', '.join(map(repr, others)) or 'none'}."
        )
    return declared


def prior_of(compiled: CompiledModel) -> Model:
    """Return the model without its likelihood, and without the latents that have no bearing on the prior's integral."""
    model, data = compiled.recipe[:2]
    prior = Held(Declared(model, frozenset(compiled.survey.unnormalised)), {}, only=set(compiled.survey.sites))
    return replace(prior, only=survey_of(prior, data).relevant)
