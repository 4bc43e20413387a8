"""The Gaussian at the largest mode, spread over the copies of that mode which the likelihood's symmetries make.

Climbs find a few of the copies by chance. This finds them all, in a few evaluations for each latent.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.search.state import Forecast, Search
from evidencecv.search.symmetry import find_symmetries, symmetry_evals
from evidencecv.transport.flow import Flow
from evidencecv.transport.folding import Fold

_DRAWS_EACH = 50  # of the Gaussian, for each dimension. They take no evaluations
_MOST_DIM = 100  # choosing the folded copy takes time in its fourth power


def steps(search: Search) -> Iterator[Forecast]:
    view = search.leader()[0]
    target = view.target
    if not (view.rugged and view.modes) or target.dim > _MOST_DIM:
        return
    yield Forecast(symmetry_evals(target.dim), required=True)
    gaussian = view.modes[0].gaussian
    near = gaussian.push(search.rng.standard_normal((_DRAWS_EACH * target.dim, target.dim)))[0]
    if not (symmetries := find_symmetries(target, near)):
        return
    if fold := Fold.fitted(near, symmetries, bounded=np.zeros(target.dim, bool)):
        view.in_doubt, before = True, view.in_doubt  # if a limit rules the pilot out, copies are known to be missing
        yield Forecast(view.pilot_size, required=True)
        flow = Flow(target.dim, (fold, fold.of_gaussian(gaussian, search.rng)))
        search.judge(view, flow, ("laplace", "folded"), gaussian)
        view.in_doubt = before
