"""The first step: draw from the prior, and climb from many of the draws to find the modes.

A mode that is missed here may be missing from ln Z. So this step is never skipped, and its effort depends on the cost
of an evaluation, not on what it may save.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from evidencecv.evaluation.budget import LimitReached
from evidencecv.evaluation.effort import Effort
from evidencecv.evaluation.problem import Problem
from evidencecv.search.candidates import Candidate
from evidencecv.search.climb import choose_starts
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.integrand import Weights
from evidencecv.search.modes import Mode, find_modes, is_rugged, with_far_modes
from evidencecv.search.outskirts import with_outlying_modes
from evidencecv.search.pilots import Pilot, run_pilot
from evidencecv.search.references import Reference
from evidencecv.transport.flow import Flow
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import normalised

# Draws in the prior's pilot, among which the climbs' starts are chosen.
PRIOR_DRAWS = Effort(least=128, most=4096, work=2**28)
_CHECK_DRAWS = Effort(least=16, most=64, work=2**28)  # prior draws that only check the model, if nothing is fitted
_HUNT_DRAWS = Effort(least=2**14, most=2**20, work=2**34)  # the most draws in search of a likelihood that is not zero
_MOST_NUMBERS = 2e7  # the most numbers in the points of one pilot, which bounds its memory

_MOST_STARTS = 256  # climbs in the first full round, on a cheap model; a later round has up to twice as many
_STARTS_WORK = 1.6e6  # numbers computed in one step of all the climbs together, which sets how many there are
_CLIMB_COST = 100  # numbers computed by a step of L-BFGS itself, for each coordinate
_FEWEST_STARTS = (8, 24)  # the fewest climbs: without gradients or on a very costly model, and otherwise
_MOST_WORK_A_STEP = 2**29  # numbers that one step of those fewest climbs may compute
_MOST_PICKED = 32  # starts that are picked by `choose_starts`, and not at random
_FIRST_SHARE = 32  # a preliminary round is this many times smaller, so that a small limit still finds a mode
_OUTLYING_SHARE = 4  # the climbs from the prior's far tails are this many times fewer
_MOST_ROUNDS = 4  # rounds of climbs after the preliminary one
_LONG_CLIMB = 160  # mean steps of a climb, four times the usual number, beyond which no further round is run
_DRAWS_A_MODE = 16  # draws at each mode, for a reference sample

_LOW = -1e4  # a log-likelihood below this, and alike at all draws, may stand for minus infinity
_SURELY_ZERO = -1e9  # one below this is taken to do so
_FLAT = 1e-6  # the relative difference within which such values are alike


def locate(found: Findings) -> Steps:
    """Find the modes, by rounds of climbs that double for as long as they end at new modes that matter."""
    found.problem.evaluator.begin("modes")
    found = replace(found, problem=found.problem.prepared())
    problem, count = found.problem, PRIOR_DRAWS.at(found.problem.density.cost)
    if not problem.searchable:
        return (yield from _draw_from_the_prior(found, _CHECK_DRAWS.at(problem.density.cost)))
    if problem.coordinates.states.any():  # there is nothing to climb
        return (yield from _draw_from_the_prior(found, count))
    yield (found := with_prior_draws(found, first := max(count // _FIRST_SHARE, _CHECK_DRAWS.least)))
    starts = _num_starts(problem)
    if _plateau(found.prior) is None:
        yield (found := with_climbs(found, found.prior, max(starts // _FIRST_SHARE, 2))[0])
    found = yield from _draw_from_the_prior(found, count - first)
    made = found.random_starts if starts > 2 * _MOST_PICKED else found.starts  # a large round counts only random starts
    for done in range(_MOST_ROUNDS):
        pilot = run_pilot(problem, Flow(problem.dim), count, found.rng(f"round {done}")) if done else found.prior
        before, wanted = problem.evaluator.used, min(starts << done, 2 * _MOST_STARTS) - (0 if done else made)
        found, unexamined = with_climbs(found, pilot, wanted)
        yield found
        # On a ridge, or if climbs run out of steps, each ends somewhere new, so more rounds would not help.
        steps = (problem.evaluator.used - before) / (wanted * problem.evals_per_gradient)
        if not found.in_doubt or unexamined > wanted / 2 or steps > _LONG_CLIMB:
            break
    if found.modes:
        climbs = min(starts // _OUTLYING_SHARE, _MOST_PICKED)
        modes = with_outlying_modes(problem, found.modes, count // 2, climbs, found.rng("outskirts"))
        yield (found := with_draws_at_the_modes(replace(found, modes=with_far_modes(problem, modes))))
    return found


def with_prior_draws(found: Findings, count: int) -> Findings:
    """Return the findings with the prior as their only candidate, on a new pilot."""
    problem, prior = found.problem, Flow(found.problem.dim)
    before, pilot = problem.evaluator.num_undefined, run_pilot(problem, prior, count, found.rng(f"prior {count}"))
    share = (problem.evaluator.num_undefined - before) / len(pilot.points)
    found = replace(found, candidates=(), undefined_share=share or found.undefined_share)
    return found.with_candidate(Candidate(Weights(problem, prior), ("prior",), pilot, None))


def _draw_from_the_prior(found: Findings, count: int) -> Steps:
    """Draw ever larger pilots from the prior until one has a likelihood. Raise `ModelError` if none has."""
    problem, tried = found.problem, 0
    most = min(_HUNT_DRAWS.at(problem.density.cost), 10 * _MOST_NUMBERS / (1 + problem.dim))
    yield (found := with_prior_draws(found, count))
    with suppress(LimitReached):
        while (level := _plateau(found.prior)) is not None:
            if found.goal.given or found.modes or (level > -np.inf and (not problem.dim or problem.coordinates.dummy)):
                return found
            tried += len(found.prior.points)
            if (count := int(min(4 * count, most - tried, _MOST_NUMBERS / (1 + problem.dim)))) < 1:
                break
            yield (found := with_prior_draws(replace(found, references=found.references[:1]), count))
    if is_zero(found.prior):
        raise problem.density.zero_likelihood(tried)
    return found


def is_zero(pilot: Pilot) -> bool:
    """Return whether the likelihood is in effect zero at all of a pilot's draws.

    A very low log-likelihood that still varies does not count, since it may only carry a large constant.
    """
    level = _plateau(pilot)
    return level is not None and level < _SURELY_ZERO and np.median(pilot.log_weights) in (level, -np.inf)


def _plateau(pilot: Pilot) -> float | None:
    """Return the level of a log-likelihood that is very low and alike at all draws, or None if it is not."""
    values = pilot.log_weights[pilot.log_weights > -np.inf]
    if not len(values):
        return -np.inf
    top = float(values.max())
    return top if top < _LOW and len(values) >= _CHECK_DRAWS.least and np.median(values) > top * (1 + _FLAT) else None


def with_climbs(found: Findings, pilot: Pilot, count: int) -> tuple[Findings, int]:
    """Return the findings after more climbs, and how many of those ended at summits that were not examined.

    The climbs start from about `count` of the prior draws in `pilot`.
    """
    problem, heights = found.problem, pilot.log_posterior - log_standard_normal(pilot.points)
    picked = choose_starts(pilot.points, heights, _MOST_PICKED)[: count // 2]
    random = np.flatnonzero(heights > -np.inf)[: count if count > 2 * _MOST_PICKED else count - len(picked)]
    if not len(chosen := np.union1d(random, picked)):
        return found, 0
    most = int(np.clip(2**14 / problem.dim**2, 4, 64))  # each takes a Hessian, and a component of a mixture
    modes, unexamined, minor = find_modes(problem, pilot.points[chosen], found.modes, most)
    rugged = found.rugged or is_rugged(problem, modes, minor)
    in_doubt = bool(unexamined) or unseen_modes_matter(modes, found.tol)
    found = replace(found, starts=found.starts + len(chosen), random_starts=found.random_starts + len(random))
    return replace(found, modes=modes, rugged=rugged, in_doubt=in_doubt), unexamined


def _num_starts(problem: Problem) -> int:
    each = problem.evals_per_gradient
    fewest = np.clip(min(32, _MOST_WORK_A_STEP // problem.density.cost) // each, *_FEWEST_STARTS)
    return int(np.clip(_STARTS_WORK / (each * problem.density.cost + _CLIMB_COST * problem.dim), fewest, _MOST_STARTS))


def unseen_modes_matter(modes: Sequence[Mode], tol: float) -> bool:
    """Return whether modes that no climb has reached may hold over `tol` / 2 of the posterior.

    Their mass is estimated by that of the modes which exactly one climb reached (Good 1953).
    """
    if len(modes) < 2:
        return False
    return normalised(np.array([mode.log_mass for mode in modes])) @ [mode.visits == 1 for mode in modes] > tol / 2


def with_draws_at_the_modes(found: Findings) -> Findings:
    """Add a reference sample with a few draws at each mode, so that no candidate can leave one out unnoticed."""
    rng, gaussians = found.rng("modes"), [mode.gaussian for mode in found.modes]
    points = np.vstack([each.push(rng.standard_normal((_DRAWS_A_MODE, found.problem.dim)))[0] for each in gaussians])
    pulled = (each.pull(points) for each in gaussians)
    log_sampler = logsumexp([log_standard_normal(noise) - volume for noise, volume in pulled], 0, 1 / len(gaussians))
    log_posterior = found.problem.log_density(points)
    return found.with_reference(Reference(points, log_posterior, log_posterior - log_sampler))
