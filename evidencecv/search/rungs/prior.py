"""No map at all: the draws that the exploration took from the prior are its pilot."""

from __future__ import annotations

from collections.abc import Iterator

from evidencecv.search.state import Forecast, Search
from evidencecv.transport.flow import Flow


def steps(search: Search) -> Iterator[Forecast]:
    view = search.views[-1]
    yield Forecast(0, required=True)
    search.judge(view, Flow(view.target.dim), ("prior",), None, pilot=view.prior)
