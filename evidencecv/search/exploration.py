"""Before any proposal is fitted: draw from the prior, and climb from many of the draws to find the modes.

This is what keeps an answer whole, so its effort follows the cost of an evaluation, and no forecast can skip it.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from evidencecv.density.budget import BudgetSpent
from evidencecv.density.effort import Effort
from evidencecv.density.faults import explain_zero_likelihood, reach_the_data, refuse_bad_data
from evidencecv.density.target import Target
from evidencecv.search.climb import choose_starts
from evidencecv.search.given_draws import GivenDraws
from evidencecv.search.modes import Mode, Summits, add_far_modes, add_modes, is_rugged
from evidencecv.search.pilots import Pilot, run_pilot
from evidencecv.search.state import Search, View
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import Flow
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import normalised

PRIOR_DRAWS = Effort(least=128, most=4096, work=2**28)
_CHECK_DRAWS = Effort(least=16, most=64, work=2**28)  # when nothing is fitted, they only check the model
_HUNT_DRAWS = Effort(least=2**14, most=2**20, work=2**34)  # for a first draw whose likelihood is not zero
_MOST_STARTS, _STARTS_WORK = 256, 1.6e6
_FEWEST_STARTS, _FEWEST_EVALS_A_STEP = 8, 32  # the second, up to 24 starts, favours climbs that have gradients
_MOST_WORK_A_STEP = 2**29
_CLIMB_COST, _CLIMB_STEPS = 100, 40  # of the climb's own arithmetic, a coordinate; and its usual length
_MOST_PICKED = 32
_ROUNDS, _MOST_IN_A_ROUND = 4, 512
_DRAWS_A_MODE = 16
_LOW, _SURELY_ZERO, _FLAT = -1e4, -1e9, 1e-6


def explore(target: Target, rng: np.random.Generator, tol: float, given: GivenDraws | None, thorough: bool) -> Search:
    """The state that the ladder starts from. A target that was compiled for prior draws is only checked."""
    target.budget.watcher.fitting("modes")
    target = target.prepared()
    count = target.afford(PRIOR_DRAWS if target.searchable else _CHECK_DRAWS, share=0.4)
    before = target.budget.used
    view = View(target, prior := draw_from_the_prior(target, count, rng, must_find=given is None))
    view.witnesses.append(prior.witness)
    search = Search([view], rng, tol, given, thorough, target.undefined.count / (target.budget.used - before))
    if target.searchable:
        if count < PRIOR_DRAWS.at(target.cost):
            search.thinned_by = target.budget.tightest
        try:
            with target.budget.for_fitting():
                _find_modes(search, view)
                if view.modes:
                    add_far_modes(target, view.modes)
                witness_modes(view, rng)
        except BudgetSpent as spent:
            search.thinned_by = spent.limit
    return search


def draw_from_the_prior(target: Target, count: int, rng: np.random.Generator, must_find: bool) -> Pilot:
    """With `must_find`, raises ModelError if the likelihood is zero at every draw that is worth trying."""
    budget, prior, tried = target.budget, Flow(target.dim), 0
    limit = min(_HUNT_DRAWS.at(target.cost), 2e8 / (1 + target.dim), (budget.left - budget.reserved) * 0.75)
    while (level := _plateau(pilot := run_pilot(target, prior, int(min(count, limit)), rng))) is not None:
        if level > -np.inf and not target.varies:
            break
        # A likelihood that still varies may only carry a large constant.
        is_zero = level < _SURELY_ZERO and np.median(pilot.log_weights) in (level, -np.inf)
        if not tried and is_zero:
            refuse_bad_data(target.compiled)
            reach_the_data(target.compiled)
        if not must_find:
            break
        tried += len(pilot.points)
        count = int(min(4 * count, limit - tried, 2e7 / (1 + target.dim), budget.left_in_time))
        if count < 1 and not is_zero:
            break
        if count < 1:
            raise explain_zero_likelihood(target.compiled, tried)
    return pilot


def _plateau(pilot: Pilot) -> float | None:
    """The level of a log-likelihood that is very low and alike at all draws, as a stand-in for minus infinity is."""
    values = pilot.log_weights[pilot.log_weights > -np.inf]
    if not len(values):
        return -np.inf
    top = float(values.max())
    return top if top < _LOW and len(values) >= _CHECK_DRAWS.least and np.median(values) > top * (1 + _FLAT) else None


def promising(pilot: Pilot) -> np.ndarray:
    return choose_starts(pilot.points, pilot.log_posterior - log_reference(pilot.points), _MOST_PICKED)


def climb_from(view: View, pilot: Pilot, picked: np.ndarray, count: int) -> tuple[int, int, Summits]:
    """Climb from about `count` prior draws. Returns the starts, the random ones, and where else they ended."""
    picked, alive = picked[: count // 2], np.flatnonzero(pilot.log_posterior > -np.inf)
    random = alive[: count if count > 2 * _MOST_PICKED else count - len(picked)]
    chosen = np.union1d(random, picked)
    if not len(chosen):
        return 0, 0, Summits(0, pilot.points[:0])
    most = int(np.clip(2**14 / view.target.dim**2, 4, 64))  # each takes a Hessian, and a component of a mixture
    return len(chosen), len(random), add_modes(view.target, pilot.points[chosen], view.modes, most)


def _find_modes(search: Search, view: View) -> None:
    """Rounds of climbs, each twice as large as the last, for as long as they end at new modes that matter."""
    target, pilot, picked = view.target, view.prior, promising(view.prior)
    count = _num_starts(target)  # after the picking, because it waits for the gradient to compile
    for done in range(_ROUNDS):
        if done:
            pilot = run_pilot(target, Flow(target.dim), len(pilot.points), search.rng)
            picked = promising(pilot)
        before = target.budget.used
        starts, random, (unexamined, minor) = climb_from(view, pilot, picked, min(count << done, _MOST_IN_A_ROUND))
        search.starts, search.random_starts = search.starts + starts, search.random_starts + random
        view.rugged = view.rugged or is_rugged(target, view.modes, minor)
        view.in_doubt = bool(unexamined) or unseen_modes_matter(view.modes, search.tol)
        # On a ridge, and where climbs are too long to end, each stops somewhere else however many there are.
        steps = (target.budget.used - before) / (max(starts, 1) * target.evals_per_gradient)
        if not view.in_doubt or unexamined > starts / 2 or steps > 4 * _CLIMB_STEPS:
            return


def _num_starts(target: Target) -> int:
    each, budget = target.evals_per_gradient, target.budget
    wanted = min(_MOST_STARTS, _STARTS_WORK / (each * target.cost + _CLIMB_COST * target.dim))
    allowed = 0.2 * budget.room / (each * _CLIMB_STEPS)
    fewest = min(_FEWEST_EVALS_A_STEP, _MOST_WORK_A_STEP // target.cost) // each
    return int(max(min(wanted, allowed), np.clip(fewest, _FEWEST_STARTS, 24)))


def unseen_modes_matter(modes: list[Mode], tol: float) -> bool:
    """The mass of modes that no climb reached is about that of the modes that just one did (Good 1953)."""
    if len(modes) < 2:
        return False
    return normalised(np.array([mode.log_mass for mode in modes])) @ [mode.visits == 1 for mode in modes] > tol / 2


def witness_modes(view: View, rng: np.random.Generator) -> None:
    """A few draws at each mode, so that no candidate can leave one out unnoticed."""
    if not view.modes:
        return
    shape = (_DRAWS_A_MODE, view.target.dim)
    points = np.vstack([mode.gaussian.push(rng.standard_normal(shape))[0] for mode in view.modes])
    pulled = (mode.gaussian.pull(points) for mode in view.modes)
    log_sampler = logsumexp([log_reference(noise) - volume for noise, volume in pulled], 0) - np.log(len(view.modes))
    log_posterior = view.target.log_density(points)
    view.witnesses.append(Witness(points, log_posterior, log_posterior - log_sampler))
