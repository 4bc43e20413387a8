"""Autoregressive layers on the best flow, for curvature, changing scale, skew and tails."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.pilots import Pilot
from evidencecv.search.state import Forecast, Search, View
from evidencecv.transport.autoregressive import Triangular, fit_layers
from evidencecv.transport.flow import tail_spread
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import largest_power, normalised

_MOST_FITS = 12
_PROGRESS = 0.75  # a fit should leave at most this share of the cost
_PILOTS = (1, 4, 12)  # each stall is met with a larger pilot, which shows finer terms
# Effective draws, in all and for each dimension: with fewer in a large pilot, a larger one will not help.
_LEARNABLE, _LEARNABLE_EACH = 100, 2
_LEAST_EFFECTIVE = 1 / 12  # of a pilot: where its weights are worth less, aim only part of the way to the posterior
_CUBATURE_GAIN, _CLOSE = 4.0, 0.3  # below that spread, the final draws take out most of what a further layer would
_ASTRAY = 1.0  # nats below the leader's ln Z: such a flow sits on a minor mode
_HOPELESS = 50.0  # the same, where the leader's own ln Z is in doubt


def steps(search: Search) -> Iterator[Forecast]:
    for view, start in search.best_of_each_view(lambda candidate: candidate.pilot.inputs is not None):
        leader = search.leader()[1].pilot
        if start.pilot.log_evidence > leader.log_evidence - (_HOPELESS if leader.size < _LEARNABLE else _ASTRAY):
            yield from layered(search, view, start)


def layered(search: Search, view: View, candidate: Candidate) -> Iterator[Forecast]:
    """Add layers a few at a time, fitted to the pilot of the flow before."""
    route, sizes = tuple(dict.fromkeys((*candidate.route, "triangular"))), [n * view.pilot_size for n in _PILOTS]
    for done in range(_MOST_FITS):
        assert candidate.flow is not None
        yield Forecast(sizes[0], _hope(search, view, fits=1 if done else 3))
        if layers := _fit_layers(candidate.pilot):
            trial = search.judge(view, candidate.flow.refined(*layers), route, candidate.gaussians, sizes[0])
            change = search.log_cost(view, trial) - search.log_cost(view, candidate)
            candidate = trial if change < 0 else candidate
            if change < np.log(_PROGRESS):
                continue
        learnable = candidate.pilot.size >= max(_LEARNABLE, _LEARNABLE_EACH * view.target.dim)
        if len(sizes) == 1 or (len(sizes) < len(_PILOTS) and not learnable):
            return
        sizes.pop(0)
        yield Forecast(2 * sizes[0], _hope(search, view, fits=3))
        assert candidate.flow is not None
        stale, candidate = candidate, search.judge(view, candidate.flow, candidate.route, candidate.gaussians, sizes[0])
        if stale.known_cost is None:  # its pilot was picked for its luck
            view.candidates.remove(stale)


def _hope(search: Search, view: View, fits: int) -> float:
    mendable = max(search.spread - tail_spread(view.target.dim), 0) * (1 - _PROGRESS**fits)
    return search.spread - mendable / (1 + _CUBATURE_GAIN / (1 + search.spread / _CLOSE) ** 2)


def _fit_layers(pilot: Pilot) -> list[Triangular]:
    if not pilot.size:
        return []
    assert pilot.inputs is not None and pilot.log_input_sampler is not None
    own = log_reference(pilot.inputs) - pilot.log_input_sampler
    way, least = pilot.log_weights - own, _LEAST_EFFECTIVE * len(own)
    power = largest_power(way, least) if pilot.size < least else 1.0
    return fit_layers(pilot.inputs, normalised(own + power * way), pilot.log_input_sampler)
