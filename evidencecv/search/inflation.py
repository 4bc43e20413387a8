"""Choose how far the tails of a flow are inflated. The reference samples decide, so this takes no evaluations.

A map of least variance can still give a rare weight that is large against `tol`. The run must then draw on until that
weight no longer counts, and may meet a larger one on the way. Heavier tails bound such weights, but add variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.findings import Findings
from evidencecv.search.integrand import Weights
from evidencecv.search.references import FOR_MISSED

_INFLATIONS = (2.0, 4.0)  # the values of `Flow.inflation` that are tried
_DILUTION = 2.0  # after a weight of w times Z, a run needs about this times w / tol draws
_WORTH_IT = 0.8  # heavier tails are taken if they need less than this share of the draws
_GROWTH = 2 ** np.arange(0, 8, 0.5)  # the lengths of run that are considered, as multiples of the predicted one


def with_best_tails(found: Findings, candidate: Candidate, draws_left: float | None = None) -> Candidate:
    """Return the candidate with heavier tails if it should then need fewer draws, or else the candidate itself.

    `draws_left` is what a run that is under way still needs. By default the candidate's own forecast is used.
    """
    if not candidate.flow or candidate.pilot.collapsed:
        return candidate
    best, least = candidate, draws_left or _expected_draws(found, candidate)
    for inflation in _INFLATIONS:
        if inflation > candidate.flow.inflation and _WORTH_IT * least > found.problem.first_draws:
            flow = replace(candidate.flow, inflation=inflation)
            # The old pilot can be reweighted, since it records the density that it was drawn from.
            pilot = replace(candidate.pilot, log_transport=flow.log_density(candidate.pilot.points))
            trial = Candidate(Weights(found.problem, flow), candidate.route, pilot, candidate.gaussians)
            if (draws := _expected_draws(found, trial)) < _WORTH_IT * least:
                best, least = trial, draws
    return best


def _expected_draws(found: Findings, candidate: Candidate) -> float:
    """Return the draws that a run is expected to take, counting those that dilute its rare large weights.

    N draws meet a posterior mass m of weight w with chance N m / w, and the run then grows to `_DILUTION` w / tol
    draws. The weight cancels, which leaves N (1 + `_DILUTION` m / tol), where m is the mass whose weights N draws
    cannot dilute. The result is the least of these, over the N that also reach the mass that the reference samples
    hold.
    """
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
