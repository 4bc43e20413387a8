"""The Gaussian at the largest mode, truncated at the edges of the prior where they are near."""

from __future__ import annotations

from collections.abc import Iterator

from evidencecv.search.candidates import FEW
from evidencecv.search.modes import laplace_maps
from evidencecv.search.state import Forecast, Search
from evidencecv.transport.flow import TAIL_SPREAD

_SMALLEST_PILOT = 8
_CLOSE = 0.6  # a spread that a map's own heavy tails nearly explain. Above it, the map may have the wrong shape


def steps(search: Search) -> Iterator[Forecast]:
    view = search.views[-1]
    if not view.modes:
        return
    mode, spread = view.modes[0], None
    for name, flow in laplace_maps(view.target, mode).items():
        if spread is not None and spread < _CLOSE:
            return
        yield Forecast(view.pilot_size, TAIL_SPREAD, required=spread is not None)
        spread = search.judge(view, flow, (name,), mode.gaussian).pilot.spread


def as_a_last_resort(search: Search) -> None:
    """If a limit ended the search with a mode known and no map tried, enter its Gaussian on the smallest of pilots."""
    view, leader = search.leader()
    if view.modes and leader.pilot.size < FEW and all(each.gaussians is None for each in view.candidates):
        name, flow = next(iter(laplace_maps(view.target, view.modes[0]).items()))
        search.judge(view, flow, (name,), view.modes[0].gaussian, _SMALLEST_PILOT)
