"""Candidate proposals, and the cost by which the search ranks them.

A *candidate* is a proposal together with its pilot, a trial sample of its draws. Its *cost* is the number of
evaluations that it is predicted to need to bring the error of ln Z down to `tol`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evidencecv.search.integrand import Integrand, Weights
from evidencecv.search.pilots import Pilot
from evidencecv.search.references import Coverage, Reference
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture

_HORIZON = 2.0**26  # the most draws that a forecast considers; a larger cost only says how far the error is from `tol`
_HEAVY = 0.7  # a pilot's Pareto k that is two standard errors above 0.5, where the variance becomes infinite
_MOST_FOR_A_TAIL = 30.0  # the largest factor by which a heavy tail raises the draws; a collapsed pilot gets all of it
_GAINFUL_DIM = 7  # the dimension in which cubature halves the draws that a close map needs
_LEAST_CV2 = 1e-9  # keeps the log-cost of an exact proposal finite


def cubature_gain(dim: int, cv2: float) -> float:
    """Return the predicted factor by which Sobol points and control variates reduce the draws.

    The factor is large only in few dimensions, and for a map whose `cv2` is small.
    """
    return 1 + (_GAINFUL_DIM / dim / (1 + cv2)) ** 2


@dataclass(frozen=True, eq=False)
class Candidate:
    """A proposal, its pilot, and the `route`: the names of the steps that led to it."""

    integrand: Integrand
    route: tuple[str, ...]
    pilot: Pilot
    gaussians: Affine | Mixture | None  # those it was built on, where later steps start; None stands for the prior
    measured: tuple[Coverage, ...] = ()  # its weights at reference samples, for a sampler that has no density
    known_cost: float | None = None  # evaluations; overrules the pilot, as when final draws have shown the true cost
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def direct(self) -> bool:
        """Whether a draw is one point of a transport, and not an annealed chain."""
        return isinstance(self.integrand, Weights)

    @property
    def flow(self) -> Flow | None:
        """The candidate's transport if that is a fitted, smooth map, or else None."""
        transport = self.integrand.transport if isinstance(self.integrand, Weights) else None
        return transport if isinstance(transport, Flow) and transport.stages else None

    @property
    def mixture(self) -> Mixture:
        """The candidate's Gaussians as a mixture, in whose coordinates Markov chains can move."""
        if isinstance(self.gaussians, Mixture):
            return self.gaussians
        dim = self.integrand.problem.dim
        return Mixture.of([self.gaussians or Affine(np.zeros(dim), np.eye(dim), np.arange(dim))], np.ones(1))

    def coverage(self, reference: Reference) -> Coverage:
        """Return the weights that the transport gives to a reference sample. The candidate must be `direct`."""
        assert isinstance(self.integrand, Weights)
        if reference not in self._memo:
            self._memo[reference] = Coverage.of(self.integrand.transport, reference, self.pilot.log_evidence)
        return self._memo[reference]

    def coverages(self, references: tuple[Reference, ...]) -> tuple[Coverage, ...]:
        return tuple(map(self.coverage, references)) if self.direct else self.measured

    def missed(self, references: tuple[Reference, ...], log_evidence: float, draws: float, largest: float) -> float:
        """Return the largest share of the posterior that any reference sample shows a run to miss.

        The run has `draws` draws, and `largest` is its largest weight divided by Z. See `Coverage.missed`.
        """
        return max((each.missed(log_evidence, draws, largest) for each in self.coverages(references)), default=0.0)

    def log_cost(self, tol: float, ceiling: float, references: tuple[Reference, ...]) -> float:
        """Return ln of the evaluations that would bring the error to `tol`.

        The cost starts from cv2 / tol^2 draws. It is lowered for cubature, and raised for a heavy tail and for mass
        that the `references` hold and the pilot missed. `ceiling` is the highest ln Z of any pilot. A pilot's own ln Z
        never counts in its favour: one lucky weight can put it far above the truth.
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
            # The weights have infinite variance, so the error falls more slowly than 1 / sqrt(draws).
            draws *= min(_MOST_FOR_A_TAIL, (draws / len(pilot.points)) ** min(2.0, (pilot.pareto_k - _HEAVY) / 0.2))
        if references and (tol, references) not in self._memo:
            self._memo[tol, references] = self._with_hidden_mass(draws, tol, references)
        return float(log_each + np.log(self._memo[tol, references] if references else draws))

    def _with_hidden_mass(self, draws: float, tol: float, references: tuple[Reference, ...]) -> float:
        """Return `draws`, raised until the error meets `tol` even with the mass that only the `references` show."""
        pilot, counts = self.pilot, np.geomspace(draws, max(_HORIZON, draws), 64)
        others = [each for each in self.coverages(references) if each.reference.points is not pilot.reference.points]
        hidden = [each.hidden_error(pilot.log_evidence, len(pilot.points), counts) for each in others]
        excess = draws / counts + np.max([np.zeros_like(counts), *hidden], axis=0) / tol**2
        first = int(np.argmax(excess <= 1)) if excess.min() <= 1 else len(counts) - 1
        return float(max(counts[first] * excess[first], counts[max(first - 1, 0)]))
