"""The search of a posterior with drawn discrete latents, which has no modes to climb to (Schäfer and Chopin 2013).

A proposal is fitted to one set of tempered particles, and an independent set checks it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.evaluation.effort import Effort
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.particles import Particles, temper_particles
from evidencecv.search.pilots import Pilot, run_pilot
from evidencecv.search.references import Reference
from evidencecv.transport.blend import Blend, fit_blend
from evidencecv.transport.flow import Flow
from evidencecv.transport.weights import effective_size, largest_power, normalised

_PARTICLES = Effort(least=1024, most=2048, work=2**27)  # particles in one set
_THOROUGH = 8  # the factor on the particles in a thorough search
_ROUTE = ("tempering", "regressions")
_PILOTS = (4096, 8192, 16384, 32768, 65536)  # draws in the pilots of successive fits
_LEAST_EFFECTIVE = 1 / 20  # a pilot's weights are tempered until their effective size is this share of its draws
_PROGRESS = 0.85  # the fits end once one leaves more than this share of the cost
_CV2_LEFT = 0.6  # the share of the cv2 that another fit may leave
_CHAINS = 256  # chains of local moves, which walk into what the fitted moves leave out
_SWEEPS = 4  # states that are kept of each chain, `dim` moves apart
_LEAPS = 16  # points in the prior's far tails that each chain tries first
_MOST_CHECKS = 3  # rounds of fitting and checking
_PARTICLE_WORTH = 0.5  # the independent draws that one particle counts as in a fit


def draw_discrete(found: Findings) -> Steps:
    """Fit a proposal to one set of particles and check it against another. If it fails, fit it to both, and so on."""
    if not found.prior.ess:
        return found
    if not any(each.chains for each in found.references):
        found = _with_particles(found)
    for _ in range(_MOST_CHECKS):
        draws = np.vstack([each.points for each in found.references if each.chains])
        fit = _fitted(found, draws, np.full(len(draws), _PARTICLE_WORTH))
        yield (found := replace(found, checked=False).with_transport(fit, _ROUTE, None, _PILOTS[0]))
        found = yield from _refit(found)
        yield (found := replace(_with_particles(found), checked=True))
        if not found.discredited(found.best):
            break
    return found


def _with_particles(found: Findings) -> Findings:
    """Add two reference samples: particles that are tempered from the prior, and chains that go on from them."""
    problem, rng = found.problem, found.rng("particles")
    count = _PARTICLES.at(problem.density.cost) * (_THOROUGH if found.goal.thorough else 1)
    problem.evaluator.begin("tempering")
    fresh = run_pilot(problem, Flow(problem.dim), count, rng)
    start = fresh if fresh.ess else found.prior
    particles = temper_particles(problem, start.points, start.log_weights, count, rng)
    found = found.with_reference(Reference(particles.points, particles.log_posterior, chains=count))
    rows, states = np.arange(0, count, count // _CHAINS), []
    chains = Particles(problem, particles.points[rows], particles.log_ratios[rows], rng)
    chains.leap(_LEAPS)
    for _ in range(_SWEEPS):
        chains.move_locally(problem.dim)
        states.append((chains.points.copy(), chains.log_posterior))
    points, log_posterior = map(np.concatenate, zip(*states, strict=True))
    return found.with_reference(Reference(points, log_posterior, chains=_CHAINS))


def _refit(found: Findings) -> Steps:
    """Fit again to each pilot, together with the particles, for as long as that lowers the cost."""
    for size in _PILOTS[1:]:
        before = found.newest
        if not (before.pilot.ess and found.repays(size, _CV2_LEFT * found.cv2)):
            break
        fit = _fitted(found, *_pooled(found, before.pilot))
        yield (found := found.with_transport(fit, _ROUTE, None, size))
        if found.log_cost(found.newest) > found.log_cost(before) + np.log(_PROGRESS) and not before.pilot.collapsed:
            break
    return found


def _fitted(found: Findings, points: np.ndarray, counts: np.ndarray) -> Blend:
    return fit_blend(
        points, counts, found.problem.coordinates.states, found.problem.coordinates.order, found.rng("blend"), mix=True
    )


def _pooled(found: Findings, pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """Return the pilot's points and the particles, with the number of independent draws that each counts as.

    The particles keep a fit from losing a part of the posterior that the pilot missed.
    """
    draws = np.vstack([each.points for each in found.references if each.chains])
    weights = normalised(largest_power(pilot.log_weights, _LEAST_EFFECTIVE * len(pilot.points)) * pilot.log_weights)
    counts = np.r_[weights * min(effective_size(weights), 4 * pilot.ess), np.full(len(draws), _PARTICLE_WORTH / 2)]
    return np.vstack([pilot.points, draws]), counts
