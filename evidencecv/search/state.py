"""What the search has seen and tried, and the one rule that stops it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import exp, inf

import numpy as np

from evidencecv.density.budget import Budget, BudgetSpent, Limit
from evidencecv.density.target import Target
from evidencecv.search.candidates import Candidate
from evidencecv.search.given_draws import GivenDraws
from evidencecv.search.integrand import Weights
from evidencecv.search.modes import Mode
from evidencecv.search.pilots import PILOT, Pilot, run_pilot
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import Affine, Transport
from evidencecv.transport.gaussians import Mixture

_DISCREDITED = 3.0
_UNMAPPED = 1000.0  # a spread: annealing does no worse, even on a few hundred latents
_LOG_MOST_COST = 250.0  # keeps forecasts finite


@dataclass(frozen=True)
class Forecast:
    """A rung's next step."""

    evals: float  # that it takes
    spread: float = 0.0  # that it may reach, times the evaluations in a draw
    required: bool = False  # it checks the answer, and so need save nothing


@dataclass(eq=False)
class View:
    """The posterior under one centring. Scores, and so all that is listed here, mean nothing under another."""

    target: Target
    prior: Pilot
    modes: list[Mode] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    in_doubt: bool = False  # climbs keep ending at new modes, and nothing independent has weighed the unknown ones
    rugged: bool = False  # climbs have ended at several summits, if only at negligible ones

    @property
    def pilot_size(self) -> int:
        return self.target.afford(PILOT)


@dataclass(eq=False)
class Search:
    """The state that the rungs share."""

    views: list[View]
    rng: np.random.Generator
    tol: float
    given: GivenDraws | None = None
    thorough: bool = False  # a large population is to run, whatever the climbs show
    undefined_share: float = 0.0  # of the prior draws
    starts: int = 0  # climbs from prior draws
    random_starts: int = 0  # those among them that were not picked for their promise
    thinned_by: Limit | None = None  # the limit that left the posterior partly unexplored
    held_back_by: Limit | None = None  # the limit that ruled out a step that was worth taking
    check_skipped: bool = False  # such a step would have checked the answer, and not only have saved draws
    unsettled: bool = False  # a refit to the final draws found much that the search had missed
    floor: float = -inf  # a value that a population showed ln Z to exceed
    ceiling: float = -inf  # the highest ln Z of any pilot

    @property
    def budget(self) -> Budget:
        return self.views[0].target.budget

    def judge(
        self,
        view: View,
        transport: Transport,
        route: tuple[str, ...],
        gaussians: Affine | Mixture | None,
        size: int | None = None,
        pilot: Pilot | None = None,
    ) -> Candidate:
        """Enter a transport as a candidate, with a new pilot of `size` draws unless one is given."""
        if pilot is None:
            pilot = run_pilot(view.target, transport, size or view.pilot_size, self.rng)
            view.witnesses.append(pilot.witness)
        return self.enter(view, Candidate(Weights(view.target, transport), route, pilot, gaussians))

    def enter(self, view: View, candidate: Candidate) -> Candidate:
        view.candidates.append(candidate)
        if not candidate.pilot.from_posterior:
            self.ceiling = max(self.ceiling, candidate.pilot.log_evidence)
        return candidate

    def log_cost(self, view: View, candidate: Candidate) -> float:
        candidate.examine(view.witnesses)
        return candidate.log_cost(self.tol, self.ceiling)

    def discredited(self, view: View, candidate: Candidate) -> bool:
        """Whether witnesses, or its final draws, show a cost far above the one that its own pilot promised."""
        if candidate.known_cost is not None:
            return True
        promised = candidate.log_cost(self.tol, self.ceiling, witnessed=False)
        return self.log_cost(view, candidate) > promised + np.log(_DISCREDITED)

    def best(self, entries: list[tuple[View, Candidate]]) -> tuple[View, Candidate]:
        """Witnesses only add to a cost, so candidates are examined until none of the rest can win."""
        bounds = [candidate.log_cost(self.tol, self.ceiling, witnessed=False) for _, candidate in entries]
        winner, least = None, inf
        for index in np.argsort(bounds, kind="stable"):
            if winner is not None and bounds[index] >= least:
                break
            if (cost := self.log_cost(*entries[index])) < least or winner is None:
                winner, least = entries[index], cost
        assert winner is not None
        return winner

    def leader(self) -> tuple[View, Candidate]:
        """Where no map can finish, chains will. They pay for typical weights, so those pick the view."""
        entries = [(view, candidate) for view in self.views for candidate in view.candidates]
        best = self.best(entries)
        if len(self.views) == 1 or self.log_cost(*best) < np.log(_UNMAPPED / self.tol**2):
            return best
        view = max(entries, key=lambda entry: entry[1].pilot.typical)[0]
        return self.best([(view, candidate) for candidate in view.candidates])

    def best_of_each_view(self, fit: Callable[[Candidate], bool]) -> list[tuple[View, Candidate]]:
        """Among the candidates that are `fit`, in the order of their cost."""
        entries = ([(view, candidate) for candidate in view.candidates if fit(candidate)] for view in self.views)
        return sorted((self.best(own) for own in entries if own), key=lambda entry: self.log_cost(*entry))

    def commit_to(self, view: View) -> None:
        """Before a costly witness is heard: a candidate under another centring would not have to answer to it."""
        self.views = [view]

    def cost_of(self, view: View, candidate: Candidate) -> float:
        return exp(min(self.log_cost(view, candidate), _LOG_MOST_COST))

    def cost_to_finish(self) -> float:
        """The evaluations that the leader is predicted to need."""
        return self.cost_of(*self.leader()) if self.views[0].candidates else inf

    @property
    def spread(self) -> float:
        """The leader's cost, in the terms of a forecast."""
        return self.cost_to_finish() * self.tol**2

    def take(self, steps: Iterator[Forecast], name: str) -> None:
        """Let a rung go on while its steps repay their cost. Raises `BudgetSpent` at one that the limits rule out."""
        for forecast in steps:
            if not self.repays(forecast):
                break
            if forecast.evals > max(self.budget.room, 0):
                self.check_skipped |= forecast.required
                raise BudgetSpent(self.budget.tightest)
            self.budget.watcher.fitting(name)

    def repays(self, forecast: Forecast) -> bool:
        """Whether a step and the draws after it may take no more evaluations than finishing now."""
        fewest = self.views[0].target.first_draws
        after = forecast.evals + max(fewest, forecast.spread / self.tol**2)
        return forecast.required or after <= max(fewest, self.cost_to_finish())
