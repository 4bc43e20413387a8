"""How heavy the tails of a map are. The witnesses decide, so it takes no evaluations.

A map of least variance can still give a rare weight that is large against `tol`. The run must then draw on until that
weight no longer counts, and meets a larger one on the way.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.search.candidates import FEW, Candidate
from evidencecv.search.integrand import Weights
from evidencecv.search.state import Search, View
from evidencecv.search.witnesses import FOR_MISSED

_THICKNESSES = (2.0, 4.0)
_DILUTION = 2.0  # a weight w holds the run until it has about this times w / tol draws
_WORTH_IT = 0.8  # the share of the draws that heavier tails must leave at most
_GROWTH = 2 ** np.arange(0, 8, 0.5)  # of the draws, beyond those that the spread asks for


def with_best_tails(search: Search, view: View, candidate: Candidate, draws_left: float | None = None) -> Candidate:
    """The candidate, or the same map with heavier tails, which then takes its place in the search."""
    if not candidate.flow or candidate.pilot.size < FEW:
        return candidate
    best, least = candidate, draws_left or _expected_draws(search, view, candidate)
    for thickness in _THICKNESSES:
        if thickness > candidate.flow.thickness and _WORTH_IT * least > view.target.first_draws:
            trial = _thickened(candidate, thickness)
            if (draws := _expected_draws(search, view, trial)) < _WORTH_IT * least:
                best, least = trial, draws
    view.candidates[view.candidates.index(candidate)] = best
    return best


def _thickened(candidate: Candidate, thickness: float) -> Candidate:
    """The old pilot still serves, for it knows the density that it was drawn from."""
    assert candidate.flow is not None
    flow = replace(candidate.flow, thickness=thickness)
    pilot = replace(candidate.pilot, log_transport=flow.log_density(candidate.pilot.points))
    return Candidate(Weights(candidate.integrand.target, flow), candidate.route, pilot, candidate.gaussians)


def _expected_draws(search: Search, view: View, candidate: Candidate) -> float:
    """N draws meet a mass m of weight w with chance N m / w, and then grow in proportion to w, so only m matters."""
    tol, log_evidence = search.tol, candidate.pilot.log_evidence
    counts = _GROWTH * max(view.target.first_draws, search.cost_of(view, candidate))
    candidate.examine(view.witnesses)
    bearable, heard = counts * tol / _DILUTION, candidate.coverage.values()
    heavy = [each.witness.masses(log_evidence) @ (each.weights(log_evidence)[:, None] > bearable) for each in heard]
    mass = np.average(heavy, axis=0, weights=[each.witness.size for each in heard])
    expected = counts * (1 + _DILUTION * mass / tol)
    largest = np.exp(min(np.nanmax(candidate.pilot.log_posterior - candidate.pilot.log_transport) - log_evidence, 300))
    for index in np.argsort(expected):  # the run also waits for mass that it knows of and has not reached
        if FOR_MISSED * candidate.missed(log_evidence, counts[index], min(largest, bearable[index])) <= tol:
            return float(expected[index])
    return float(expected[-1])
