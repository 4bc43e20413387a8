"""`from_pymc`, and the helpers by which every function that takes a model accepts one from PyMC or Bambi.

PyMC is optional, so the modules that import it are loaded only when such a model arrives.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from evidencecv.conversion.converted import Converted
from evidencecv.conversion.formulas import as_bambi_reports, with_default_priors
from evidencecv.errors import warn
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.data import share_of
from evidencecv.tracing.held import labels_of
from evidencecv.tracing.readings import built_by


@tolerates_underflow
def from_pymc(model: Any) -> Callable[[], None]:
    """Return the NumPyro model behind a PyMC or Bambi model. Every function that takes a model calls this itself.

    Args:
        model: A `pymc.Model` or a `bambi.Model`. Its data are copied as they are now.

    Returns:
        A model of no arguments, with a site for each variable. Its density has been checked against PyMC's.

    Raises:
        ModelError: For a distribution, transform or operation that has no conversion, naming the variable.
    """
    if not is_pymc(model):
        raise TypeError(f"`model` is a {type(model).__name__}. Pass a pymc.Model or a bambi.Model.")
    from evidencecv.conversion.reading import converted

    if _is_model_of("pymc", model):
        return converted(model)
    if not model.built:
        model.build()
    if terms := with_default_priors(model):
        warn(
            f"The priors of {', '.join(map(repr, terms))} are Bambi's defaults, most of which are scaled to the data. "
            "A Bayes factor depends on them however much data there is, so set them with `priors=` of bambi.Model."
        )
    return as_bambi_reports(converted(model.backend.model), model)


def as_numpyro(model: Any, data: Any) -> tuple[Any, Any]:
    """Return the NumPyro model, and its data, that a user's `model` and `data` stand for.

    A function that returns a model stands for that model, and `data` is the function's arguments.
    """
    if is_pymc(model):
        return from_pymc(model), data
    built = built_by(model, data)
    return as_numpyro(built, None) if is_model(built) else (model, data)


def is_pymc(model: Any) -> bool:
    """Return whether `model` is a PyMC or a Bambi model."""
    return _is_model_of("pymc", model) or _is_model_of("bambi", model)


def is_model(model: Any) -> bool:
    return callable(model) or is_pymc(model)


def converted_once(model: Any) -> Any:
    """Return the conversion of a PyMC or Bambi model, and anything else as it is, for a caller with many runs."""
    return from_pymc(model) if is_pymc(model) else model


def on_any_data(model: Any, argument: str) -> Callable[[Any], tuple[Callable[..., Any], Any]]:
    """Return a function from a data set to a NumPyro model and its `data`. `argument` names the model in an error."""
    if _is_model_of("pymc", model):
        from evidencecv.conversion.reading import converted

        return lambda dataset: (converted(model, dataset), None)
    if not callable(model):
        raise TypeError(
            f"`{argument}` is a {type(model).__name__}, which takes no other data. Pass a NumPyro model, a PyMC "
            "model with its data in `pm.Data`, or a function that builds a PyMC or Bambi model from a data set."
        )
    return lambda dataset: (model, share_of(model, dataset))


def formula_priors(model: Any) -> dict[str, str]:
    """Return, by name, a digest of each constant prior of a model that Bambi built. Other models give none."""
    inner = labels_of(model)
    return inner.constant_priors() if isinstance(inner, Converted) and inner.from_a_formula else {}


def _is_model_of(package: str, model: Any) -> bool:
    """Return whether `model` is the package's `Model`, without importing it: whoever holds one has done so already."""
    return isinstance(model, getattr(sys.modules.get(package), "Model", ()))
