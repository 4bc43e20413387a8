"""`restrict`: the evidence of a model under a hypothesis, without the user having to rewrite the model.

A point hypothesis *holds* latents: it fixes their values and drops their priors. A region hypothesis takes two runs,
for the integral over the region and for the region's prior mass, and the evidence is their ratio.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from evidencecv.conversion.entry import as_numpyro
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.declarations import with_priors
from evidencecv.density.faults import fault_counts
from evidencecv.density.joint import Joint
from evidencecv.density.model_setup import survey_of
from evidencecv.errors import ModelError
from evidencecv.execution.progress import labelled
from evidencecv.options import Options, Setting
from evidencecv.pipeline import announced, conduct, read_options
from evidencecv.results.evidence import Evidence
from evidencecv.results.normalisation import divided, for_the_prior, tol_after
from evidencecv.results.region import within_the_region
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.data import bind
from evidencecv.tracing.element_names import Index, element_name, parsed_element
from evidencecv.tracing.held import Declared, Held, labels_of
from evidencecv.tracing.region import REGION_WEIGHT, InRegion, listed

_TRIALS = 256  # the most draws at which a held value is tested against its support

Model = Callable[..., Any]


@tolerates_underflow
def restrict(
    model: Model,
    data: Any = None,
    *,
    fix: Mapping[str, Any] | None = None,
    where: Callable[[dict[str, Any]], Any] | None = None,
    **options: Any,
) -> Evidence:
    """Estimate the evidence of a model under a hypothesis: `fix`, `where` or both.

    Args:
        model: A model, as for `estimate`.
        data: The model's data, as for `estimate`.
        fix: Values by latent site. Each such site is held at its value, and its prior is dropped. A name such as
            `"b[1]"` or `"level[west]"` holds one element.
        where: A function of one draw's latent and deterministic sites that returns true or false, such as
            `lambda s: s["a"] > s["b"]`. The prior is restricted to the region where it is true, and renormalised.
        options: The keyword options of `estimate`.

    Returns:
        The result under the hypothesis, ready for `compare` and `bayes_factor`. With `where`, its standard error
            includes that of the region's prior mass.

    Raises:
        ModelError: If a site is unknown, a value is outside its site's support, or the region has no prior mass.
    """
    checked, setting = read_options("restrict", options)
    if not fix and where is None:
        raise ValueError('restrict needs a hypothesis, such as fix={"effect": 0.0} or where=lambda s: s["effect"] > 0.')
    if where is not None and not callable(where):
        raise TypeError(f'`where` is {where!r}. Pass a function of the sites, such as lambda s: s["effect"] > 0.')
    model, data = as_numpyro(model, data)
    if not callable(model):
        bind(model, data)
    held = holding(with_priors(model, data, setting.priors), data, _numbers({} if fix is None else fix))
    if fix:
        check_held(held, data, "fix")
    try:
        result = (
            conduct(held, data, checked, setting) if where is None else _in_region(held, data, where, checked, setting)
        )
    except ModelError as error:
        if not fix or error.__cause__ is not None:
            raise
        raise _with_held_values(error, held, data) from None
    return announced(result)


def holding(model: Model, data: Any, numbers: dict[str, np.ndarray]) -> Held:
    """Return the model with latent sites, or their elements, held at `numbers`.

    A factor that acts as the prior of flat sites is dropped if all of those sites are held.
    """
    priors: dict[str, frozenset[str]] = {}
    with suppress(ModelError):  # the fault may be in a site that is held
        priors = survey_of(model, data).unnormalised
    dropped = [name for name, flat in priors.items() if flat and flat <= numbers.keys()]
    held = Held(Declared(model, frozenset(priors)), numbers, dropped_priors=dropped)
    return _with_elements(held, data) if any(str(name).endswith("]") for name in numbers) else held


def _with_held_values(error: ModelError, held: Held, data: Any) -> ModelError:
    """Return a version of `error` that names the held values, since the model may be valid without them."""
    values = " and ".join(
        f"'{element_name(site, index, labels_of(held))}' at {np.array2string(value, threshold=8)}"
        for site, index, value in _held_values(held)
    )
    compiled, problem = CompiledModel(held, data), str(error)
    counts = fault_counts(compiled)
    if broken := [
        site.name for site in compiled.survey.sites.values() if counts[site.name][2] and site.name in problem
    ]:
        problem = (
            f"the prior of site '{broken[0]}' is undefined. Hold '{broken[0]}' too, at the value that it tends to, or "
            "hold a value at which it has a prior."
        )
    return ModelError(f"With `fix` holding {values}, {problem}")


def _numbers(fix: Any) -> dict[str, np.ndarray]:
    """Return the user's `fix` as finite float arrays by name."""
    if not isinstance(fix, Mapping):
        raise TypeError(f'`fix` is {fix!r}. Pass values by site, such as {{"effect": 0.0}}.')
    values = {name: np.array(value) for name, value in fix.items()}
    for name, value in values.items():
        if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
            raise ModelError(f"`fix` holds site '{name}' at {fix[name]!r}. Give it finite numbers.")
    return {name: value.astype(float) for name, value in values.items()}


