"""The steps that run populations: particles that start from the prior, and so are independent of the climbs and maps.

A first population checks the maps so far. If they fail, new maps are fitted to it, and a second population checks
those.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.evaluation.effort import Effort
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.hamiltonian import temper
from evidencecv.search.modes import find_modes, major_modes
from evidencecv.search.pilots import run_pilot
from evidencecv.search.population import MOST_DIM, Population, evals_per_particle, squeeze
from evidencecv.search.references import Reference
from evidencecv.search.steps.gaussians import adapt_mixture, mixture_from_draws
from evidencecv.search.steps.population_maps import fit_to_population
from evidencecv.transport.flow import Flow
from evidencecv.transport.normal import log_standard_normal

_PARTICLES = Effort(least=256, most=1024, work=2**23)  # particles in a population
_THOROUGH = Effort(least=1024, most=32768, work=2**31)  # the same, in the first population of a thorough search
_TEMPERED = Effort(least=512, most=2048, work=2e7)  # tempered chains, which replace it beyond `MOST_DIM`
_THOROUGH_TEMPERED = Effort(least=2048, most=8192, work=2**28)  # the same, in a thorough search
_FEWEST = 128  # the fewest particles that still find their way to the posterior
_MOST_EVALS = 2**21  # evaluations for one population; one with many levels gets fewer particles
_TIME_SHARE = 0.25  # the share of the time left that one population may take: there may be three, and then the draws
_COSTLIEST_CHECK = 4e10  # numbers computed, about a minute: the most that ruggedness alone justifies
_BEST_CV2 = 2.0  # the cv2 of a mixture on a posterior that needed a population
_CLOSE = 0.5  # the cv2 below which a flow needs no second population to check it
_MOST_FITS = 2  # rounds of fitting maps to populations
_UNCOVERED = 100.0  # a new climb may start from a particle whose weight is over this many times Z
_MOST_CLIMBS = 32  # the most such climbs at a time


def run_populations(found: Findings) -> Steps:
    """Run a population if the climbs call for one or no map fits well, and fit maps to it if they may cost less."""
    problem, thorough = found.problem, found.goal.thorough and not found.checked
    if not found.prior.ess:
        return found
    if problem.dim > MOST_DIM:
        return (yield from _tempered(found, thorough)) if found.in_doubt or thorough else found
    each = evals_per_particle(problem.dim, _information(found))
    allowed = min(_MOST_EVALS, _TIME_SHARE * problem.evaluator.left_in_time)
    size = int(np.clip(allowed / each, _FEWEST, _PARTICLES.at(problem.density.cost)))
    if not found.populations:
        affordable = size * each * problem.density.cost < _COSTLIEST_CHECK
        if not (found.in_doubt or thorough or found.goal.long_tailed or (found.rugged and affordable)):
            yield (found := replace(found, checked=True))
            if not found.repays(size * each, _BEST_CV2):
                return found
        found = _with_population(found, _THOROUGH.at(problem.density.cost) if thorough else size, each)
        # If the best map fails this check, a later, unchecked one is the better answer for a run that a limit ends.
        passed = not (found.best.pilot.collapsed or found.discredited(found.best))
        yield (found := replace(found, checked=passed, in_doubt=False, rugged=False))
    each = min(each, found.populations[0].evals / found.populations[0].size)
    for fits in range(len(found.populations) - 1, _MOST_FITS):
        if not (found.repays(size * each, _BEST_CV2) or (found.goal.long_tailed and not fits)):
            break
        found = _with_uncovered_modes(replace(found, checked=False), found.populations[-1].sample)
        found = yield from fit_to_population(found, Population.pooled(found.populations))
        # A close, smooth map has too few parameters to cover the particles only because it was fitted to them.
        if not (found.best.flow and max(found.best.pilot.cv2, found.cv2) < _CLOSE):
            found = _with_population(found, size, each)
        yield (found := replace(found, checked=True))
    return replace(found, checked=True)


def _information(found: Findings) -> float:
    """Return an estimate of ln(highest likelihood / Z), which sets the number of a population's levels."""
    if not found.modes:
        return float(found.problem.dim)
    mode = found.modes[0]
    return max(mode.height - log_standard_normal(mode.gaussian.mean[None])[0] - max(mode.log_mass, found.ceiling), 0.0)


def _with_population(found: Findings, size: int, evals_each: float) -> Findings:
    problem, rng = found.problem, found.rng("population")
    problem.evaluator.begin("population", size * evals_each)
    fresh = run_pilot(problem, Flow(problem.dim), size, rng)
    start = fresh if fresh.ess else found.prior
    population = squeeze(problem, start.points, start.log_weights, size, rng)
    return found.with_reference(population.sample, populations=(*found.populations, population))


def _with_uncovered_modes(found: Findings, particles: Reference) -> Findings:
    """Climb from the particles that the best candidate hardly reaches: they may lie in unknown modes."""
    best, most = found.best, int(np.clip(2048 / found.problem.dim**2, 2, _MOST_CLIMBS))
    if not best.pilot.ess:
        return found
    uncovered = particles.points[best.coverage(particles).weights(best.pilot.log_evidence) > _UNCOVERED]
    starts = found.rng("uncovered").permutation(uncovered)[:_MOST_CLIMBS]
    return replace(found, modes=find_modes(found.problem, starts, found.modes, most).modes) if len(starts) else found


def _tempered(found: Findings, thorough: bool) -> Steps:
    """Temper Hamiltonian chains from the prior, in place of a population, whose moves fail in many dimensions.

    The chains are too few to fit a map to by themselves. They lead to new modes, whose mixture is then checked against
    new chains.
    """
    problem, prior = found.problem, found.candidates[0].mixture
    count = (_THOROUGH_TEMPERED if thorough else _TEMPERED).at(problem.density.cost)
    for fits in range(1 + _MOST_FITS):
        problem.evaluator.begin("tempering")
        before = problem.evaluator.used
        if (ended := temper(problem, prior, count, found.rng("tempering"))) is None:
            break
        particles = Reference(ended[1].points, ended[1].log_posterior)
        yield (found := found.with_reference(particles, in_doubt=False, checked=True))
        if fits == _MOST_FITS or not found.repays(problem.evaluator.used - before, _BEST_CV2):
            break
        found = _with_uncovered_modes(found, particles)
        if len(major_modes(found.modes, found.best.pilot.log_evidence)) < 2:
            break
        mixture = mixture_from_draws(particles.points, found.modes, found.rng("mixture"))
        found = yield from adapt_mixture(replace(found, checked=False), mixture, ("tempering", "mixture"))
    return found
