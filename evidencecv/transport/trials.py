"""The state of the search for a transport: what has been tried, what has been seen, and the best so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from evidencecv.target.target import Target
from evidencecv.transport.flow import Transport
from evidencecv.transport.modes import Mode
from evidencecv.transport.pilots import Coverage, Pilot, Witness, run_pilot

_FEW = 12  # an effective sample size below which a pilot's spread says little


@dataclass(frozen=True, eq=False)
class Candidate:
    """A transport for a target under one chart, and how it did."""

    target: Target
    transport: Transport
    route: tuple[str, ...]
    pilot: Pilot
    hidden: float = 0.0  # the spread that witnesses show and its own pilot missed

    @property
    def spread(self) -> float:
        return self.pilot.spread + self.hidden

    def beats(self, other: Candidate, margin: float = 1.0) -> bool:
        if max(self.pilot.size, other.pilot.size) < _FEW:
            return self.pilot.typical > other.pilot.typical + 1 - margin
        if (
            not (self.pilot.from_posterior or other.pilot.from_posterior)
            and abs(lead := self.pilot.log_evidence - other.pilot.log_evidence) > 1
        ):
            higher = self if lead > 0 else other
            if higher.pilot.size >= _FEW or abs(lead) > 5:  # an unbiased estimate is seldom far too high
                return lead > 0
        return self.spread < margin * other.spread


@dataclass
class Trials:
    """Shared by the stages of the search, each of which proposes transports to `judge`."""

    target: Target
    rng: np.random.Generator
    tol: float
    candidates: list[Candidate] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)
    witnesses: dict[bytes, list[Witness]] = field(default_factory=dict)  # for each chart
    doubts: list[str] = field(default_factory=list)

    @property
    def goal(self) -> float:
        """The spread below which more fitting would cost more than the draws that it saves."""
        return float(np.clip(1e4 * self.tol**2, 0.02, 2.0))

    def affordable(self, most: int, least: int, work: float) -> int:
        """A power of two of evaluations: fewer for a costly model, or for a small budget."""
        count = min(most, max(least, work / self.target.cost))
        budget = self.target.budget
        return 1 << int(np.log2(max(16, min(count, (budget.max_evals - budget.reserved) / 8, budget.affordable / 8))))

    def seen(self, target: Target) -> list[Witness]:
        return self.witnesses.setdefault(target.chart.tobytes(), [])

    def judge(
        self, target: Target, transport: Transport, route: tuple[str, ...], effort: int = 1, pilot: Pilot | None = None
    ) -> Candidate:
        if pilot is None:
            pilot = run_pilot(target, transport, self.affordable(2048 * effort, 1024 * effort, 1e9), self.rng)
            self.seen(target).append(pilot.witness())
        self.candidates.append(Candidate(target, transport, route, pilot))
        return self.candidates[-1]

    def coverage(self, candidate: Candidate) -> Coverage:
        return Coverage.of(candidate.transport, self.seen(candidate.target), candidate.pilot.log_evidence)

    def examined(self, candidate: Candidate) -> Candidate:
        """The candidate, charged for the mass that others found and it does not cover."""
        if candidate.pilot.size < 1:
            return candidate
        draws, cap = len(candidate.pilot.points) / 4, np.clip(100 / self.tol, 1e4, 1e6)
        return replace(candidate, hidden=self.coverage(candidate).spread(candidate.pilot.log_evidence, draws, cap))

    def best(self) -> Candidate:
        """Witnesses only add to a spread, so candidates are examined until none of the rest can win."""
        waiting, winner = list(self.candidates), None
        while waiting:
            leader = best_of(waiting)
            if winner is not None and not leader.beats(winner):
                break
            waiting.remove(leader)
            leader = self.examined(leader)
            winner = leader if winner is None or leader.beats(winner) else winner
        assert winner is not None
        return winner


def best_of(candidates: list[Candidate]) -> Candidate:
    best = candidates[0]
    for candidate in candidates[1:]:
        best = candidate if candidate.beats(best) else best
    return best
