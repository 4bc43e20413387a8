"""Read the option `posterior=`: draws that the user already has, to which a transport can be fitted."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.errors import ModelError
from evidencecv.evaluation.problem import Problem
from evidencecv.tracing.held import labels_of
from evidencecv.tracing.plates import Labelled

_FEWEST = 50  # draws. Fewer are refused
_MOST = 8000  # draws. More are thinned
_REMEDY = "Pass draws of this model and data, or leave out `posterior=`."


@dataclass(frozen=True, eq=False)
class GivenDraws:
    """Draws of each continuous latent site, stacked along a first axis."""

    values: dict[str, np.ndarray]

    def digest(self) -> str:
        return hashlib.sha256(b"".join(value.tobytes() for value in self.values.values())).hexdigest()

    def points_in(self, problem: Problem[Any]) -> np.ndarray:
        """Return the draws as points of `problem`. A few may be lost to rounding at the edge of a support."""
        points = problem.density.locate(self.values)
        inside = np.isfinite(points)
        if inside.all(axis=1).mean() < 0.9:
            site = problem.coordinates.sites[inside.mean(axis=0).argmin()]
            raise ModelError(f"`posterior` has draws of site '{site}' outside the support of its prior. {_REMEDY}")
        return points[inside.all(axis=1)]


def read_posterior(compiled: CompiledModel, posterior: Any) -> GivenDraws | None:
    """Return the draws in an MCMC object, a dict or ArviZ data, or None if there are none that the search can use.

    Chains may be apart or joined. Raises `ModelError` if the draws do not match the model's sites.
    """
    if posterior is None:
        return None
    if compiled.pointwise.exact:
        raise ValueError(
            '`posterior=` serves to fit a transport, and proposal="prior" fits none. Leave out one of them.'
        )
    arrays, values = _arrays(posterior, labels_of(compiled.recipe[0])), {}
    if compiled.pointwise.not_summed:  # the search for drawn discrete latents has no use for them
        return None
    for site in compiled.survey.continuous:
        # `to_arviz` writes a dot for each slash, and appends underscores to a name that is taken.
        exported = (site.name.replace("/", ".") + "_" * count for count in range(3))
        labels = [site.name, *(label for label in exported if label not in compiled.survey.shapes)]
        if (label := next((label for label in labels if label in arrays), None)) is None:
            raise ModelError(f"`posterior` has no draws of site '{site.name}', only of {sorted(arrays)}. {_REMEDY}")
        array, shape = np.asarray(arrays[label], float), site.value_shape
        leading = array.ndim - len(shape)
        if leading not in (1, 2) or array.shape[leading:] != shape:
            raise ModelError(
                f"`posterior` has shape {array.shape} for site '{site.name}', where draws of shape {shape} are "
                f"expected after an axis of draws, or of chains and draws. {_REMEDY}"
            )
        values[site.name] = array.reshape(-1, *shape)
    counts = {len(value) for value in values.values()}
    if not counts:
        return None
    if len(counts) > 1 or min(counts) < _FEWEST:
        raise ModelError(
            f"`posterior` needs one number of draws for every site, at least {_FEWEST}, not {sorted(counts)}."
        )
    stride = -(-min(counts) // _MOST)
    return GivenDraws({name: value[::stride].copy() for name, value in values.items()})


def _arrays(posterior: Any, labels: Labelled) -> dict[str, Any]:
    """Return the draws by name. Named dimensions are put in the model's order, which Bambi does not keep."""
    if hasattr(posterior, "get_samples"):
        try:
            posterior = posterior.get_samples()
        except TypeError:
            raise ModelError("`posterior` is an MCMC object that has not been run. Call its `run` first.") from None
    posterior = getattr(posterior, "posterior", posterior)
    if hasattr(posterior, "to_dataset") and hasattr(posterior, "shape"):  # arviz.extract, of a single site
        posterior = posterior.to_dataset()
    if hasattr(posterior, "data_vars"):
        return {
            name: array.transpose(
                "sample", "chain", "draw", *filter(None, labels.dims.get(name, ())), ..., missing_dims="ignore"
            )
            for name, array in labels.completed(posterior.data_vars).items()
        }
    if not isinstance(posterior, Mapping):
        raise ModelError(
            f"`posterior` is a {type(posterior).__name__}. Pass a NumPyro MCMC, a dict of draws or ArviZ data."
        )
    return dict(posterior)
