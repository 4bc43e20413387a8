"""What the search knows so far, and the rules by which it ranks candidates and decides whether a step is worth taking.

Findings are immutable: a step returns new ones, so the earlier ones are still whole if a limit interrupts it.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import exp, inf, log
from typing import Any
from zlib import crc32

import numpy as np

from evidencecv.density.given_draws import GivenDraws
from evidencecv.evaluation.problem import Problem
from evidencecv.search.candidates import Candidate
from evidencecv.search.integrand import Weights
from evidencecv.search.modes import Mode
from evidencecv.search.pilots import PILOT, Pilot, run_pilot
from evidencecv.search.population import Population
from evidencecv.search.references import Reference
from evidencecv.transport.flow import Affine, Transport
from evidencecv.transport.gaussians import Mixture

USUAL_TOL = 0.01  # the error of ln Z at which the first fits aim, whatever the user asked for
_DISCREDITED = 3.0  # a candidate is discredited once its cost is this many times what its own pilot predicted
UNMAPPED = 1000.0  # a cv2 at which annealing does no worse than a map, even on a few hundred latents
_LOG_MOST_COST = 250.0  # caps ln of a cost, so that costs stay finite


@dataclass(frozen=True)
class Goal:
    """What the user asked of the search."""

    seed: tuple[int, ...] = (0,)
    tol: float = USUAL_TOL
    given: GivenDraws | None = None  # the user's posterior draws
    thorough: bool = False  # run a large population, whatever the climbs show
    num_samples: int = 0  # the number of final draws if the user set it, or else 0
    long_tailed: bool = False  # the posterior of a count has repeatedly run past the states that were summed


@dataclass(frozen=True, eq=False)
class Findings:
    """The modes, reference samples and candidate proposals of one parameterisation of a problem."""

    problem: Problem
    goal: Goal = Goal()
    tol: float = USUAL_TOL  # the error that the present steps aim at, which may differ from the goal's
    modes: tuple[Mode, ...] = ()  # by falling mass
    references: tuple[Reference, ...] = ()
    candidates: tuple[Candidate, ...] = ()  # the first is the prior
    populations: tuple[Population, ...] = ()
    rival: Findings | None = None  # the findings in another parameterisation, whose best candidate costs more
    to_beat: float = inf  # if these findings are the rival: the cost in the leading parameterisation

    rivals_floor: float = -inf  # the `floor` of the findings in other parameterisations
    ceiling: float = -inf  # the highest ln Z of any pilot
    undefined_share: float = 0.0  # the share of prior draws at which the likelihood is undefined
    starts: int = 0  # the number of climbs from prior draws
    random_starts: int = 0  # how many of those started at random, and not from a draw picked as promising

    rugged: bool = False  # climbs have ended at several local maxima, even if only at negligible ones
    in_doubt: bool = False  # climbs keep ending at new modes, and nothing independent has weighed the unknown ones
    unsettled: bool = False  # a refit to the final draws found much mass that the search had missed
    checked: bool = False  # the candidates have been held against every reference sample that was called for
    not_reduced: str = ""  # why no smaller problem was solved in place of a large one, for the user to read

    def rng(self, step: str) -> np.random.Generator:
        """Return a generator for the named step. Its seed changes whenever a reference sample has been added."""
        return np.random.default_rng([*self.goal.seed, crc32(step.encode()), len(self.references)])

    @property
    def prior(self) -> Pilot:
        """The pilot of draws from the prior."""
        return self.candidates[0].pilot

    @property
    def floor(self) -> float:
        """The highest lower bound on ln Z that a pilot or a population gives by itself."""
        return max([self.rivals_floor, *(each.least_log_evidence for each in self.references)])

    @property
    def pilot_size(self) -> int:
        return PILOT.at(self.problem.density.cost)

    def with_reference(self, reference: Reference, **changes: Any) -> Findings:
        return replace(self, references=(*self.references, reference), **changes)

    def with_candidate(self, candidate: Candidate, instead_of: Candidate | None = None) -> Findings:
        """Return the findings with one more candidate, which comes last. Its pilot becomes a reference sample."""
        pilot, others = candidate.pilot, (each for each in self.candidates if each is not instead_of)
        found = replace(self, candidates=(*others, candidate))
        if pilot.from_posterior:
            return found
        return found.with_reference(pilot.reference, ceiling=max(self.ceiling, pilot.log_evidence))

    def with_transport(
        self,
        transport: Transport,
        route: tuple[str, ...],
        gaussians: Affine | Mixture | None,
        size: int = 0,
        instead_of: Candidate | None = None,
    ) -> Findings:
        """Return the findings with `transport` as their `newest` candidate, after running its pilot.

        Args:
            route: The names of the steps that led to the transport.
            gaussians: The Gaussians that it was built on, or None.
            size: The draws in the pilot, or 0 for `pilot_size`.
            instead_of: A candidate to drop.
        """
        self.problem.evaluator.begin(route[-1])
        pilot = run_pilot(self.problem, transport, size or self.pilot_size, self.rng("pilot"))
        return self.with_candidate(Candidate(Weights(self.problem, transport), route, pilot, gaussians), instead_of)

    @property
    def newest(self) -> Candidate:
        return self.candidates[-1]

    @cached_property
    def best(self) -> Candidate:
        """The candidate that is predicted to reach `tol` in the fewest evaluations."""
        return self.best_of(self.candidates)

    def best_of(self, candidates: Iterable[Candidate]) -> Candidate:
        """Return the one of `candidates` with the lowest predicted cost.

        Reference samples can only add to a cost. So a candidate is weighed at them only if its pilot alone predicts
        less than the best cost so far.
        """
        winner, *others = sorted(candidates, key=self._promised)
        for other in others:
            if self._promised(other) < self.log_cost(winner):
                winner = min(winner, other, key=self.log_cost)
        return winner

    def log_cost(self, candidate: Candidate) -> float:
        return candidate.log_cost(self.tol, self.ceiling, self.references)

    def _promised(self, candidate: Candidate) -> float:
        """Return ln of the cost that the candidate's own pilot predicts, without the reference samples."""
        return candidate.log_cost(self.tol, self.ceiling, ())

    def discredited(self, candidate: Candidate) -> bool:
        """Return whether reference samples, or its final draws, show a cost far above what its own pilot promised."""
        surprised = candidate.known_cost is not None
        return surprised or self.log_cost(candidate) > self._promised(candidate) + log(_DISCREDITED)

    def cost_of(self, candidate: Candidate) -> float:
        return exp(min(self.log_cost(candidate), _LOG_MOST_COST))

    @property
    def cost(self) -> float:
        """The evaluations that finishing now is predicted to take."""
        return min(self.cost_of(self.best), self.to_beat)

    @property
    def cv2(self) -> float:
        """The cv2 at which plain importance sampling would take `cost` evaluations."""
        return self.cost * self.tol**2

    def repays(self, evals: float, cv2: float = 0.0) -> bool:
        """Return whether a step is worth taking: whether it and the draws after it may cost less than finishing now.

        `evals` is the evaluations that the step takes, and `cv2` is the best that its proposal may reach.
        """
        fewest = self.problem.first_draws
        return evals + max(fewest, cv2 / self.tol**2) <= max(fewest, self.cost)

    def against(self, *others: Findings | None) -> Findings:
        """Return the findings, among these and `others`, with the cheapest candidate, and the next as their `rival`.

        If no map can finish, the best findings are those with the highest typical log-weight. Annealing will start from
        them, and its cost depends on typical weights, not on their variance.
        """
        entries = [self, *filter(None, others)]
        ceiling, floors = max(each.ceiling for each in entries), [each.floor for each in entries]
        for index, each in enumerate(entries):
            floor = max([each.rivals_floor, *floors[:index], *floors[index + 1 :]])
            entries[index] = replace(each, ceiling=ceiling, rivals_floor=floor, rival=None, to_beat=inf)
        entries.sort(key=lambda each: each.log_cost(each.best))
        if entries[0].cv2 >= UNMAPPED:
            entries.sort(key=lambda each: -max(candidate.pilot.typical for candidate in each.candidates))
        return replace(entries[0], rival=entries[1] if len(entries) > 1 else None)


Steps = Generator[Findings, None, Findings]  # a running step: it yields findings as it goes, and returns the last
