"""Fit a flow and a mixture to a population's draws: to one copy of the posterior, if it has several."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from evidencecv.density.budget import BudgetSpent
from evidencecv.search.candidates import FEW, Candidate
from evidencecv.search.integrand import Weights
from evidencecv.search.modes import major_modes
from evidencecv.search.population import Population
from evidencecv.search.rungs import triangular
from evidencecv.search.state import Forecast, Search, View
from evidencecv.search.symmetry import find_symmetries
from evidencecv.search.witnesses import Witness
from evidencecv.transport.autoregressive import with_layers
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.folding import Fold, Unfolded
from evidencecv.transport.gaussians import Mixture, fit_mixture

_HOPE = 0.5  # the spread of a mixture at its best
_FLATTER = {0.5: 0.2, 0.25: 0.08}  # powers of the likelihood whose fits give a mixture its tails, with their shares
_LOST, _LOST_SHARE = 100.0, 0.1  # the weight at a mode that a mixture leaves out, and the share that such modes get
_PILOTS = (4, 8, 16, 16, 32, 32)  # in usual pilots. Even the largest costs a tenth of a population
_HEAVY, _MOST_ADDED, _ADDED_SHARE = 20.0, 16, 0.05  # a weight that earns a new component; their number and share
_MEMORY = 30  # draws for each dimension that a component's shape counts as, so that a pilot's luck cannot shrink it


def enter_maps(search: Search, view: View, population: Population) -> None:
    """Enter the maps as candidates. Each is tried on normal scores, and on the quantiles of bounded priors."""
    target, draws = view.target, population.sample.points
    plain = Fold.fitted(draws, find_symmetries(target, draws), target.bounded)
    bounded = tuple(np.flatnonzero(target.bounded).tolist())
    folds = [plain, replace(plain, flat=bounded)] if bounded else [plain]
    route = ("population", "folded") if plain else ("population",)
    whole = Affine.from_draws(draws, target.order)
    flows = [search.judge(view, _flow(draws, fold, target.order), (*route, "flow"), whole) for fold in folds]
    if search.repays(Forecast(_PILOTS[0] * view.pilot_size, _HOPE)):
        fits = [Unfolded(fit_mixture(fold.pull(draws)[0], search.rng), fold) for fold in folds]
        best = _with_tails(max(fits, key=lambda fit: fit.log_density(draws).mean()), population, view, search.rng)
        search.take(_adapted(search, view, best, (*route, "mixture")), "population")
    if (flow := search.best([(view, each) for each in flows])[1]).pilot.size >= FEW:
        search.take(triangular.layered(search, view, flow), "population")


def reaching_further(
    search: Search, view: View, candidate: Candidate, heaviest: Witness, draws_left: float
) -> Candidate:
    """A mixture that also reaches the `heaviest` draws of this one, if a fresh start on it should end sooner.

    A tail that is too thin shows only after more draws than any pilot has.
    """
    transport = candidate.integrand.transport if isinstance(candidate.integrand, Weights) else None
    if isinstance(transport, Mixture):
        transport = Unfolded(transport, Fold((), np.zeros(view.target.dim)))
    if not isinstance(transport, Unfolded) or draws_left < sum(_PILOTS) * view.pilot_size:
        return candidate
    wider = replace(transport, inner=transport.inner.reaching(transport.fold.pull(heaviest.points)[0], _LOST_SHARE))
    before = len(view.candidates)
    with suppress(BudgetSpent), search.budget.for_fitting():
        for forecast in _adapted(search, view, wider, candidate.route):
            search.budget.require(int(forecast.evals))
    if len(view.candidates) == before:
        return candidate
    best = search.best([(view, each) for each in view.candidates[before:]])[1]
    return best if search.cost_of(view, best) < draws_left else candidate


def _flow(draws: np.ndarray, fold: Fold, order: np.ndarray) -> Flow:
    gaussian = Affine.from_draws(fold.pull(draws)[0], order)
    return with_layers(Flow(len(order), (fold, gaussian) if fold else (gaussian,)), draws)


def _with_tails(fit: Unfolded, population: Population, view: View, rng: np.random.Generator) -> Unfolded:
    """Components for flatter posteriors, and for modes that the fit leaves out, reach where particles are too few."""
    mixture, fold = fit.inner, fit.fold
    for power, share in _FLATTER.items():
        mixture = mixture.joined(fit_mixture(fold.pull(population.flattened(power))[0], rng), share)
    if modes := major_modes(view.modes, population.log_evidence):
        peaks, heights = np.array([mode.gaussian.mean for mode in modes]), np.array([mode.height for mode in modes])
        log_weights = heights - population.log_evidence - Unfolded(mixture, fold).log_density(peaks)
        if lost := [fold.of_gaussian(modes[j].gaussian, rng) for j in np.flatnonzero(log_weights > np.log(_LOST))]:
            mixture = mixture.joined(Mixture.of(lost, np.full(len(lost), 1 / len(lost))), _LOST_SHARE)
    return Unfolded(mixture, fold)


def _adapted(search: Search, view: View, fit: Unfolded, route: tuple[str, ...]) -> Iterator[Forecast]:
    """Judge a mixture on ever larger pilots. After each, refit it, and add components at the heaviest draws.

    Those lie in the corners that it hardly reaches (Raftery and Bao 2010).
    """
    mixture, fold = fit.inner, fit.fold
    for size in (count * view.pilot_size for count in _PILOTS):
        yield Forecast(size)
        pilot = search.judge(view, Unfolded(mixture.defended(), fold), route, None if fold else mixture, size).pilot
        if pilot.size < FEW:
            return
        points, truncated = fold.pull(pilot.points)[0], np.minimum(pilot.weights, size**-0.5)
        mixture = mixture.updated(points, truncated, _MEMORY * view.target.dim)
        heaviest = np.argsort(-pilot.weights)[:_MOST_ADDED]
        if len(heaviest := heaviest[pilot.weights[heaviest] * size > _HEAVY]):
            mixture = mixture.reaching(points[heaviest], _ADDED_SHARE)
