"""How far the tails of a flow are inflated. The reference samples decide, so it takes no evaluations.

A map of least variance can still give a rare weight that is large against `tol`. The run must then draw on until that
weight no longer counts, and meets a larger one on the way.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.findings import Findings
from evidencecv.search.integrand import Weights
from evidencecv.search.references import FOR_MISSED

_INFLATIONS = (2.0, 4.0)
_DILUTION = 2.0  # a weight w holds the run until it has about this times w / tol draws
_WORTH_IT = 0.8  # the share of the draws that heavier tails must leave at most
_GROWTH = 2 ** np.arange(0, 8, 0.5)  # of the draws, beyond those that the cv2 asks for


def with_best_tails(found: Findings, candidate: Candidate, draws_left: float | None = None) -> Candidate:
    """Return the candidate, or its flow with heavier tails if that should need fewer draws than are left."""
    if not candidate.flow or candidate.pilot.collapsed:
        return candidate
    best, least = candidate, draws_left or _expected_draws(found, candidate)
    for inflation in _INFLATIONS:
        if inflation > candidate.flow.inflation and _WORTH_IT * least > found.problem.first_draws:
            flow = replace(candidate.flow, inflation=inflation)
            # The old pilot still serves, for it knows the density that it was drawn from.
            pilot = replace(candidate.pilot, log_transport=flow.log_density(candidate.pilot.points))
            trial = Candidate(Weights(found.problem, flow), candidate.route, pilot, candidate.gaussians)
            if (draws := _expected_draws(found, trial)) < _WORTH_IT * least:
                best, least = trial, draws
    return best


def _expected_draws(found: Findings, candidate: Candidate) -> float:
    """N draws meet a mass m of weight w with chance N m / w, and then grow in proportion to w, so only m matters."""
    tol, pilot, log_evidence = found.tol, candidate.pilot, candidate.pilot.log_evidence
    counts = _GROWTH * max(found.problem.first_draws, found.cost_of(candidate))
    bearable, seen = counts * tol / _DILUTION, candidate.coverages(found.references)
    heavy = [each.reference.masses(log_evidence) @ (each.weights(log_evidence)[:, None] > bearable) for each in seen]
    mass = np.average(heavy, axis=0, weights=[each.reference.ess for each in seen])
    expected = counts * (1 + _DILUTION * mass / tol)
    largest = np.exp(min(np.nanmax(pilot.log_posterior - pilot.log_transport) - log_evidence, 300))
    for index in np.argsort(expected):  # the run also waits for mass that it knows of and has not reached
        missed = candidate.missed(found.references, log_evidence, counts[index], min(largest, bearable[index]))
        if FOR_MISSED * missed <= tol:
            return float(expected[index])
    return float(expected[-1])
