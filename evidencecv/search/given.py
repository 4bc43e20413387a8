"""Fit a transport from the user's posterior draws, which also take the place of pilots."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from evidencecv.errors import ModelError
from evidencecv.search import steps
from evidencecv.search.given_draws import GivenDraws
from evidencecv.search.modes import add_modes
from evidencecv.search.particles import Particles
from evidencecv.search.pilots import Pilot, Witness
from evidencecv.search.trials import Trials
from evidencecv.transport.flow import Flow
from evidencecv.transport.reference import log_reference

_HELD_OUT, _MOVED = 256, 48


def check_draws(trials: Trials, given: GivenDraws) -> None:
    """Refuse draws of another posterior: MCMC moves must not raise or lower their typical log-density."""
    target = trials.target
    scores = given.scores(target.centring)
    points = scores[np.linspace(0, len(scores) - 1, _MOVED).astype(int)]
    particles = Particles(target, trials.rng, points.copy(), target.log_ratio(points), power=1.0)
    before = particles.witness().log_posterior
    if (before > -np.inf).all() and scores.std(axis=0).min() > 0:
        if target.differentiable:
            for _ in range(2):
                particles.hamiltonian(3, scores)
        particles.differential(2 if target.differentiable else 12)
        change = particles.witness().log_posterior - before
        middle, deviation = np.median(change), np.subtract(*np.quantile(change, [0.84, 0.16])) / 2
        if min(abs(middle), abs(change.mean())) < 0.5 + 4 * min(deviation, np.sqrt(4 * target.dim)) / np.sqrt(_MOVED):
            return
    raise ModelError(
        "`posterior` does not hold draws of this model's posterior: their log-density is not typical of it. "
        "Pass converged draws of the same model and data, or leave out `posterior=`."
    )


def try_draws(trials: Trials, scores: np.ndarray) -> None:
    """Judge flows on draws that they were not fitted to. That is cheap, and sees tails that pilots miss."""
    target, held_out = trials.target, np.zeros(len(scores), bool)
    held_out[np.linspace(0, len(scores) - 1, min(_HELD_OUT, len(scores) // 4)).astype(int)] = True
    points, training = scores[held_out], scores[~held_out]
    log_posterior = target.log_ratio(points) + log_reference(points)
    trials.witnesses.append(Witness(points, log_posterior))
    add_modes(target, points[:: len(points) // 4], trials.modes, 4)
    if len(trials.major_modes) > 1:  # chains seldom weigh modes rightly, so mixtures are judged by pilots
        return steps.fit_to_draws(trials, scores, "posterior")
    flows = {"flow": steps.flow_of(target, training)}
    if trials.modes:
        laplace = steps.laplace_maps(target, trials.modes[0])[0]
        flows |= {"laplace": laplace, "laplace > triangular": steps.flow_of(target, training, laplace)}
    for name, flow in flows.items():
        trials.judge(flow, ("posterior", name), pilot=_as_pilot(flow, points, log_posterior))


def _as_pilot(flow: Flow, points: np.ndarray, log_posterior: np.ndarray) -> Pilot:
    """The sampler is the posterior, normalised by the reciprocal importance estimate of Z."""
    log_flow = flow.log_density(points)
    log_evidence = np.log(len(points)) - logsumexp(log_flow - log_posterior)
    return Pilot(points, log_posterior, log_posterior - log_evidence, log_flow, from_posterior=True)
