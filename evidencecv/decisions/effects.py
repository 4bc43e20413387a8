"""`effects`: a Bayes factor for each coefficient of a model, against the same model with that coefficient fixed.

Each takes a run of its own. Unlike a Savage-Dickey ratio from posterior draws, that stays accurate when the null value
lies far in the posterior's tail.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.conversion.entry import as_numpyro
from evidencecv.decisions.cases import cases_of, run_cases
from evidencecv.decisions.doubts import warn_of
from evidencecv.decisions.restriction import check_held
from evidencecv.decisions.rows import notices_of, tabulated
from evidencecv.density.declarations import with_priors
from evidencecv.density.model_setup import survey_of
from evidencecv.errors import ModelError
from evidencecv.pipeline import read_options
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.element_names import Index, element_name, parsed_element
from evidencecv.tracing.held import Held, labels_of
from evidencecv.tracing.region import listed

if TYPE_CHECKING:
    from pandas import DataFrame

_WHOLE = "the whole model"
_COLUMNS = ["log_bayes_factor", "log_bayes_factor_error", "reliable"]


@tolerates_underflow
def effects(
    model: Callable[..., Any], data: Any, sites: str | Iterable[str], null: float = 0.0, **options: Any
) -> DataFrame:
    """Estimate, for each element of some latent sites, the Bayes factor against holding that element at `null`.

    Args:
        model: A model, as for `estimate`.
        data: The model's data, as for `estimate`.
        sites: The name of a latent site, or several names. A name such as `"b[1]"` stands for one element.
        null: The value at which each element is held in turn, as by the `fix` of `restrict`.
        options: The keyword options of `estimate`, except `posterior`. They apply to each run, but `executor` spreads
            whole runs over its workers, and `checkpoint` names a directory.

    Returns:
        A table with a row for each element, named as in `"b[1]"` or `"level[west]"`, and the columns
            `log_bayes_factor`, `log_bayes_factor_error` and `reliable`. A positive value favours the model in which the
            element is free. An element whose run fails gets a warning and a row of NaN.

    Raises:
        ModelError: If a site is unknown, if `null` is outside a site's support, or if a prior other than a
            `MultivariateNormal` ties a site's elements together.
    """
    checked, setting = read_options("effects", options)
    if setting.posterior is not None:
        raise ValueError("`posterior` belongs to one model, and effects estimates many. Leave it out.")
    if isinstance(null, bool) or not isinstance(null, Real) or not isfinite(null):
        raise ValueError(f"`null` is {null!r}. Pass one finite number, such as 0.0.")
    model, data = as_numpyro(model, data)
    model = with_priors(model, data, setting.priors)
    elements = _elements(model, data, sites)

    def holding(chosen: Iterable[tuple[str, Index]]) -> Held:
        """Return the model with the `chosen` elements held at `null`.

        Every site is named in every run, even if none of its elements is held, so that all runs have the same trace and
        can share compiled programs.
        """
        held: dict[str, dict[Index, float]] = {site: {} for site, _ in elements}
        for site, index in chosen:
            held[site][index] = float(null)
        return Held(model, {}, held)

    for site in dict.fromkeys(site for site, _ in elements):
        check_held(holding(each for each in elements if each[0] == site), data, "null")
    labels = [_WHOLE, *(element_name(*each, labels_of(model)) for each in elements)]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ModelError(f"`sites` has two elements that are named {repeated[0]!r}. Rename the site, or the label.")
    cases = cases_of("effects", labels, [[], *([each] for each in elements)])
    outcomes = run_cases(lambda chosen: (holding(chosen), data), cases, checked, setting)["effects"]
    whole, *held = outcomes
    if whole.error:
        raise whole.error
    warn_of(notices_of("For", labels, outcomes))
    return tabulated({}, [whole] * len(held), held, labels[1:])[_COLUMNS]


def _elements(model: Callable[..., Any], data: Any, sites: Any) -> list[tuple[str, Index]]:
    """Return the distinct (site, index) pairs that the user's `sites` stand for."""
    names = [sites] if isinstance(sites, str) else list(sites) if np.iterable(sites) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f'`sites` is {sites!r}. Pass the name of a latent site, or several, such as ["b"].')
    latents, elements = survey_of(model, data).sites, []
    for name in names:
        if name in latents:
            elements += [(name, index) for index in np.ndindex(latents[name].value_shape)]
        elif parsed := parsed_element(name, latents, labels_of(model)):
            elements.append(parsed)
        else:
            raise ModelError(f"`sites` names {name!r}, which is no latent site of the model. Use {listed(latents)}.")
    return list(dict.fromkeys(elements))
