"""The state of the search for a transport: what has been tried, what has been seen, and the best so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from evidencecv.density.target import Target
from evidencecv.search.modes import Mode
from evidencecv.search.pilots import Coverage, Pilot, Witness, run_pilot
from evidencecv.transport.flow import Transport

_MINOR = np.log(1e-3)
_FEW = 12  # an effective sample size below which a pilot's spread says little


@dataclass(frozen=True, eq=False)
class Candidate:
    """A transport, and how it did."""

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
    """The search under one centring. Each of its stages proposes transports to `judge`."""

    target: Target
    rng: np.random.Generator
    tol: float
    prior: Pilot | None = None
    candidates: list[Candidate] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    _examined: dict[tuple[Candidate, int], float] = field(default_factory=dict)

    @property
    def goal(self) -> float:
        """The spread below which more fitting would cost more than the draws that it saves."""
        return float(np.clip(1e4 * self.tol**2, 0.02, 2.0))

    def wanted(self, most: int, least: int, work: float) -> int:
        """A power of two of evaluations: fewer for a costly model."""
        return 1 << int(np.log2(min(most, max(least, work / self.target.cost))))

    def affordable(self, most: int, least: int, work: float, share: float = 0.125) -> int:
        """As `wanted`, and within a `share` of the budget."""
        budget = self.target.budget
        allowed = share * min(budget.max_evals - budget.reserved, budget.affordable)
        return 1 << int(np.log2(max(16, min(self.wanted(most, least, work), allowed))))

    @property
    def major_modes(self) -> list[Mode]:
        """Lesser modes are only watched."""
        return [mode for mode in self.modes if mode.log_mass > self.modes[0].log_mass + _MINOR]

    def judge(
        self, transport: Transport, route: tuple[str, ...], effort: int = 1, pilot: Pilot | None = None
    ) -> Candidate:
        if pilot is None:
            pilot = run_pilot(self.target, transport, self.affordable(2048 * effort, 1024 * effort, 1e9), self.rng)
            self.witnesses.append(pilot.witness())
        # A new pilot of the same transport replaces the old, which was picked for its luck.
        self.candidates = [old for old in self.candidates if old.transport is not transport]
        self.candidates.append(Candidate(transport, route, pilot))
        return self.candidates[-1]

    def coverage(self, candidate: Candidate) -> Coverage:
        return Coverage.of(candidate.transport, self.witnesses, candidate.pilot.log_evidence)

    def examined(self, candidate: Candidate) -> Candidate:
        """The candidate, charged for the mass that others found and it does not cover."""
        pilot, cap = candidate.pilot, float(np.clip(100 / self.tol, 1e4, 1e6))
        for index, witness in enumerate(self.witnesses):
            if (candidate, index) not in self._examined and pilot.size >= 1 and witness.points is not pilot.points:
                coverage = Coverage.of(candidate.transport, [witness], pilot.log_evidence)
                self._examined[candidate, index] = coverage.spread(pilot.log_evidence, len(pilot.points) / 4, cap)
        hidden = [self._examined.get((candidate, index), 0.0) for index in range(len(self.witnesses))]
        return replace(candidate, hidden=max(hidden, default=0.0))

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
