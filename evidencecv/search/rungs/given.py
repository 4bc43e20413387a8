"""Maps fitted to the user's posterior draws, which also take the place of pilots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from evidencecv.density.target import Target
from evidencecv.errors import ModelError
from evidencecv.search.modes import add_modes, laplace_maps, major_modes
from evidencecv.search.particles import Particles
from evidencecv.search.pilots import Pilot
from evidencecv.search.rungs import mixture
from evidencecv.search.state import Forecast, Search
from evidencecv.search.witnesses import Witness
from evidencecv.transport.autoregressive import with_layers
from evidencecv.transport.flow import Affine, Flow

_HELD_OUT, _MOVED, _CLIMBS = 256, 48, 4


def steps(search: Search) -> Iterator[Forecast]:
    """Flows are judged on draws that they were not fitted to. That is cheap, and sees tails that pilots miss."""
    if search.given is None:
        return
    view = search.views[-1]
    target, scores = view.target, search.given.scores(view.target)
    yield Forecast(0, required=True)  # the draws are witnesses, whatever they save
    if len(search.views) == 1:
        _check(target, scores, search.rng)
    held_out = np.zeros(len(scores), bool)
    held_out[np.linspace(0, len(scores) - 1, min(_HELD_OUT, len(scores) // 4)).astype(int)] = True
    points, training = scores[held_out], scores[~held_out]
    log_posterior = target.log_density(points)
    view.witnesses.append(Witness(points, log_posterior))
    add_modes(target, points[:: len(points) // _CLIMBS], view.modes, _CLIMBS)
    if len(major_modes(view.modes)) > 1:  # chains seldom weigh modes rightly, so mixtures are judged by pilots
        yield from mixture.adapted(search, view, mixture.from_draws(view, scores, search.rng), ("posterior", "mixture"))
        return
    gaussian = Affine.from_draws(training, target.order)
    flows: dict[tuple[str, ...], tuple[Flow, Affine]] = {
        ("flow",): (with_layers(Flow(target.dim, (gaussian,)), training), gaussian)
    }
    if view.modes:
        laplace, at_mode = next(iter(laplace_maps(target, view.modes[0]).values())), view.modes[0].gaussian
        flows |= {
            ("laplace",): (laplace, at_mode),
            ("laplace", "triangular"): (with_layers(laplace, training), at_mode),
        }
    for route, (flow, start) in flows.items():
        search.judge(view, flow, ("posterior", *route), start, pilot=_as_pilot(flow, points, log_posterior))


def _check(target: Target, scores: np.ndarray, rng: np.random.Generator) -> None:
    """Refuse draws of another posterior: MCMC moves must not raise or lower their typical log-density."""
    points = scores[np.linspace(0, len(scores) - 1, _MOVED).astype(int)]
    particles = Particles(target, rng, points.copy(), target.log_ratio(points), power=1.0)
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


def _as_pilot(flow: Flow, points: np.ndarray, log_posterior: np.ndarray) -> Pilot:
    """The sampler is the posterior, normalised by the reciprocal importance estimate of Z."""
    log_flow = flow.log_density(points)
    log_evidence = np.log(len(points)) - logsumexp(log_flow - log_posterior)
    return Pilot(points, log_posterior, log_posterior - log_evidence, log_flow, from_posterior=True)
