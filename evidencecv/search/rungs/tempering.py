"""Maps fitted to particles that were tempered from the prior, and so owe nothing to the modes or to other maps.

Every fit is followed by a new, independent run, which testifies against it if it misses mass.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.density.effort import Effort
from evidencecv.search.modes import add_modes, major_modes
from evidencecv.search.particles import predicted_evals, temper
from evidencecv.search.pilots import run_pilot
from evidencecv.search.rungs import mixture, triangular
from evidencecv.search.state import Forecast, Search, View
from evidencecv.transport.autoregressive import with_layers
from evidencecv.transport.flow import Affine, Flow

_PARTICLES = Effort(least=512, most=2048, work=2e7)
_MOST_DIM = 30  # beyond it the particles are too few for a map, and serve to settle doubt and to find modes
_HOPE = 2.0  # the spread of a mixture on a posterior that needed tempering
_MOST_FITS = 2
_UNCOVERED, _MOST_CLIMBS = 100.0, 32  # the weight of a particle from which a new climb starts


def steps(search: Search) -> Iterator[Forecast]:
    view = search.leader()[0]
    target, draws = view.target, np.empty((0, view.target.dim))
    if not view.prior.size or (target.dim > _MOST_DIM and not view.in_doubt):
        return
    count = target.afford(_PARTICLES)
    yield Forecast(evals := predicted_evals(target, count), _HOPE, required=view.in_doubt)
    search.commit_to(view)
    particles = _run(search, view, count)
    view.in_doubt = False
    for _ in range(_MOST_FITS):
        yield Forecast(evals, _HOPE)
        draws = np.vstack([draws, particles])
        if not _climb_from_uncovered(search, view) and target.dim > _MOST_DIM:
            return
        particles = _run(search, view, count)
        yield from mixture.adapted(search, view, mixture.from_draws(view, draws, search.rng), ("tempering", "mixture"))
        yield Forecast(4 * view.pilot_size, _HOPE)
        gaussian = Affine.from_draws(draws, target.order)
        flow = with_layers(Flow(target.dim, (gaussian,)), draws)
        yield from triangular.layered(search, view, search.judge(view, flow, ("tempering", "flow"), gaussian))


def _run(search: Search, view: View, count: int) -> np.ndarray:
    fresh = run_pilot(view.target, Flow(view.target.dim), count, search.rng)
    start = fresh if fresh.size else view.prior
    view.witnesses.append(temper(view.target, start.points, start.log_weights, count, search.rng).witness())
    return view.witnesses[-1].points


def _climb_from_uncovered(search: Search, view: View) -> bool:
    """Particles that the leader hardly reaches may lie in unknown modes. Returns whether several major ones exist."""
    leader = search.leader()[1]
    particles = next(witness for witness in reversed(view.witnesses) if witness.log_weights is None)
    if particles in leader.coverage and leader.pilot.size:
        uncovered = particles.points[leader.coverage[particles].weights(leader.pilot.log_evidence) > _UNCOVERED]
        if len(uncovered):
            most = int(np.clip(2048 / view.target.dim**2, 2, _MOST_CLIMBS))
            add_modes(view.target, search.rng.permutation(uncovered)[:_MOST_CLIMBS], view.modes, most)
    return len(major_modes(view.modes, leader.pilot.log_evidence)) > 1
