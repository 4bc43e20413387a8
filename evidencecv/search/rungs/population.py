"""Maps fitted to a population that came down from the prior, and so owes nothing to the climbs or to other maps.

A first population checks the maps so far. If they fail, new ones are fitted to it, and answer to a second.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.density.effort import Effort
from evidencecv.search.modes import add_modes
from evidencecv.search.pilots import run_pilot
from evidencecv.search.population import MOST_DIM, Population, evals_per_particle, squeeze
from evidencecv.search.rungs.population_maps import enter_maps
from evidencecv.search.state import Forecast, Search, View
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import Flow
from evidencecv.transport.reference import log_reference

_PARTICLES = Effort(least=256, most=1024, work=2**23)
_THOROUGH = Effort(least=1024, most=32768, work=2**31)
_FEWEST, _MOST_EVALS = 128, 2**21  # the particles that still find their way; and what a deep descent may take
_SHARE = 0.25  # of the room under the limits: there may be three populations, and the draws come after them
_COSTLIEST_CHECK = 4e10  # evaluations times their cost: about a minute, which is all that mere ruggedness justifies
_HOPE = 2.0  # the spread of a mixture on a posterior that needed a population
_CLOSE = 0.5  # a spread
_MOST_FITS = 2
_UNCOVERED, _MOST_CLIMBS = 100.0, 32  # the weight of a particle from which a new climb starts; and how many do


def steps(search: Search) -> Iterator[Forecast]:
    view = search.leader()[0]
    target = view.target
    if not view.prior.size or target.dim > MOST_DIM:
        return
    each = evals_per_particle(target.dim, _information(search, view))
    size = int(np.clip(min(_MOST_EVALS, _SHARE * search.budget.room) / each, _FEWEST, _PARTICLES.at(target.cost)))
    first = _THOROUGH.at(target.cost) if search.thorough else size
    rugged = view.rugged and size * each * target.cost < _COSTLIEST_CHECK
    view.in_doubt |= rugged or search.thorough
    yield Forecast(first * each, _HOPE, required=view.in_doubt)
    search.commit_to(view)
    populations = [_run(search, view, first)]
    view.in_doubt = view.rugged = search.thorough = False
    each = min(each, populations[0].evals / first)
    for _ in range(_MOST_FITS):
        yield Forecast(size * each, _HOPE)
        climb_from_uncovered(search, view, populations[-1].sample)
        view.in_doubt = True  # until the new maps have answered to particles that they were not fitted to
        enter_maps(search, view, Population.pooled(populations))
        if not _plainly_fits(search):
            populations.append(_run(search, view, size))
        view.in_doubt = False


def _plainly_fits(search: Search) -> bool:
    """Whether the leader is a close, smooth map. That has too few parameters to cover particles by knowing them."""
    leader = search.leader()[1]
    return bool(leader.flow) and max(leader.pilot.spread, search.spread) < _CLOSE


def _information(search: Search, view: View) -> float:
    """ln of the highest likelihood over Z, as far as they are known."""
    if not view.modes:
        return float(view.target.dim)
    mode = view.modes[0]
    return max(mode.height - log_reference(mode.gaussian.mean[None])[0] - max(mode.log_mass, search.ceiling), 0.0)


def _run(search: Search, view: View, size: int) -> Population:
    """A new population, which becomes a witness."""
    fresh = run_pilot(view.target, Flow(view.target.dim), size, search.rng)
    start = fresh if fresh.size else view.prior
    population = squeeze(view.target, start.points, start.log_weights, size, search.rng)
    view.witnesses.append(population.sample)
    search.floor = max(search.floor, population.least_log_evidence)
    return population


def climb_from_uncovered(search: Search, view: View, particles: Witness) -> None:
    """Particles that the leader hardly reaches may lie in unknown modes."""
    leader = search.leader()[1]
    if particles in leader.coverage and leader.pilot.size:
        uncovered = particles.points[leader.coverage[particles].weights(leader.pilot.log_evidence) > _UNCOVERED]
        most = int(np.clip(2048 / view.target.dim**2, 2, _MOST_CLIMBS))
        if len(uncovered):
            add_modes(view.target, search.rng.permutation(uncovered)[:_MOST_CLIMBS], view.modes, most)
