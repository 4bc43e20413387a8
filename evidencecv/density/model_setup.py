"""From a model and its data to a `Density`, with every refusal that needs no search."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from evidencecv.density.pointwise import Density
from evidencecv.density.programs import Program
from evidencecv.errors import ModelError
from evidencecv.tracing.failures import explained
from evidencecv.tracing.readings import read_model
from evidencecv.tracing.survey import Survey

_NUM_PROBES = 8
MOST_NUMBERS = 2**29  # in one array of one evaluation: 4 GB, of which a gradient holds several


@dataclass(frozen=True)
class Amendments:
    """What a run has learnt of its model, by site, and starts again with."""

    states: dict[str, int] = field(default_factory=dict)
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    count: int = 0
    flat_scales: dict[str, np.ndarray] = field(default_factory=dict)


def probes(dim: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_NUM_PROBES, dim))


def set_up_density(
    model: Callable[..., Any], data: Any, exact: bool, amendments: Amendments, drawn: Collection[str] = ()
) -> Density:
    """The discrete latents that are not `drawn` are not yet summed in any particular way: see `density.summation`."""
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
        return _without_masked(Density(bound, found, exact))


def survey_of(model: Callable[..., Any], data: Any) -> Survey:
    """Return the sites of a model, for a caller that needs nothing compiled. It refuses what `estimate` would."""
    return set_up_density(model, data, False, Amendments()).survey


def _without_masked(density: Density) -> Density:
    """A masked latent entry has a flat prior. Either a later site gives it one, or nothing may depend on it."""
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
