"""Fit a flow and a mixture to a population's draws.

If symmetries make several copies of the posterior, the draws are first *folded* onto one copy, and the maps are fitted
to that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.integrand import Weights
from evidencecv.search.modes import major_modes
from evidencecv.search.pilots import FEW
from evidencecv.search.population import Population
from evidencecv.search.steps.layers import add_layers_to
from evidencecv.search.symmetry import find_symmetries
from evidencecv.transport.autoregressive import with_layers
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.folding import Fold, Unfolded
from evidencecv.transport.gaussians import Mixture, fit_mixture
from evidencecv.transport.weights import effective_size

_BEST_CV2 = 0.5  # the cv2 of a mixture at its best
_FLATTER = {0.5: 0.2, 0.25: 0.08}  # powers of the likelihood whose fits give a mixture its tails, with their shares
_LOST = 100.0  # a mode is left out of a mixture if the weight at its peak is over this many times Z
_LOST_SHARE = 0.1  # the mixture weight of the components that are added for such modes, or at heavy final draws
_PILOTS = (4, 8, 16, 16, 32, 32)  # multiples of the usual pilot; even the largest costs only a tenth of a population
_HEAVY = 20.0  # a pilot's draw gets a new component if its weight is over this many times the mean
_MOST_ADDED = 16  # the most such components after one pilot
_ADDED_SHARE = 0.05  # their total mixture weight
_MEMORY = 30  # draws for each dimension that a component's shape counts as, so that a pilot's luck cannot shrink it


def fit_to_population(found: Findings, population: Population) -> Steps:
    """Add flows and a mixture that are fitted to the population.

    Each is fitted both to the base normals and, if some priors are bounded, to the quantiles of those priors.
    """
    problem, draws, rng = found.problem, population.sample.points, found.rng("population maps")
    plain = Fold.fitted(draws, find_symmetries(problem, draws), problem.coordinates.bounded)
    bounded = tuple(np.flatnonzero(problem.coordinates.bounded).tolist())
    folds = [plain, replace(plain, flat=bounded)] if bounded else [plain]
    route, whole = (
        ("population", "folded") if plain else ("population",),
        Affine.from_draws(draws, problem.coordinates.order),
    )
    for fold in folds:
        gaussian = Affine.from_draws(fold.pull(draws)[0], problem.coordinates.order)
        flow = with_layers(Flow(problem.dim, (fold, gaussian) if fold else (gaussian,)), draws)
        yield (found := found.with_transport(flow, (*route, "flow"), whole))
    flows = found.candidates[-len(folds) :]
    if found.repays(_PILOTS[0] * found.pilot_size, _BEST_CV2):
        fits = [Unfolded(fit_mixture(fold.pull(draws)[0], rng), fold) for fold in folds]
        best = _with_tails(found, max(fits, key=lambda fit: fit.log_density(draws).mean()), population, rng)
        found = yield from _adapt(found, best, (*route, "mixture"), regardless=False)
    if not (best_flow := found.best_of(flows)).pilot.collapsed:
        found = yield from add_layers_to(found, best_flow)
    return found


def reach_further(found: Findings, candidate: Candidate, heaviest: np.ndarray, draws_left: float) -> Steps:
    """Add refits of a candidate's mixture, with new components at the (n, dim) `heaviest` of its final draws.

    A tail that is too thin shows only after more draws than any pilot has. Nothing is added if the candidate is not a
    mixture, or if the refits would take more than `draws_left`.
    """
    transport = candidate.integrand.transport if isinstance(candidate.integrand, Weights) else None
    if isinstance(transport, Mixture):
        transport = Unfolded(transport, Fold((), np.zeros(found.problem.dim)))
    if not isinstance(transport, Unfolded) or draws_left < sum(_PILOTS) * found.pilot_size:
        return found
    wider = replace(transport, inner=transport.inner.reaching(transport.fold.pull(heaviest)[0], _LOST_SHARE))
    return (yield from _adapt(found, wider, candidate.route, regardless=True))


def _with_tails(found: Findings, fit: Unfolded, population: Population, rng: np.random.Generator) -> Unfolded:
    """Return the mixture with components for tempered posteriors and for modes it leaves out.

    The population has too few particles in either place for the fit to cover it.
    """
    mixture, fold = fit.inner, fit.fold
    for power, share in _FLATTER.items():
        mixture = mixture.joined(fit_mixture(fold.pull(population.flattened(power))[0], rng), share)
    if modes := major_modes(found.modes, population.log_evidence):
        peaks, heights = np.array([mode.gaussian.mean for mode in modes]), np.array([mode.height for mode in modes])
        log_weights = heights - population.log_evidence - Unfolded(mixture, fold).log_density(peaks)
        if lost := [fold.of_gaussian(modes[j].gaussian, rng) for j in np.flatnonzero(log_weights > np.log(_LOST))]:
            mixture = mixture.joined(Mixture.of(lost, np.full(len(lost), 1 / len(lost))), _LOST_SHARE)
    return Unfolded(mixture, fold)


def _adapt(found: Findings, fit: Unfolded, route: tuple[str, ...], regardless: bool) -> Steps:
    """Try a mixture on ever larger pilots, for as long as that may lower the cost, or on all of them if `regardless`.

    After each pilot the mixture is fitted again, and gains components at the heaviest draws. Those lie in the corners
    that it hardly reaches (Raftery and Bao 2010).
    """
    mixture, fold = fit.inner, fit.fold
    for size in (count * found.pilot_size for count in _PILOTS):
        if not (regardless or found.repays(size)):
            break
        yield (
            found := found.with_transport(Unfolded(mixture.defended(), fold), route, None if fold else mixture, size)
        )
        pilot = found.newest.pilot
        points, truncated = fold.pull(pilot.points)[0], np.minimum(pilot.weights, size**-0.5)
        # A few huge weights are no reason to stop: they mark the corners that the next components are for.
        if not pilot.ess or effective_size(truncated) < FEW:
            break
        mixture = mixture.updated(points, truncated, _MEMORY * found.problem.dim)
        heaviest = np.argsort(-pilot.weights)[:_MOST_ADDED]
        if len(heaviest := heaviest[pilot.weights[heaviest] * size > _HEAVY]):
            mixture = mixture.reaching(points[heaviest], _ADDED_SHARE)
    return found
