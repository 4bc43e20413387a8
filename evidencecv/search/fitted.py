"""What the search hands to the integral: a frozen proposal, and all that its draws must answer for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

from evidencecv.density.budget import BudgetSpent, Limit
from evidencecv.density.compiled import MAX_JOINT_DIM
from evidencecv.density.target import Target
from evidencecv.search.candidates import Candidate
from evidencecv.search.exploration import explore
from evidencecv.search.given_draws import GivenDraws
from evidencecv.search.ladder import COSTLY, LADDER, UPPER, Rung, ascend
from evidencecv.search.pilots import Pilot
from evidencecv.search.route import Route
from evidencecv.search.routes import USUAL_TOL, Routes, cost_along_a_ridge
from evidencecv.search.rungs import laplace, prior
from evidencecv.search.rungs.population_maps import reaching_further
from evidencecv.search.state import Search, View
from evidencecv.search.thickness import with_best_tails
from evidencecv.search.witnesses import Witness
from evidencecv.transport.weights import resampled

_AUDITED = 6  # draws of the posterior at which a route is checked again
_OPTIMISM = 2.0  # of a new candidate's pilot, which has yet to meet its own surprises
_LOOSEST = 0.05  # a tol. Whatever a looser one allows, the verdict asks for about as many draws as this one needs
_RUGGED_SEARCH = 1e6  # evaluations, for populations and the maps that are fitted to them
_MOST_IN_A_TAIL = (
    0.1  # nats. A refit that gains more has not mended a tail, but entered a region that all checks missed
)
_SURE = 50  # effective draws, from which a pilot's ln Z has a standard error
_LUCKIEST = 10.0  # nats: by Markov's inequality, an unbiased estimate is that much too high once in 22,000 times


@dataclass(frozen=True, eq=False)
class Fitted:
    """The leader of a search, when the ladder ended."""

    search: Search
    view: View
    candidate: Candidate
    cost: float  # the evaluations that it is predicted to need
    floor: float  # a value that pilots show ln Z to exceed
    stopped_by: Limit | None  # the limit that left the search incomplete
    in_doubt: bool  # nothing has weighed the modes that climbs did not reach
    undefined_before: int  # the count of undefined likelihoods so far
    spent: tuple[int, int]  # so far: evaluations of the target, and of the whole model
    seconds: float  # so far

    @classmethod
    def of(cls, search: Search) -> Fitted:
        with suppress(BudgetSpent):
            laplace.as_a_last_resort(search)
        view, leader = search.leader()
        return cls._with(search, view, with_best_tails(search, view, leader))

    @classmethod
    def _with(cls, search: Search, view: View, leader: Candidate) -> Fitted:
        cost, undefined = search.cost_of(view, leader), view.target.undefined
        pilots = [each.pilot for view in search.views for each in view.candidates if not each.pilot.from_posterior]
        unchecked = view.in_doubt or (search.check_skipped and cost > search.budget.room)
        stopped_by = search.thinned_by or (search.held_back_by if unchecked else None)
        if not search.undefined_share:  # the search visits places that have no bearing on the answer
            undefined.example = None
        spent = search.budget.used, search.budget.evaluations
        floor = max([search.floor, *map(_floor, pilots)])
        seconds = search.budget.seconds
        return cls(search, view, leader, cost, floor, stopped_by, view.in_doubt, undefined.count, spent, seconds)

    @property
    def route(self) -> str:
        return " > ".join(("recentred",) * bool(self.view.target.centring.any()) + self.candidate.route)

    @property
    def evals_per_draw(self) -> int:
        """Of the whole model, in the draws since the search ended; or before any, in the search."""
        budget = self.search.budget
        before = self.spent if budget.used > self.spent[0] else (0, 0)
        return (
            self.candidate.integrand.evals_per_draw
            * (budget.evaluations - before[1])
            // max(budget.used - before[0], 1)
        )

    def thickened(self, heaviest: Witness, draws_left: float) -> Fitted:
        """The same map with heavier tails, if a fresh start on it would end sooner. Otherwise, this."""
        self.view.witnesses.append(heaviest)
        if self.candidate.flow:
            best = with_best_tails(self.search, self.view, self.candidate, draws_left)
        else:
            best = reaching_further(self.search, self.view, self.candidate, heaviest, draws_left)
            self.search.unsettled |= _floor(best.pilot) > self.candidate.pilot.log_evidence + _MOST_IN_A_TAIL
        if best is self.candidate:
            return self
        return replace(self._with(self.search, self.view, best), stopped_by=self.stopped_by, in_doubt=self.in_doubt)

    def reconsidered(self, heaviest: Witness, remaining: float) -> Fitted:
        """Go on up the ladder, now that the final draws show a need of `remaining` evaluations."""
        self.search.commit_to(self.view)
        self.view.witnesses.append(heaviest)
        self.candidate.known_cost = remaining / _OPTIMISM
        ascend(self.search, UPPER)
        return Fitted.of(self.search)


def _floor(pilot: Pilot) -> float:
    return pilot.log_evidence - (6 / pilot.size**0.5 if pilot.size > _SURE else _LUCKIEST)


def fit_proposal(
    target: Target, rng: np.random.Generator, tol: float, given: GivenDraws | None = None, thorough: bool = False
) -> Fitted:
    """Explore the posterior and ascend the ladder: of the outer latents if that is cheaper, or else of them all."""
    tol = min(tol, _LOOSEST)
    routes = Routes(target, rng, tol)
    if routes.comes_first() and (outer := _on_outer_latents(routes, given, thorough, partial(routes.cheapest, None))):
        return Fitted.of(outer)
    if target.dim > MAX_JOINT_DIM:
        raise target.compiled.too_large(
            "they cannot be integrated out, as units, a chain or a field, within the limits"
        )
    search = _with_cheap_maps(target, rng, tol, given, thorough)
    cheapest = partial(routes.cheapest, search.cost_to_finish())
    if search.repays(Routes.FORECAST) and (outer := _on_outer_latents(routes, given, thorough, cheapest)):
        return Fitted.of(outer)
    to_beat = cost_along_a_ridge(search)
    across = partial(routes.across_a_ridge, search.views[0], to_beat)
    if to_beat > Routes.FORECAST.evals and (outer := _on_outer_latents(routes, given, thorough, across, to_beat)):
        return Fitted.of(outer)
    ascend(search, _rungs(target, costly=True))
    return Fitted.of(search)


def _with_cheap_maps(
    target: Target, rng: np.random.Generator, tol: float, given: GivenDraws | None, thorough: bool
) -> Search:
    """The search below the costly rungs. A looser `tol` does not cut it short: a poor map takes longer to check."""
    search = explore(target, rng, min(tol, USUAL_TOL), given, thorough)
    ascend(search, _rungs(target, costly=False))
    return replace(search, tol=tol)


def _rungs(target: Target, costly: bool) -> list[Rung]:
    rungs: Sequence[Rung] = LADDER if target.searchable else [prior]
    return [rung for rung in rungs if (rung in COSTLY) == costly]


def _on_outer_latents(
    routes: Routes, given: GivenDraws | None, thorough: bool, first: Callable[[], Route | None], to_beat: float = inf
) -> Search | None:
    """The search with the many latents integrated out, if that works and is predicted to be cheaper."""
    with suppress(BudgetSpent):
        routes.whole.budget.watcher.fitting("latents")
        route = first()
        while route:
            search = _with_cheap_maps(route.target, routes.rng, routes.tol, given, thorough)
            if search.views[0].rugged and _RUGGED_SEARCH * route.work > to_beat:
                return None
            ascend(search, _rungs(route.target, costly=True))
            view, leader = search.leader()
            if not leader.pilot.size:
                return None
            points = leader.pilot.points[resampled(leader.pilot.weights, _AUDITED, routes.rng)]
            if (audited := routes.audited(route, points, view.target.centring)) is route:
                return search
            route = audited
    return None
