"""A Gaussian that grows out of the centre of the prior, for a hierarchy whose modes lie far from its mass.

Under normal scores the highest point has large scales and shrunken effects, and no fit that starts there leaves it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.search.candidates import FEW, Candidate
from evidencecv.search.rungs import recentred, variational
from evidencecv.search.state import Forecast, Search, View
from evidencecv.transport.flow import Affine, Flow

_FIRST_WIDTH = 0.1
_MOST_FITS = 8
_PROGRESS = 1.0  # nats, by which a fit should raise the typical log-weight
_CONVERTED = 8  # draws for each dimension, which carry the Gaussian over to another centring


def steps(search: Search) -> Iterator[Forecast]:
    plain = search.views[0]
    target = plain.target
    if (
        not plain.modes
        or search.leader()[1].pilot.size >= FEW
        or not (variational.suits(target) and target.hierarchical)
    ):
        return
    start = Affine(np.zeros(target.dim), _FIRST_WIDTH * np.eye(target.dim), target.order)
    yield from _fitted(search, plain, start)
    gaussian = _best(plain).gaussians
    if not isinstance(gaussian, Affine) or (moved := recentred.recentre(target, gaussian)) is None:
        return
    yield variational.forecast(plain)
    draws = moved[0].convert(gaussian.push(search.rng.standard_normal((_CONVERTED * target.dim, target.dim)))[0])
    view = recentred.view_under(moved[0], plain, [], search.rng)
    view.in_doubt = plain.in_doubt
    yield from _fitted(search, view, Affine.from_draws(np.nan_to_num(draws), target.order))


def _fitted(search: Search, view: View, gaussian: Affine) -> Iterator[Forecast]:
    typical = -np.inf
    for _ in range(_MOST_FITS):
        yield variational.forecast(view)
        gaussian = variational.match_gradients(view.target, gaussian, search.rng)
        pilot = search.judge(view, Flow(view.target.dim, (gaussian,)), ("variational",), gaussian).pilot
        if view not in search.views:
            search.views.append(view)
        if not pilot.typical > typical + _PROGRESS:
            return
        typical = pilot.typical


def _best(view: View) -> Candidate:
    return max(view.candidates, key=lambda candidate: candidate.pilot.typical)
