"""Build a `Pointwise` from a model and its data, and refuse a model whose faults show without a search."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from evidencecv.density.pointwise import Pointwise
from evidencecv.density.programs import Program
from evidencecv.errors import ModelError
from evidencecv.tracing.failures import explained
from evidencecv.tracing.readings import read_model
from evidencecv.tracing.survey import Survey

_NUM_PROBES = 8  # fixed points at which a model is tested or timed
MOST_NUMBERS = 2**29  # in any one array of one evaluation. That is 4 GB, and a gradient holds several such arrays


@dataclass(frozen=True)
class Amendments:
    """Changes to a model that a run has found necessary, and starts again with. The dicts are by site name."""

    states: dict[str, int] = field(default_factory=dict)  # how many states of an unbounded count are summed
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)  # beyond which a latent is held: see `noise`
    count: int = 0  # how often the model has been amended
    flat_scales: dict[str, np.ndarray] = field(default_factory=dict)  # see `flat_reach.flat_scales_of`


def probes(dim: int) -> np.ndarray:
    """Return a few standard normal points, as rows. They are the same on every call."""
    return np.random.default_rng(0).standard_normal((_NUM_PROBES, dim))


def set_up_density(
    model: Callable[..., Any], data: Any, exact: bool, amendments: Amendments, drawn: Collection[str] = ()
) -> Pointwise:
    """Return the model's density, with the discrete sites in `drawn` given coordinates instead of being summed out.

    How the other discrete sites are summed is left for `density.summation` to choose.
    """
    bound, found = read_model(model, data, exact, amendments.states, drawn)
    if prod(found.largest) > MOST_NUMBERS:
        raise ModelError(
            f"one evaluation of the model computes an array of shape {found.largest}, and the limit is "
            f"{MOST_NUMBERS:,} numbers. If a column broadcasts against a row there, give them one shape, as with "
            "`.ravel()`. Otherwise write the model without that array."
        )
    for name, limits in amendments.limits.items():
        found.sites[name].limits = limits
    for name, flat_scale in amendments.flat_scales.items():
        found.sites[name].flat_scale = flat_scale
    with explained():
        return _without_masked(Pointwise(bound, found, exact))


def survey_of(model: Callable[..., Any], data: Any) -> Survey:
    """Return the sites of a model, for a caller that needs nothing compiled. It refuses what `estimate` would."""
    return set_up_density(model, data, False, Amendments()).survey


def _without_masked(density: Pointwise) -> Pointwise:
    """Return the density without the masked coordinates that nothing depends on.

    A masked entry of a latent has a flat prior. It is kept if a later site gives it a density, as in imputation. If the
    likelihood depends on any other masked entry, the evidence is undefined and the model is refused.
    """
    masked = [site for site in density.survey.continuous if site.masked]
    if not masked:
        return density

    def run(method: Callable[..., Any], count: int) -> np.ndarray:
        counts = density.state_counts
        states = np.random.default_rng(1).integers(counts, size=(count, len(counts))) * (np.arange(count) > 0)[:, None]
        points, centring = np.hstack([probes(density.dim)[:count], states]), np.zeros((2, density.dim))
        return Program(method, points[0], centring).run(points, centring, size=1)

    counted = run(density.counted, 1)[0]
    for site in (site for site in masked if site.proper_prior):
        site.flat = ~counted[site.offset : site.offset + site.size]
        counted[site.offset : site.offset + site.size] = True
    if imputed := [site for site in masked if site.observed_later and not site.proper_prior]:
        flat = run(density.imputed, _NUM_PROBES).any(axis=0) & ~counted
        for site in imputed:
            site.flat = flat[site.offset : site.offset + site.size]
            counted[site.offset : site.offset + site.size] |= site.flat
    if counted.all():
        return density
    density = replace(density, free=np.flatnonzero(counted))
    if run(density.hidden_effect, _NUM_PROBES).any():
        raise ModelError(
            f"masked entries of {', '.join(repr(site.name) for site in masked)} have no prior, yet the likelihood "
            "depends on them, so the evidence is undefined. Mask only observed sites, or use `obs_mask=`."
        )
    return density
