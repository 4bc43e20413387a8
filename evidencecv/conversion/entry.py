"""`from_pymc`, and the helpers by which every function that takes a model accepts one from PyMC or Bambi.

PyMC is optional, so the modules that import it are loaded only when such a model arrives.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from evidencecv.conversion.converted import Converted
from evidencecv.errors import warn
from evidencecv.settings import traces_user_code


@traces_user_code
def from_pymc(model: Any) -> Callable[[], None]:
    """Return the NumPyro model behind a PyMC or Bambi model. Every function that takes a model calls this itself.

    Args:
        model: A `pymc.Model` or a `bambi.Model`. Its data are copied as they are now.

    Returns:
        A model of no arguments, with a site for each variable. Its density has been checked against PyMC's.

    Raises:
        ModelError: For a distribution, transform or operation that has no conversion, naming the variable.
    """
    if not (_is_model_of("pymc", model) or _is_model_of("bambi", model)):
        raise TypeError(f"`model` is a {type(model).__name__}. Pass a pymc.Model or a bambi.Model.")
    from evidencecv.conversion.reading import converted

    if _is_model_of("pymc", model):
        return converted(model)
    if not model.built:
        model.build()
    if terms := _with_default_priors(model):
        warn(
            f"The priors of {', '.join(map(repr, terms))} are Bambi's defaults, most of which are scaled to the data. "
            "A Bayes factor depends on them however much data there is, so set them with `priors=` of bambi.Model."
        )
    return replace(converted(model.backend.model), from_a_formula=True)


def as_numpyro(model: Any) -> Any:
    """Return the conversion of a PyMC or Bambi model, and anything else as it is."""
    return from_pymc(model) if _is_model_of("pymc", model) or _is_model_of("bambi", model) else model


def on_any_data(model: Any, argument: str) -> Callable[[Any], tuple[Callable[..., Any], Any]]:
    """Return a function from a data set to a NumPyro model and its `data`. `argument` names the model in an error."""
    if _is_model_of("pymc", model):
        from evidencecv.conversion.reading import converted

        return lambda dataset: (converted(model, dataset), None)
    if not callable(model):
        raise TypeError(
            f"`{argument}` is a {type(model).__name__}, which takes no other data. Pass a NumPyro model, or a PyMC "
            "model with its data in `pm.Data`. For Bambi, build a model on each data set and estimate each."
        )
    return lambda dataset: (model, dataset)


def prior_conflicts(models: Mapping[Any, Any]) -> list[str]:
    """Return a warning if Bambi gave a term different priors in models that are compared, and else nothing."""
    priors: dict[str, set[str]] = {}
    for model in (each for each in models.values() if isinstance(each, Converted) and each.from_a_formula):
        for name, prior in model.constant_priors().items():
            priors.setdefault(name, set()).add(prior)
    if not (differing := [name for name, own in priors.items() if len(own) > 1]):
        return []
    return [
        f"The models give different priors to {', '.join(map(repr, differing))}, so their Bayes factor compares those "
        "too. Bambi's defaults depend on which other terms are present. Set the same `priors=` in each model."
    ]


def _is_model_of(package: str, model: Any) -> bool:
    """Return whether `model` is the package's `Model`, without importing it: whoever holds one has done so already."""
    return isinstance(model, getattr(sys.modules.get(package), "Model", ()))


def _with_default_priors(model: Any) -> list[str]:
    """Return the names of a Bambi model's terms whose priors Bambi chose itself."""
    names = []
    for name, part in (getattr(model, "parameters", None) or model.components).items():
        terms = part.terms if hasattr(part, "terms") else {name: part}
        names += [term for term, own in terms.items() if getattr(getattr(own, "prior", None), "auto_scale", False)]
    return list(dict.fromkeys(names))
