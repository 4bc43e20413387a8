"""A proposal with its record, and the one rule that ranks them: the evaluations that it would take to finish."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from evidencecv.search.integrand import Integrand, Weights
from evidencecv.search.pilots import Pilot
from evidencecv.search.witnesses import Coverage, Witness
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture

FEW = 12  # effective draws: with fewer, a pilot has collapsed, and its spread says little
_HORIZON = 2.0**26  # draws; beyond it, a cost only says how far the error is from `tol`
_HEAVY = 0.7  # a pilot's Pareto k that lies two of its standard errors above 0.5, where the variance ends
_MOST_FOR_A_TAIL = 30.0  # the factor on the draws for the heaviest tails, such as a collapsed pilot's
_GAINFUL_DIM = 7  # in which cubature on a close map halves the draws
_LEAST_SPREAD = 1e-9


def cubature_gain(dim: int, spread: float) -> float:
    """Of Sobol points and controls over independent draws, on a smooth map. It needs few dimensions and a close fit."""
    return 1 + (_GAINFUL_DIM / dim / (1 + spread)) ** 2


@dataclass(eq=False)
class Candidate:
    """`gaussians` are those that it was built on, for later rungs to start from; None stands for the prior."""

    integrand: Integrand
    route: tuple[str, ...]
    pilot: Pilot
    gaussians: Affine | Mixture | None
    coverage: dict[Witness, Coverage] = field(default_factory=dict)
    known_cost: float | None = None  # what its own final draws have shown
    _needed: dict[tuple[float, int], float] = field(default_factory=dict)  # draws, by `tol` and the witnesses heard

    @property
    def flow(self) -> Flow | None:
        """Its transport, if that is a fitted, smooth map."""
        transport = self.integrand.transport if isinstance(self.integrand, Weights) else None
        return transport if isinstance(transport, Flow) and transport.stages else None

    @property
    def fitted_map(self) -> bool:
        """Whether its draws come from a flow or a mixture, and not from the prior or from chains."""
        return isinstance(self.integrand, Weights) and self.route != ("prior",)

    @property
    def mixture(self) -> Mixture:
        """Its Gaussians, for Markov chains to move in."""
        if isinstance(self.gaussians, Mixture):
            return self.gaussians
        dim = self.integrand.target.dim
        return Mixture.of([self.gaussians or Affine(np.zeros(dim), np.eye(dim), np.arange(dim))], np.ones(1))

    def examine(self, witnesses: list[Witness]) -> None:
        """Weigh the witnesses that are new. For chains that takes evaluations, so their rung does it."""
        if isinstance(self.integrand, Weights):
            for witness in witnesses:
                if witness not in self.coverage:
                    self.coverage[witness] = Coverage.of(self.integrand.transport, witness, self.pilot.log_evidence)

    def missed(self, log_evidence: float, draws: float, largest: float) -> float:
        """The share of the posterior that is known of, and that the draws do not reach."""
        return max((each.missed(log_evidence, draws, largest) for each in self.coverage.values()), default=0.0)

    def log_cost(self, tol: float, ceiling: float, witnessed: bool = True) -> float:
        """ln of the evaluations that would bring the error down to `tol`. `ceiling` is the highest ln Z of any pilot.

        A pilot's own ln Z never counts in its favour: one lucky weight can put it far above the truth.
        """
        pilot = self.pilot
        if self.known_cost is not None:
            return float(np.log(self.known_cost))
        if not pilot.size:
            return np.inf
        log_each = np.log(self.integrand.evals_per_draw)
        if pilot.size < FEW:  # log-weights of variance V lie about V / 2 below ln Z, and have a spread of exp(V)
            log_spread = max(np.log(max(pilot.spread, 1.0)), 2 * (ceiling - pilot.typical))
            return float(log_each + log_spread + np.log(_MOST_FOR_A_TAIL / tol**2))
        draws = max(pilot.spread, _LEAST_SPREAD) / tol**2 / self._gain
        if pilot.spread > 1 and pilot.pareto_k > _HEAVY and draws > len(pilot.points):
            # With no variance to settle on, the error falls more slowly than the square root of the draws grows.
            draws *= min(_MOST_FOR_A_TAIL, (draws / len(pilot.points)) ** min(2.0, (pilot.pareto_k - _HEAVY) / 0.2))
        if witnessed and (heard := (tol, len(self.coverage))) not in self._needed:
            self._needed[heard] = self._with_witnesses(draws, tol)
        return float(log_each + np.log(self._needed[heard] if witnessed else draws))

    @property
    def _gain(self) -> float:
        return cubature_gain(self.integrand.dim, self.pilot.spread) if self.flow else 1.0

    def _with_witnesses(self, draws: float, tol: float) -> float:
        """More draws, for the mass that others found and its own pilot did not."""
        pilot, counts = self.pilot, np.geomspace(draws, max(_HORIZON, draws), 64)
        others = [each for each in self.coverage.values() if each.witness.points is not pilot.witness.points]
        hidden = [each.hidden_error(pilot.log_evidence, len(pilot.points), counts) for each in others]
        excess = draws / counts + np.max([np.zeros_like(counts), *hidden], axis=0) / tol**2
        first = int(np.argmax(excess <= 1)) if excess.min() <= 1 else len(counts) - 1
        return float(max(counts[first] * excess[first], counts[max(first - 1, 0)]))
