"""The tail check: Markov chains that start from the best candidate's draws, and serve as a reference sample.

A pilot cannot see a tail that its map leaves out, such as the neck of a funnel, and may look good while it misses
several per cent of the posterior. Chains walk into that tail in proportion to its mass.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.hamiltonian import Walkers, log_ratio_of
from evidencecv.search.pilots import Pilot
from evidencecv.search.references import Reference
from evidencecv.search.shoulders import with_shoulders
from evidencecv.transport.autoregressive import with_layers
from evidencecv.transport.gaussians import Mixture
from evidencecv.transport.weights import resampled

_CHAINS = 128  # chains in one reference sample
_MOVES = 16  # moves of a chain for each unit of its `length`
_EVALS = 2 * _CHAINS * _MOVES  # roughly the evaluations of all the chains for each unit of length
LONGEST = 8  # the largest length
_OVERRUN = 3  # where steps are short, chains stop at this many times their usual evaluations
_WARM_UP = 0.25  # the share of each chain that is discarded
_MOST_KEPT = 32  # the most states that are kept of each chain

_PLAINLY_GOOD = 0.2  # a cv2. The further a map is above it, the more it may hide, and the longer the chains are
_MOST_FITS = 3  # refits of a flow to the chains
_MENDABLE = 15.0  # a cv2. A map that is further off has more wrong with it than a tail
_SHOWN = 16  # a pilot shows weights up to about its number of draws over this
# A share of the posterior beyond the pilot's weights that calls for a refit. Chains reach only the near part of a tail,
# so it may hold more than they show.
_GAP = 0.005


def check_tails(found: Findings) -> Steps:
    """Add chains as a reference sample. If they discredit a flow, fit it to them and check it against new chains."""
    best = found.best
    if best.pilot.collapsed:  # there are no draws to start from
        return found
    yield (found := with_shoulders(found))
    if replace(found, tol=found.goal.tol).cost < _EVALS / 2:  # so good a map is checked well enough by its wide draws
        return found
    length, checked = float(np.clip(found.cv2 / _PLAINLY_GOOD, 1, LONGEST)), found.checked
    found.problem.evaluator.begin("tails", length * _EVALS)
    yield (found := with_chains(found, best.mixture, best.pilot, length))
    for fit in range(_MOST_FITS):
        best = found.best_of(each for each in found.candidates if not each.pilot.collapsed)
        if not best.flow or best.pilot.cv2 > _MENDABLE:
            break
        leaves_a_gap = not fit and _beyond_its_pilot(best, found.references[-1]) > max(_GAP, found.tol / 2)
        evals = 2 * LONGEST * _EVALS + found.pilot_size
        if not (leaves_a_gap or (found.discredited(best) and found.repays(evals, best.pilot.cv2))):
            break
        gaussians = best.mixture.stretched_to(_states(found))
        flow = with_layers(best.flow, _states(with_chains(found, gaussians, best.pilot, LONGEST)))
        yield (found := replace(found.with_transport(flow, (*best.route[:1], "tails"), gaussians), checked=False))
        start = best.pilot if found.newest.pilot.collapsed else found.newest.pilot
        yield (found := replace(with_chains(found, gaussians, start, LONGEST), checked=checked))
    return found


def with_chains(found: Findings, gaussians: Mixture, pilot: Pilot, length: float) -> Findings:
    """Return the findings with a reference sample from Markov chains on the posterior.

    The chains start at resampled draws of `pilot`, move in the coordinates of `gaussians`, and make up to `length`
    times `_MOVES` moves.
    """
    problem, rng = found.problem, found.rng("chains")
    starts, before = pilot.points[resampled(pilot.weights, _CHAINS, rng)], problem.evaluator.used
    walkers = Walkers.placed(gaussians, log_ratio_of(problem), rng, starts)
    states: list[tuple[np.ndarray, np.ndarray]] = []
    moves, done = 0, 0.0
    while done < 1:
        walkers.move_adaptively(1.0, problem.density.differentiable)
        moves += 1
        done = max(moves / _MOVES, (problem.evaluator.used - before) / (_OVERRUN * _EVALS)) / length
        if done > _WARM_UP + (1 - _WARM_UP) * len(states) / _MOST_KEPT:
            states.append((walkers.points, walkers.log_posterior.copy()))
    points, log_posterior = map(np.concatenate, zip(*states, strict=True))
    return found.with_reference(Reference(points, log_posterior, chains=_CHAINS))


def _states(found: Findings) -> np.ndarray:
    return np.vstack([reference.points for reference in found.references if reference.chains])


def _beyond_its_pilot(candidate: Candidate, chains: Reference) -> float:
    """Return the share of the chains' draws whose weights are too large for the pilot to have shown."""
    pilot = candidate.pilot
    return float(np.mean(candidate.coverage(chains).weights(pilot.log_evidence) > len(pilot.points) / _SHOWN))
