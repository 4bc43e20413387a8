"""Set the standard error that is reported, and decide whether it can be trusted.

The scatter of the replicates cannot show mass that no draw reached. So the error is widened by allowances for that
mass, and the result is called unreliable if the weights suggest that even this is not enough.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.sequential import Summary
from evidencecv.density.compiled import Restart
from evidencecv.evaluation.budget import Limit
from evidencecv.search.references import FOR_MISSED

FEWEST_EFFECTIVE = 100  # the effective sample size below which a result is unreliable
MOST_UNSURE = 0.5  # the share of the posterior in the margins that makes a result unreliable, as a multiple of `tol`
_MOST_FOR_A_FLOOR = 2**17  # draws, after which more will not settle the doubt of a pilot that found a higher ln Z
_HEAVY = 0.7  # the Pareto shape k above which the weights' tail counts as heavy
_EVEN = 0.5  # the effective sample size per draw above which a warning blames too few draws, not uneven weights


@dataclass(frozen=True)
class Margin:
    """A part of the posterior where the computed density may not be the model's own: see `sampling.margins`."""

    share: float  # of the posterior
    message: str
    remarkable: bool = True  # whether the user is told of it even if its share is negligible
    restart: Restart | None = None  # with an amended model that would shrink it


@dataclass(frozen=True)
class Assessment:
    """The summary of an integral, with everything else that bears on its error."""

    summary: Summary
    missed: float  # the share of the posterior that reference samples show to be out of the draws' reach
    floor: float  # a value that pilot draws showed ln Z to exceed
    tol: float
    must_reach_tol: bool  # False if the user fixed `num_samples`
    unsure: float = 0.0  # the share of the posterior that may lie where the density is not the model's own
    rounding: float = 0.0  # about how far rounding may have moved ln Z. It is known only once the draws have ended
    settles: bool = False  # more draws may lower `floor`
    margins: tuple[Margin, ...] = ()  # their shares add up to `unsure`

    @property
    def std_error(self) -> float:
        """The replicates' error, widened for mass beyond the draws, for the margins, and for rounding.

        A share s of Z moves ln Z by about s, so all four are in nats. They are added in quadrature, as if independent.
        """
        return float(np.linalg.norm([self.summary.std_error, self._beyond, self.unsure, self.rounding]))

    @property
    def too_unsure(self) -> bool:
        return self.unsure > MOST_UNSURE * self.tol

    @property
    def _beyond(self) -> float:
        """The share of Z that weights above the largest one drawn may add: the larger of two estimates.

        One is a multiple of the mass that the reference samples show to be missed. The other comes from the tail's
        Pareto shape k. Of N draws, about one is expected above the largest weight w, and it exceeds w by w k / (1 - k)
        on average. That adds k / (1 - k) times w / N, for which `leverage` stands. The cap on k keeps this finite.
        """
        shape = float(np.clip(self.summary.pareto_k, 0, 0.9))
        return max(FOR_MISSED * self.missed, self.summary.leverage * shape / (1 - shape))

    @property
    def awaits_missed_mass(self) -> bool:
        """Whether the allowance for missed mass alone keeps the error above `tol`."""
        return FOR_MISSED * self.missed > self.tol

    @property
    def awaits_tail(self) -> bool:
        """Whether the largest weights, in the draws or in the reference samples, are enough to keep the run going."""
        return self._beyond > self.tol or self._tail_excess > 1

    @property
    def shortfall(self) -> float:
        """The factor by which the draws must grow to reach `tol` and pass the checks. At 1 or less, they are enough.

        With f times the draws, the scatter falls as 1 / sqrt(f), and the allowance for large weights about as 1 / f. In
        units of `tol`, f therefore solves scatter^2 / f + allowances^2 / f^2 = 1.
        """
        # More draws do not shrink the margins, so their part of `tol` is set aside first.
        tol = self.tol * np.sqrt(1 - min(self.unsure / self.tol, MOST_UNSURE) ** 2)
        scatter, allowances = self.summary.std_error / tol, self._beyond / tol
        for_tol = scatter**2 / 2 + np.hypot(scatter**2 / 2, allowances)
        for_the_floor = 2.0 * (self._below_the_floor and self.summary.draws < _MOST_FOR_A_FLOOR and self.settles)
        for_the_checks = FEWEST_EFFECTIVE / max(self.summary.effective_size, 1), self._tail_excess, for_the_floor
        return float(max(for_tol, *for_the_checks))

    @property
    def _below_the_floor(self) -> bool:
        return self.summary.log_value + 4 * self.std_error < self.floor

    @property
    def _tail_excess(self) -> float:
        """For a heavy tail, how far the largest weight moves ln Z, as a multiple of what is allowed. Otherwise 0."""
        allowed = min(self.tol if self.must_reach_tol else max(self.tol, self.summary.std_error), 0.05) / 3
        return self.summary.leverage / allowed if self.summary.pareto_k > _HEAVY else 0.0

    def objections(self, remedy: str) -> list[str]:
        """Return the reasons to distrust the value or its error, as warnings. `remedy` is the advice to add to them."""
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
        if self._below_the_floor:
            reasons.append(f"Pilot draws put ln Z above {self.floor:.2f}, so the draws miss mass. {remedy}")
        return reasons

    def imprecision(self, stopped_by: Limit | None, account: str = "") -> list[str]:
        """Return a warning if the limit `stopped_by` left the error above `tol`. `account` says what took the time."""
        if not (self.must_reach_tol and self.std_error > self.tol and stopped_by):
            return []
        return [
            f"{stopped_by.name} allows no standard error as small as tol={self.tol:g}; it is {self.std_error:.2g}. "
            f"{account}{stopped_by.remedy} or tol."
        ]
