"""A Gaussian at every mode, reshaped and reweighed by its own pilots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.search.modes import mixture_of
from evidencecv.search.state import Forecast, Search, View
from evidencecv.transport.gaussians import Mixture, fit_mixture
from evidencecv.transport.weights import largest_power, normalised

_HOPE = 0.1  # the spread that a mixture's wide and defensive draws leave at best
_MODES_SHARE = 0.2
_MOST_UPDATES = 4
_PROGRESS = 0.8  # of the cost before, or the updates end
_LEAST_EFFECTIVE = 1 / 50  # of a pilot: flatter weights are used where its own are worth less


def steps(search: Search) -> Iterator[Forecast]:
    view = search.views[-1]
    if len(view.modes) > 1:
        yield from adapted(search, view, mixture_of(view.modes), ("laplace", "mixture"))


def adapted(search: Search, view: View, mixture: Mixture, route: tuple[str, ...]) -> Iterator[Forecast]:
    """Judge a mixture, and then its updates by weighted EM for as long as they improve on it."""
    size, least = view.pilot_size * (2 if len(mixture.shares) < 8 else 4), np.inf
    for update in range(1 + _MOST_UPDATES):
        yield Forecast(size, _HOPE)
        candidate = search.judge(view, mixture.defended(), route, mixture, size)
        pilot, cost = candidate.pilot, search.log_cost(view, candidate)
        if not pilot.size or (update > 1 and cost > least + np.log(_PROGRESS)):
            return
        least = min(least, cost)
        weights = normalised(largest_power(pilot.log_weights, _LEAST_EFFECTIVE * size) * pilot.log_weights)
        for _ in range(2):
            mixture = mixture.updated(pilot.points, weights, memory=10 + 6 * view.target.dim)


def from_draws(view: View, draws: np.ndarray, rng: np.random.Generator) -> Mixture:
    """A mixture for draws of the posterior, with a component at every known mode too."""
    mixture = fit_mixture(draws, rng)
    return mixture.joined(mixture_of(view.modes), _MODES_SHARE) if view.modes else mixture
