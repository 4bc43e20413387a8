"""A Bayes factor for each coefficient: `effects`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.conversion.entry import as_numpyro
from evidencecv.decisions.doubts import warn_of
from evidencecv.decisions.restriction import check_held
from evidencecv.decisions.series import Series
from evidencecv.decisions.sweep_table import notices_of, tabulated
from evidencecv.density.declarations import with_priors
from evidencecv.density.model_setup import survey_of
from evidencecv.errors import ModelError
from evidencecv.pipeline import read_options
from evidencecv.settings import traces_user_code
from evidencecv.tracing.elements import Index, element_name, parsed_element
from evidencecv.tracing.held import Held
from evidencecv.tracing.region import listed

if TYPE_CHECKING:
    from pandas import DataFrame

_WHOLE = "the whole model"
_COLUMNS = ["log_bayes_factor", "log_bayes_factor_error", "reliable"]


@traces_user_code
def effects(
    model: Callable[..., Any], data: Any, sites: str | Iterable[str], null: float = 0.0, **options: Any
) -> DataFrame:
    """For each element of some latent sites, the Bayes factor of the model against the same with that element held.

    Args:
        model: A NumPyro model, as for `estimate`.
        data: Its data, as for `estimate`.
        sites: The name of a latent site, or several. A name such as `"b[1]"` stands for one element.
        null: The value at which each element is held in turn.
        options: Those of `estimate`. They hold for each run, but `executor` spreads whole runs, and `checkpoint` names
            a directory.

    Returns:
        A table with a row for each element, named as in `"b[1]"`, and the columns `log_bayes_factor`,
        `log_bayes_factor_error` and `reliable`. A positive value favours the effect. An element whose run fails gets a
        warning and a row of NaN.

    Raises:
        ModelError: For an unknown site, a `null` outside a support, or a prior that ties a site's elements together,
            unless it is a `MultivariateNormal`.
    """
    checked, setting = read_options("effects", options)
    if setting.posterior is not None:
        raise ValueError("`posterior` belongs to one model, and effects estimates many. Leave it out.")
    if isinstance(null, bool) or not isinstance(null, Real) or not isfinite(null):
        raise ValueError(f"`null` is {null!r}. Pass one finite number, such as 0.0.")
    model = with_priors(as_numpyro(model), data, setting.priors)
    elements = _elements(model, data, sites)

    def holding(chosen: Iterable[tuple[str, Index]]) -> Held:
        """Every site is named in every run, even with nothing held, so that all runs trace alike."""
        held: dict[str, dict[Index, float]] = {site: {} for site, _ in elements}
        for site, index in chosen:
            held[site][index] = float(null)
        return Held(model, {}, held)

    for site in dict.fromkeys(site for site, _ in elements):
        check_held(holding(each for each in elements if each[0] == site), data, "null")
    labels = [_WHOLE, *(element_name(*each) for each in elements)]
    series = Series("effects", lambda chosen: (holding(chosen), data), checked, setting)
    whole, *held = outcomes = series.run([[], *([each] for each in elements)], labels)
    if whole.error:
        raise whole.error
    warn_of(notices_of("For", labels, outcomes))
    return tabulated({}, [whole] * len(held), held, labels[1:])[_COLUMNS]


def _elements(model: Callable[..., Any], data: Any, sites: Any) -> list[tuple[str, Index]]:
    names = [sites] if isinstance(sites, str) else list(sites) if np.iterable(sites) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f'`sites` is {sites!r}. Pass the name of a latent site, or several, such as ["b"].')
    latents, elements = survey_of(model, data).sites, []
    for name in names:
        if name in latents:
            elements += [(name, index) for index in np.ndindex(latents[name].value_shape)]
        elif (parsed := parsed_element(name)) and parsed[0] in latents:
            elements.append(parsed)
        else:
            raise ModelError(f"`sites` names {name!r}, which is no latent site of the model. Use {listed(latents)}.")
    return list(dict.fromkeys(elements))
