"""Particles tempered from the prior, which settle a doubt about modes in too many dimensions for a population.

They are too few for a map of their own. They lead to new modes, and a mixture with those answers to a new run.
"""

from __future__ import annotations

from collections.abc import Iterator

from evidencecv.density.effort import Effort
from evidencecv.search.modes import major_modes
from evidencecv.search.particles import predicted_evals, temper
from evidencecv.search.pilots import run_pilot
from evidencecv.search.population import MOST_DIM
from evidencecv.search.rungs import mixture
from evidencecv.search.rungs.population import climb_from_uncovered
from evidencecv.search.state import Forecast, Search, View
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import Flow

_PARTICLES = Effort(least=512, most=2048, work=2e7)
_THOROUGH = Effort(least=2048, most=8192, work=2**28)
_HOPE = 2.0  # the spread of a mixture on a posterior that needed tempering
_MOST_FITS = 2


def steps(search: Search) -> Iterator[Forecast]:
    view = search.leader()[0]
    target = view.target
    if not view.prior.size or target.dim <= MOST_DIM or not (view.in_doubt or search.thorough):
        return
    count = _THOROUGH.at(target.cost) if search.thorough else target.afford(_PARTICLES)
    view.in_doubt = True
    yield Forecast(evals := predicted_evals(target, count), _HOPE, required=True)
    search.commit_to(view)
    particles = _run(search, view, count)
    view.in_doubt = search.thorough = False
    for _ in range(_MOST_FITS):
        yield Forecast(evals, _HOPE)
        climb_from_uncovered(search, view, particles)
        if len(major_modes(view.modes, search.leader()[1].pilot.log_evidence)) < 2:
            return
        fitted, particles = mixture.from_draws(view, particles.points, search.rng), _run(search, view, count)
        yield from mixture.adapted(search, view, fitted, ("tempering", "mixture"))


def _run(search: Search, view: View, count: int) -> Witness:
    fresh = run_pilot(view.target, Flow(view.target.dim), count, search.rng)
    start = fresh if fresh.size else view.prior
    view.witnesses.append(temper(view.target, start.points, start.log_weights, count, search.rng).witness())
    return view.witnesses[-1]
