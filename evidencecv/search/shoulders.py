"""Look along each axis of a flow for a *shoulder*: a broad, low part of the posterior around its peak.

A spike on a slab makes one. If it lies in one coordinate of many, draws that are wider in all of them never reach it,
and Markov chains seldom do.
"""

from __future__ import annotations

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.search.findings import Findings
from evidencecv.search.references import Reference
from evidencecv.transport.flow import Flow
from evidencecv.transport.normal import log_standard_normal

_REACH = (4.0, 100.0)  # the least and the greatest distance along an axis, in the flow's standard deviations
_EACH = 6  # points on each axis at first


def with_shoulders(found: Findings) -> Findings:
    """Return the findings with a reference sample of the best flow's far axes, if it would miss over `tol` there.

    A small sample looks first, and a larger one must agree, since the refits that follow are costly.
    """
    best, rng = found.best, found.rng("shoulders")
    if not best.flow:
        return found
    draws = max(found.cost, found.problem.first_draws)
    for count in (min(_EACH * found.problem.dim, found.pilot_size), found.pilot_size):
        sample = _along_the_axes(found.problem, best.flow, count, rng)
        # A run meets weights up to about its number of draws. Those are an ordinary tail, which its error allows for.
        missed = best.missed((sample,), best.pilot.log_evidence, draws, largest=draws)
        if missed < found.tol:
            return found
    return found.with_reference(sample)


def _along_the_axes(problem: Problem, flow: Flow, count: int, rng: np.random.Generator) -> Reference:
    """Return an importance sample in which one input of each draw is far out, at a log-uniform distance.

    The axes take turns, and so do the two sides of each. The distances on a side are stratified.
    """
    dim, rows = problem.dim, np.arange(count)
    axes, sides = rng.permutation(dim)[rows // 2 % dim], 1 - 2 * (rows % 2)
    levels = (rows // (2 * dim) + rng.random(count)) / -(-count // (2 * dim))
    log_range = np.log(_REACH[1] / _REACH[0])
    distances = _REACH[0] * np.exp(log_range * levels)
    inputs = rng.standard_normal((count, dim))
    inputs[rows, axes] = sides * distances
    log_others = log_standard_normal(inputs) - log_standard_normal(distances[:, None])
    log_sampler = log_others - np.log(2 * dim * log_range * distances)
    with np.errstate(all="ignore"):
        points, log_volume = flow.push(inputs)
    usable = np.isfinite(points).all(axis=1) & np.isfinite(log_volume)
    points[~usable], log_posterior = 0.0, np.full(count, -np.inf)
    log_posterior[usable] = problem.far_log_ratio(points[usable]) + log_standard_normal(points[usable])
    return Reference(points, log_posterior, log_posterior - np.where(usable, log_sampler - log_volume, 0.0))
