"""The step that fits maps to the user's posterior draws (`posterior=`). Held-out draws take the place of pilots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from evidencecv.errors import ModelError
from evidencecv.evaluation.problem import Problem
from evidencecv.search.candidates import Candidate
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.hamiltonian import Walkers, log_ratio_of
from evidencecv.search.integrand import Weights
from evidencecv.search.modes import find_modes, laplace_maps, major_modes
from evidencecv.search.pilots import Pilot
from evidencecv.search.references import Reference
from evidencecv.search.steps.gaussians import adapt_mixture, mixture_from_draws
from evidencecv.transport.autoregressive import with_layers
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture

_HELD_OUT = 256  # the most draws that are kept out of the fits, to judge them
_CLIMBS = 4  # climbs from the held-out draws, to find their modes
_MOVED = 48  # draws that are moved by MCMC, to see whether they are of this posterior
_MOVES = {True: 2, False: 6}  # the moves of each, with gradients and without


def from_given_draws(found: Findings, verify: bool = True) -> Steps:
    """Add candidates that are fitted to the user's draws, if there are any.

    Flows are judged on held-out draws, which is cheap and shows tails that pilots miss. With `verify`, draws of another
    posterior raise `ModelError`.
    """
    if found.goal.given is None:
        return found
    problem, draws, rng = found.problem, found.goal.given.points_in(found.problem), found.rng("given")
    if verify:
        _refuse_another_posterior(problem, draws, rng)
    held_out = np.zeros(len(draws), bool)
    held_out[np.linspace(0, len(draws) - 1, min(_HELD_OUT, len(draws) // 4)).astype(int)] = True
    points, training = draws[held_out], draws[~held_out]
    log_posterior = problem.log_density(points)
    found = found.with_reference(Reference(points, log_posterior))
    modes = find_modes(problem, points[:: len(points) // _CLIMBS], found.modes, _CLIMBS).modes
    yield (found := replace(found, modes=modes))
    if len(major_modes(modes)) > 1:  # chains seldom weigh modes rightly, so mixtures are judged by pilots
        return (yield from adapt_mixture(found, mixture_from_draws(draws, modes, rng), ("posterior", "mixture")))
    gaussian = Affine.from_draws(training, problem.coordinates.order)
    flows: dict[tuple[str, ...], tuple[Flow, Affine]] = {
        ("flow",): (with_layers(Flow(problem.dim, (gaussian,)), training), gaussian)
    }
    if modes:
        laplace, at_mode = next(iter(laplace_maps(problem, modes[0]).values())), modes[0].gaussian
        flows[("laplace",)] = laplace, at_mode
        flows["laplace", "triangular"] = with_layers(laplace, training), at_mode
    for route, (flow, start) in flows.items():
        pilot = _as_pilot(flow, points, log_posterior)
        found = found.with_candidate(Candidate(Weights(problem, flow), ("posterior", *route), pilot, start))
    return found


def _refuse_another_posterior(problem: Problem, draws: np.ndarray, rng: np.random.Generator) -> None:
    """Raise `ModelError` if MCMC moves shift the draws' typical log-density, as they would not on posterior draws."""
    if draws.std(axis=0).min() > 0:
        gaussians = Mixture.of([Affine.from_draws(draws, problem.coordinates.order)], np.ones(1))
        starts = draws[np.linspace(0, len(draws) - 1, _MOVED).astype(int)]
        walkers = Walkers.placed(gaussians, log_ratio_of(problem), rng, starts)
        if ((before := walkers.log_posterior.copy()) > -np.inf).all():
            for _ in range(_MOVES[problem.density.differentiable]):
                walkers.move_adaptively(1.0, problem.density.differentiable)
            change = walkers.log_posterior - before
            deviation = min(np.subtract(*np.quantile(change, [0.84, 0.16])) / 2, np.sqrt(4 * problem.dim))
            if min(abs(np.median(change)), abs(change.mean())) < 0.5 + 4 * deviation / np.sqrt(_MOVED):
                return
    raise ModelError(
        "`posterior` does not hold draws of this model's posterior: their log-density is not typical of it. "
        "Pass converged draws of the same model and data, or leave out `posterior=`."
    )


def _as_pilot(flow: Flow, points: np.ndarray, log_posterior: np.ndarray) -> Pilot:
    """Return a pilot of `flow` whose sampler is the posterior, normalised by the reciprocal importance estimate."""
    log_flow = flow.log_density(points)
    log_evidence = np.log(len(points)) - logsumexp(log_flow - log_posterior)
    return Pilot(points, log_posterior, log_posterior - log_evidence, log_flow, from_posterior=True)
