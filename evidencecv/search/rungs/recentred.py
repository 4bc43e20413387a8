"""A second view of a hierarchy, as centred as the data ask, with the lowest rungs climbed again under it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.density.target import Target
from evidencecv.search.exploration import (
    PRIOR_DRAWS,
    climb_from,
    draw_from_the_prior,
    promising,
    unseen_modes_matter,
    witness_modes,
)
from evidencecv.search.modes import Mode, add_modes, is_rugged
from evidencecv.search.rungs import given, laplace, mixture, prior
from evidencecv.search.state import Forecast, Search, View
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import TAIL_SPREAD, Affine

_PILOTS = 3  # what the new climbs, Hessians and pilots come to
_MOST_PASSES = 4  # the mode moves with the centring
_STARTS, _INHERITED = 8, 64  # new climbs; and points of each witness
_WORTH_PULLING = 0.95  # of a coordinate's prior variance, left by the data


def steps(search: Search) -> Iterator[Forecast]:
    plain = search.views[0]
    if not (plain.modes and plain.target.hierarchical):
        return
    yield Forecast(_PILOTS * plain.pilot_size, TAIL_SPREAD + search.spread / 4)
    if view := _recentred_view(plain, search.rng):
        view.in_doubt = plain.in_doubt and unseen_modes_matter(view.modes, search.tol)
        search.views.append(view)
        for rung in (prior, given, laplace, mixture):
            yield from rung.steps(search)


def _recentred_view(plain: View, rng: np.random.Generator) -> View | None:
    target, mode = plain.target, plain.modes[0]
    for _ in range(_MOST_PASSES):
        if (moved := recentre(target, mode.gaussian)) is None:
            break
        modes: list[Mode] = []
        add_modes(moved[0], moved[1][None], modes, 1)
        if not modes:
            break
        target, mode = moved[0], modes[0]
    return None if target is plain.target else view_under(target, plain, [mode], rng)


def view_under(target: Target, plain: View, modes: list[Mode], rng: np.random.Generator) -> View:
    """It inherits all that the plain view has seen."""
    pilot = draw_from_the_prior(target, target.afford(PRIOR_DRAWS) // 4, rng, must_find=False)
    view = View(target, pilot, modes, [pilot.witness])
    for witness in plain.witnesses:
        witness = witness.heaviest(_INHERITED)
        points = np.nan_to_num(target.convert(witness.points))
        view.witnesses.append(Witness(points, target.log_density(points), witness.log_weights))
    starts = target.convert(np.array([mode.gaussian.mean for mode in plain.modes]))
    add_modes(target, np.nan_to_num(starts), view.modes, len(starts))
    summits = climb_from(view, pilot, promising(pilot), _STARTS)[2]
    view.rugged = plain.rugged and is_rugged(target, view.modes, summits.minor)
    witness_modes(view, rng)
    return view


def recentre(target: Target, gaussian: Affine) -> tuple[Target, np.ndarray] | None:
    """A centring in which each dependent coordinate, given the earlier ones, is standard normal at the Gaussian's mean.

    Returns the target under it and that mean's new scores, or None if the data say too little to recentre anything.
    """
    loc, scale = target.frame(gaussian.mean)
    order = target.generative_order
    conditional = np.diag(Affine.from_axes(gaussian.mean, gaussian.axes, order).lower)[np.argsort(order)]
    precision, anchor = target.centring
    with np.errstate(all="ignore"):
        left = 1 / (1 + precision * scale**2)
        offset = precision * scale * left * (anchor - loc) + np.sqrt(left) * gaussian.mean
        left *= conditional**2
        centring = np.stack([(1 / left - 1) / scale**2, loc + scale * offset / (1 - left)])
    pulled = (scale != 0) & (left < _WORTH_PULLING) & np.isfinite(centring).all(axis=0)
    centring, start = np.where(pulled, centring, 0.0), np.where(pulled, 0.0, np.nan_to_num(offset))
    for block in target.fields:  # their anchors are set once, from the plain centring
        first = not target.centring.any()
        centring[:, block] = _local_likelihood(target, gaussian.mean, block) if first else target.centring[:, block]
        start[block] *= not (first and centring[0, block].any())
    if np.array_equal(centring, target.centring) or not centring.any():
        return None
    return target.with_centring(centring), start


def _local_likelihood(target: Target, point: np.ndarray, block: slice) -> np.ndarray:
    """A field's precisions and anchors, from the likelihood's slope in each value and its curvature in all at once."""
    steps = np.eye(target.dim)[block]
    values = target.compiled.part("field_values", target.centring).run(
        np.vstack([point, point + steps]), target.centring, size=2
    )
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(np.nan_to_num(values[1:, block] - values[0, block]).T)
        lift = inverse.sum(axis=1) @ steps  # raises every value by one
        size = 0.01 / (np.linalg.norm(lift) + 1e-300)
        above, below = target.gradient(point + size * np.array([lift, -lift]))[1][:, block] @ inverse
        precision, slope = (below - above) / (2 * size), (above + below) / 2
        # Where the likelihood is flat or convex, keep its slope, with a little of the others' precision.
        precision = np.maximum(precision, 0.1 * np.maximum(precision, 0).mean())
        centring = np.stack([precision, values[0, block] + slope / precision])
    return np.where(np.isfinite(centring).all(axis=0), centring, 0.0)
