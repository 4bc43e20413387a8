"""Apply the option `priors=`, and separate a model's prior from its likelihood.

A factor or observed site that is declared a prior need not integrate to one. The evidence is divided by the prior's own
integral, which takes a model of the prior alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.model_setup import survey_of
from evidencecv.errors import ModelError
from evidencecv.tracing.held import Declared, Held

Model = Callable[..., Any]


def declared(model: Model, priors: tuple[str, ...]) -> Model:
    return Declared(model, frozenset(priors)) if priors else model


def with_priors(model: Model, data: Any, priors: tuple[str, ...]) -> Model:
    """Return the model with `priors` declared. Raises `ModelError` for a name that it does not observe."""
    refuse_stray_priors([(model, data)], priors)
    return declared(model, priors)


def refuse_stray_priors(models: Iterable[tuple[Model, Any]], priors: tuple[str, ...]) -> None:
    """Raise `ModelError` for a name in `priors` that none of these models, each with its data, observes."""
    try:
        surveys = [survey_of(declared(model, priors), data) for model, data in models] if priors else []
    except ModelError:  # that model's own run will report it
        return
    if stray := [name for name in priors if not any(name in survey.prior_factors for survey in surveys)]:
        others = dict.fromkeys(name for survey in surveys for name in survey.observed)
        raise ModelError(
            f"`priors` names {stray[0]!r}, which is no factor or observed site. "
            f"The others are {', '.join(map(repr, others)) or 'none'}."
        )


def prior_of(compiled: CompiledModel) -> Model:
    """Return the model without its likelihood, and without the latents that have no bearing on the prior's integral."""
    model, data = compiled.recipe[:2]
    prior = Held(Declared(model, frozenset(compiled.survey.unnormalised)), {}, only=set(compiled.survey.sites))
    return replace(prior, only=survey_of(prior, data).relevant)
