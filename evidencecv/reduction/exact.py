"""Integrate the inner latents out exactly where the model is linear and Gaussian in them, and search the outer ones.

The exact integral costs so little that it is tried before any other reduction.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from evidencecv.density.joint import Joint
from evidencecv.evaluation.effort import Effort
from evidencecv.evaluation.problem import Problem
from evidencecv.latents.linear.exact import Exact
from evidencecv.latents.linear.integral import linear_of
from evidencecv.search.driver import solve
from evidencecv.search.findings import Findings, Goal
from evidencecv.transport.weights import resampled

_AUDITED = Effort(least=8, most=128, work=2**27)  # posterior draws at which the integral is checked against the model
_MOST_GAP = 1e-6  # nats by which the integral may differ from the model's own log-density, on average
_DIGITS = 1e-11  # the share of the log-density that is first taken off each gap, as rounding

Solving = Generator[Findings, None, Findings | None]  # a search that returns None if it gives up


def solve_exactly(whole: Problem[Joint], goal: Goal) -> Solving:
    """Return the findings on the outer latents, or None if the model has no exact integral or rounding spoils it.

    The integral is checked at each new best point, so that no time goes on a search of rounding errors. The findings
    that are yielded on the way are marked as unchecked, until it has passed at posterior draws too.
    """
    compiled, evaluator = whole.density.compiled, whole.evaluator
    if not (whole.searchable and (linear := linear_of(compiled))):
        return None
    problem, passed = Exact(compiled, linear.plain_centring).problem(evaluator.runner, evaluator.budget), b""
    for found in solve(Findings(problem, goal), irreducible):
        pilot = found.best.pilot
        best = found.modes[0].gaussian.mean if found.modes else pilot.points[pilot.weights.argmax()]
        if best.tobytes() != passed and not _holds_at(problem, best[None]):
            return None
        passed = best.tobytes()
        yield replace(found, checked=False)
    count = _AUDITED.at(linear.cost)
    if not (pilot.ess and _holds_at(problem, pilot.points[resampled(pilot.weights, count, found.rng("exact"))])):
        return None
    yield found
    return found


def _holds_at(problem: Problem[Exact], points: np.ndarray) -> bool:
    """Return whether the exact integral agrees with the model's own density at these points.

    At any inner latents x, the marginal is the joint density over the conditional density of x. That ratio is taken at
    one draw of x, with the joint density from the model itself.
    """
    ours = problem.raw(points)
    problem.evaluator.charge(len(points))
    theirs = problem.density.inspect("audit", points, np.full(len(points), 0.5))["log_ratio"]
    with np.errstate(invalid="ignore"):
        gaps = np.where(ours == theirs, 0.0, np.abs(ours - theirs) - _DIGITS * np.abs(ours))
    return bool(gaps.mean() < _MOST_GAP)


def irreducible(_: Findings) -> Solving:
    """Return None: this is the `Reduce` of a problem that has been reduced already."""
    yield from ()
    return None