def _with_elements(held: Held, data: Any) -> Held:
    """Return the model with those of its held names that stand for an element, and for no site, held as elements."""
    with suppress(ModelError):  # only the names of the sites are wanted here
        survey_of(held, data)
    values, elements = dict(held.values), dict[str, dict[Index, float]]()
    for name, value in held.values.items():
        if name not in held.met and (parsed := parsed_element(name, held.met, labels_of(held))):
            site, index = parsed
            if site in held.values or index in elements.get(site, ()):
                raise ModelError(f"`fix` holds {name} twice. Leave one out.")
            if value.size != 1:
                raise ModelError(f"`fix` has shape {value.shape} for the element {name}. Give it one number.")
            elements.setdefault(site, {})[index] = values.pop(name).item()
    return replace(held, values=values, elements=elements, met={})


def _held_values(held: Held) -> list[tuple[str, Index, np.ndarray]]:
    """Return the site, the index and the value of all that is held. A whole site has an empty index."""
    elements = [(site, index, np.array(value)) for site, own in held.elements.items() for index, value in own.items()]
    return [*((site, (), value) for site, value in held.values.items()), *elements]


def check_held(held: Held, data: Any, argument: str) -> None:
    """Raise `ModelError` unless the held values belong to latent sites and lie within their supports.

    A support may depend on other latents, so a value passes if it is allowed at any of several draws from a widened
    prior. `argument` names the user's argument that gave the values, for the message.
    """
    trial = replace(held, trial=True, met={})
    density = Joint.of(CompiledModel(trial, data))
    for site in (*held.values, *held.elements):
        if not trial.met.get(site):
            kind = "is observed" if site in trial.met else "is no latent site of the model"
            latents = [each for each, latent in trial.met.items() if latent]
            raise ModelError(f"`{argument}` names {site!r}, which {kind}. Hold {listed(latents)}.")
    wanted = _held_values(held)
    rng, names = np.random.default_rng(0), list(dict.fromkeys(site for site, _, _ in wanted))
    count = int(np.clip(2**22 // max(density.compiled.dim, 1), 4, _TRIALS))
    found = density.complete(2 * rng.standard_normal((count, density.compiled.dim)), rng.random(count), names)
    for site, index, value in wanted:
        drawn = np.array([row[index] for row in found[site]])
        value = value.reshape(drawn.shape[1:]) if value.size == drawn[0].size else value
        if not (drawn == value).reshape(count, -1).all(axis=1).any():
            raise ModelError(
                f"`{argument}` holds site '{element_name(site, index, labels_of(held))}' at {value}, outside its "
                "prior's support. Give a value inside."
            )


def _in_region(held: Held, data: Any, where: Callable[..., Any], options: Options, setting: Setting) -> Evidence:
    """Return the evidence given `where`: the integral over the region, divided by the region's prior mass."""
    started = time.perf_counter()
    observed = survey_of(held, data).observed
    with labelled("prior mass", started):
        mass = _prior_mass(InRegion(replace(held, only=held.met), where, observed, wanted=True), data, options, setting)
    left = max(options.max_time - (time.perf_counter() - started), 1e-3)
    options = replace(options, tol=tol_after(mass, options.tol), max_time=left)
    part = conduct(InRegion(held, where, observed), data, options, setting, within_the_region)
    return divided(part, mass, "The region's prior mass", time.perf_counter() - started)


def _prior_mass(prior: InRegion, data: Any, options: Options, setting: Setting) -> Evidence:
    """Return the region's prior mass, as the evidence over the region of a model with no likelihood.

    Latents on which the region does not depend are held, so that they add no dimensions to the integral.
    """
    assert isinstance(prior.model, Held)
    survey = survey_of(prior, data)
    if survey.shapes[REGION_WEIGHT]:
        raise ModelError(
            f"`where` returns an array of shape {survey.shapes[REGION_WEIGHT]}. It must return one truth "
            "value: join them with `.all()` or `.any()`."
        )
    options = for_the_prior(options)
    prior = replace(prior, model=replace(prior.model, only=survey.relevant))
    mass = conduct(prior, data, options, Setting(progress_bar=setting.progress_bar), within_the_region)
    if mass.log_evidence == -np.inf and mass.diagnostics.seconds < options.max_time / 2:
        raise ModelError(
            "`where` holds at no draw of the prior, even when they are pushed towards it, so the region is empty. "
            "Check its bounds; for a hypothesis of equality, use `fix=`."
        )
    return mass
