"""The Gaussian at the largest mode, truncated at the edges of the prior where they are near."""

from __future__ import annotations

from collections.abc import Iterator

from evidencecv.search.modes import laplace_maps
from evidencecv.search.state import Forecast, Search
from evidencecv.transport.flow import TAIL_SPREAD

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
