"""The standard error that is reported, and whether it can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.sequential import Summary
from evidencecv.density.budget import Limit
from evidencecv.density.compiled import Restart
from evidencecv.search.references import FOR_MISSED

FEWEST_EFFECTIVE = 100
MOST_UNSURE = 0.5  # of tol
_HEAVY = 0.7  # Pareto k
_EVEN = 0.5  # effective draws for each draw, above which no few of them dominate


@dataclass(frozen=True)
class Margin:
    """A part of the posterior where the density may not be the model's own."""

    share: float  # of the posterior
    message: str
    remarkable: bool = True  # worth a note even if it is negligible
    restart: Restart | None = None  # that would mend it


@dataclass(frozen=True)
class Assessment:
    """An integral, held against what the search for its transport saw."""

    summary: Summary
    missed: float  # the share of the posterior that is known of and out of the draws' reach
    floor: float  # a value that pilot draws showed ln Z to exceed
    tol: float
    must_reach_tol: bool
    unsure: float = 0.0  # the share of the posterior that may lie where the density is not the model's own
    rounding: float = 0.0  # by about how much it may have moved ln Z; known only once the draws have ended
    margins: tuple[Margin, ...] = ()  # which add up to `unsure`

    @property
    def std_error(self) -> float:
        """The replicates' error, widened for missed or unsure mass, for the tail beyond the draws, and for rounding."""
        return float(np.linalg.norm([self.summary.std_error, self._beyond, self.unsure, self.rounding]))

    @property
    def too_unsure(self) -> bool:
        return self.unsure > MOST_UNSURE * self.tol

    @property
    def _beyond(self) -> float:
        """What weights beyond the largest may add, by the reference samples or by the shape of the tail.

        For a Pareto tail that is k / (1 - k) times the largest weight's part.
        """
        shape = float(np.clip(self.summary.pareto_k, 0, 0.9))
        return max(FOR_MISSED * self.missed, self.summary.leverage * shape / (1 - shape))

    @property
    def awaits_missed_mass(self) -> bool:
        """Whether that mass alone keeps the error above `tol`."""
        return FOR_MISSED * self.missed > self.tol

    @property
    def awaits_tail(self) -> bool:
        """Whether the largest weights, drawn or known of, alone keep the run going."""
        return self._beyond > self.tol or self._tail_excess > 1

    @property
    def shortfall(self) -> float:
        """By about what factor the draws must grow before they are enough."""
        # The allowances for single weights and for mass beyond them fall about as 1 / draws, not as its root.
        tol = self.tol * np.sqrt(1 - min(self.unsure / self.tol, MOST_UNSURE) ** 2)
        scatter, allowances = self.summary.std_error / tol, self._beyond / tol
        for_tol = scatter**2 / 2 + np.hypot(scatter**2 / 2, allowances)
        return float(max(for_tol, FEWEST_EFFECTIVE / max(self.summary.effective_size, 1), self._tail_excess))

    @property
    def _tail_excess(self) -> float:
        allowed = min(self.tol if self.must_reach_tol else max(self.tol, self.summary.std_error), 0.05) / 3
        return self.summary.leverage / allowed if self.summary.pareto_k > _HEAVY else 0.0

    def objections(self, remedy: str) -> list[str]:
        """The reasons to distrust the value or its error."""
        summary, reasons = self.summary, []
        if summary.effective_size < FEWEST_EFFECTIVE:
            meaning = (
                "too few to show whether rare, large weights are missing"
                if summary.effective_size > _EVEN * summary.draws
                else "a few draws carry the whole estimate, and ln Z is probably too low"
            )
            reasons.append(
                f"The effective sample size is only {summary.effective_size:.3g} of {summary.draws:,} draws: "
                f"{meaning}. {remedy}"
            )
        if self._tail_excess > 1:
            reasons.append(
                f"The weights have a heavy tail (Pareto k = {summary.pareto_k:.2f}, above {_HEAVY}), so the standard "
                f"error understates the error. {'' if reasons else remedy}".strip()
            )
        if self.missed > max(self.tol, summary.std_error):
            reasons.append(
                f"About {min(self.missed, 1):.1%} of the posterior was seen while fitting, and the draws do not reach "
                f"it. {'' if reasons else remedy}".strip()
            )
        if summary.log_value + 4 * self.std_error < self.floor:
            reasons.append(f"Pilot draws put ln Z above {self.floor:.2f}, so the draws miss mass. {remedy}")
        return reasons

    def imprecision(self, stopped_by: Limit | None, account: str = "") -> list[str]:
        """A warning if `stopped_by` ended the drawing with the error above `tol`. `account` says what took the time."""
        if not (self.must_reach_tol and self.std_error > self.tol and stopped_by):
            return []
        return [
            f"{stopped_by.name} allows no standard error as small as tol={self.tol:g}; it is {self.std_error:.2g}. "
            f"{account}{stopped_by.remedy} or tol."
        ]
