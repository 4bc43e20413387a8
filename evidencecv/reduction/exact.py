"""Integrate the inner latents out exactly where the model is linear and Gaussian in them, and search the outer ones.

The exact integral costs so little that it is tried before any other reduction.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

from evidencecv.density.effort import Effort
from evidencecv.density.target import Target
from evidencecv.latents.linear.integral import linear_of
from evidencecv.latents.linear.target import LinearTarget
from evidencecv.search.driver import solve
from evidencecv.search.findings import Findings, Goal
from evidencecv.transport.weights import resampled

_AUDITED = Effort(least=8, most=128, work=2**27)  # posterior draws at which the integral is checked against the model

Solving = Generator[Findings, None, Findings | None]  # a search that returns None if it gives up


def solve_exactly(whole: Target, goal: Goal) -> Solving:
    """Return the findings on the outer latents, or None if the model has no exact integral or rounding spoils it.

    The integral is checked at each new best point, so that no time goes on a search of rounding errors. The findings
    that are yielded on the way are marked as unchecked, until it has passed at posterior draws too.
    """
    if not (whole.searchable and (linear := linear_of(whole.compiled))):
        return None
    target, passed = LinearTarget.under(whole, linear), b""
    for found in solve(Findings(target, goal), irreducible):
        pilot = found.best.pilot
        best = found.modes[0].gaussian.mean if found.modes else pilot.points[pilot.weights.argmax()]
        if best.tobytes() != passed and not target.holds_at(best[None]):
            return None
        passed = best.tobytes()
        yield replace(found, checked=False)
    count = _AUDITED.at(target.cost)
    if not (pilot.ess and target.holds_at(pilot.points[resampled(pilot.weights, count, found.rng("exact"))])):
        return None
    yield found
    return found


def irreducible(_: Findings) -> Solving:
    """Return None: this is the `Reduce` of a problem that has been reduced already."""
    yield from ()
    return None
