"""A proposal with its pilot, and the cost by which proposals are ranked: the evaluations that it takes to finish."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evidencecv.search.integrand import Integrand, Weights
from evidencecv.search.pilots import Pilot
from evidencecv.search.references import Coverage, Reference
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture

_HORIZON = 2.0**26  # draws; beyond it, a cost only says how far the error is from `tol`
_HEAVY = 0.7  # a pilot's Pareto k that lies two of its standard errors above 0.5, where the variance ends
_MOST_FOR_A_TAIL = 30.0  # the factor on the draws for the heaviest tails, such as a collapsed pilot's
_GAINFUL_DIM = 7  # in which cubature on a close map halves the draws
_LEAST_CV2 = 1e-9


def cubature_gain(dim: int, cv2: float) -> float:
    """Return the factor of draws that Sobol points and controls save. It needs few dimensions and a close map."""
    return 1 + (_GAINFUL_DIM / dim / (1 + cv2)) ** 2


@dataclass(frozen=True, eq=False)
class Candidate:
    """A proposal. `route` names the steps that led to it."""

    integrand: Integrand
    route: tuple[str, ...]
    pilot: Pilot
    gaussians: Affine | Mixture | None  # that it was built on, for later steps to start from; None is the prior
    measured: tuple[Coverage, ...] = ()  # of reference samples, by a sampler that has no density
    known_cost: float | None = None  # overrules the pilot, as when its final draws have shown it
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def direct(self) -> bool:
        """Whether a draw is one point of a transport, and not a chain or a population."""
        return isinstance(self.integrand, Weights)

    @property
    def flow(self) -> Flow | None:
        """Its transport, if that is a fitted, smooth map."""
        transport = self.integrand.transport if isinstance(self.integrand, Weights) else None
        return transport if isinstance(transport, Flow) and transport.stages else None

    @property
    def mixture(self) -> Mixture:
        """Its Gaussians, for Markov chains to move in."""
        if isinstance(self.gaussians, Mixture):
            return self.gaussians
        dim = self.integrand.problem.dim
        return Mixture.of([self.gaussians or Affine(np.zeros(dim), np.eye(dim), np.arange(dim))], np.ones(1))

    def coverage(self, reference: Reference) -> Coverage:
        """Return the weights that its transport gives to a reference sample."""
        assert isinstance(self.integrand, Weights)
        if reference not in self._memo:
            self._memo[reference] = Coverage.of(self.integrand.transport, reference, self.pilot.log_evidence)
        return self._memo[reference]

    def coverages(self, references: tuple[Reference, ...]) -> tuple[Coverage, ...]:
        return tuple(map(self.coverage, references)) if self.direct else self.measured

    def missed(self, references: tuple[Reference, ...], log_evidence: float, draws: float, largest: float) -> float:
        """Return the share of the posterior that is known of, and out of reach of draws with that `largest` weight."""
        return max((each.missed(log_evidence, draws, largest) for each in self.coverages(references)), default=0.0)

    def log_cost(self, tol: float, ceiling: float, references: tuple[Reference, ...]) -> float:
        """Return ln of the evaluations that would bring the error to `tol`. `ceiling` is the highest ln Z of any pilot.

        A pilot's own ln Z never counts in its favour: one lucky weight can put it far above the truth.
        """
        pilot = self.pilot
        if self.known_cost is not None:
            return float(np.log(self.known_cost))
        if not pilot.ess:
            return np.inf
        log_each = np.log(self.integrand.evals_per_draw)
        if pilot.collapsed:  # log-weights of variance V lie about V / 2 below ln Z, and have a cv2 of exp(V)
            log_cv2 = max(np.log(max(pilot.cv2, 1.0)), 2 * (ceiling - pilot.typical))
            return float(log_each + log_cv2 + np.log(_MOST_FOR_A_TAIL / tol**2))
        draws = max(pilot.cv2, _LEAST_CV2) / tol**2 / (cubature_gain(self.integrand.dim, pilot.cv2) if self.flow else 1)
        if pilot.cv2 > 1 and pilot.pareto_k > _HEAVY and draws > len(pilot.points):
            # With no variance to settle on, the error falls more slowly than the square root of the draws grows.
            draws *= min(_MOST_FOR_A_TAIL, (draws / len(pilot.points)) ** min(2.0, (pilot.pareto_k - _HEAVY) / 0.2))
        if references and (tol, references) not in self._memo:
            self._memo[tol, references] = self._with_hidden_mass(draws, tol, references)
        return float(log_each + np.log(self._memo[tol, references] if references else draws))

    def _with_hidden_mass(self, draws: float, tol: float, references: tuple[Reference, ...]) -> float:
        """Return the draws that also reach the mass which the reference samples hold, and its own pilot missed."""
        pilot, counts = self.pilot, np.geomspace(draws, max(_HORIZON, draws), 64)
        others = [each for each in self.coverages(references) if each.reference.points is not pilot.reference.points]
        hidden = [each.hidden_error(pilot.log_evidence, len(pilot.points), counts) for each in others]
        excess = draws / counts + np.max([np.zeros_like(counts), *hidden], axis=0) / tol**2
        first = int(np.argmax(excess <= 1)) if excess.min() <= 1 else len(counts) - 1
        return float(max(counts[first] * excess[first], counts[max(first - 1, 0)]))
