"""Markov chains from the leader's own draws, as witnesses.

A pilot cannot see a tail that its map leaves out, such as the neck of a funnel, and may look good while it misses
several per cent of the posterior. Chains walk into that tail in proportion to its mass.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.search.candidates import FEW, Candidate
from evidencecv.search.excursions import EVALS, LONGEST, excursion
from evidencecv.search.state import Forecast, Search
from evidencecv.search.witnesses import Witness
from evidencecv.transport.autoregressive import with_layers

_PLAINLY_GOOD = 0.2  # a spread. The further a map is above it, the more it may hide, and the longer the chains are
_MOST_FITS = 3
_MENDABLE = 15.0  # a spread. A map that is further off has more wrong with it than a tail
_SHOWN = 16  # a pilot shows weights up to about its number of draws over this
_GAP = 0.005  # of the posterior. Chains reach only the near part of a tail, so one that shows this much may hold more


def steps(search: Search) -> Iterator[Forecast]:
    view, leader = search.leader()
    if leader.pilot.size < FEW or leader.pilot.from_posterior:  # no draws to start from, or better witnesses
        return
    length = float(np.clip(search.spread / _PLAINLY_GOOD, 1, LONGEST))
    if search.cost_to_finish() < EVALS / 2:  # a map this good against `tol` is checked well enough by wide draws
        return
    yield Forecast(length * EVALS, required=True)
    search.commit_to(view)
    view.witnesses.append(excursion(view.target, leader.mixture, leader.pilot, search.rng, length))
    for fit in range(_MOST_FITS):  # a map that they discredit is refitted to them, and answers to new ones
        leader = search.best([(view, each) for each in view.candidates if each.pilot.size >= FEW])[1]
        if not leader.flow or leader.pilot.spread > _MENDABLE:
            return
        leaves_a_gap = not fit and _beyond_its_pilot(leader, view.witnesses[-1]) > max(_GAP, search.tol / 2)
        if not (leaves_a_gap or search.discredited(view, leader)):
            return
        yield Forecast(2 * LONGEST * EVALS + view.pilot_size, leader.pilot.spread, required=leaves_a_gap)
        heard = np.vstack([witness.points for witness in view.witnesses if witness.chains])
        gaussians = leader.mixture.stretched_to(heard)
        draws = np.vstack([heard, excursion(view.target, gaussians, leader.pilot, search.rng, LONGEST).points])
        flow, route = with_layers(leader.flow, draws), (*leader.route[:1], "roaming")
        pilot = search.judge(view, flow, route, gaussians).pilot
        start = pilot if pilot.size >= FEW else leader.pilot
        view.witnesses.append(excursion(view.target, gaussians, start, search.rng, LONGEST))


def _beyond_its_pilot(candidate: Candidate, chains: Witness) -> float:
    """The share of the chains' draws whose weights are too large for the pilot to have shown."""
    pilot = candidate.pilot
    return float(np.mean(candidate.coverage[chains].weights(pilot.log_evidence) > len(pilot.points) / _SHOWN))
