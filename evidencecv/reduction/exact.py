"""Search the latents that an exact integral leaves. It costs so little that it is tried before any other."""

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

_AUDITED = Effort(least=8, most=128, work=2**27)  # draws of the posterior

Solving = Generator[Findings, None, Findings | None]


def solve_exactly(whole: Target, goal: Goal) -> Solving:
    """Return the findings on those latents, unless the model has no such integral, or rounding spoils it.

    The best point so far is checked all along, so that no time goes on a search of rounding errors.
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
    """The `Reduce` of a problem that has been reduced already."""
    yield from ()
    return None
