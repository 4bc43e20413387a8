"""Test whether a density on flat sites has a finite integral, and measure its scale, along straight lines.

A *flat site* has an improper uniform prior, to which other sites add a density. The evidence is divided by that
density's integral, so a model whose integral diverges must be refused. Along a line, the integral is finite only if
distance x density falls off.

The lines are the axes of the unconstrained coordinates, the shift of each whole site, and the directions in which
gradients show the density to vary least. A divergence along any other line is left for `refuse_runaway` to find.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.target import Target
from evidencecv.errors import ModelError
from evidencecv.priors.flat import refusal

_NEAR = (2.0**4, 2.0**8)  # the distances that are compared where a positive latent overflows before the far ones
_FAR = (2.0**16, 2.0**20)  # the distances that are compared otherwise
_LEAST_FALL = 0.1  # nats by which distance x density must fall from the first of those distances to the second
_MOST_TRIED = 2048  # flat coordinates. With more, only the shifts of whole sites are tried
_SOFTEST = 4  # how many of the directions of least variation are tried
_LINES_AT_ONCE = 128  # axes in one batch of evaluations
_RUNAWAY = 1e12  # the absolute value beyond which a draw of a flat site has run away
_RUNAWAY_SHARE = 0.003  # the share of the draws that may do so
_LADDER = 2.0 ** np.arange(21)  # the distances, or rungs, among which a coordinate's scale is chosen
_USUAL = 2.0  # the largest scale that the search needs no help with
_TAIL_RUNGS = 5  # doublings of the distance beyond the scale, at which the tail is judged
_LIGHT_FALL = 20.0  # nats. A tail that has fallen by less there is taken for a power law


def refuse_divergence(prior: CompiledModel) -> None:
    """Raise `ModelError` if the density of a model with no likelihood is too flat to integrate."""
    target = Target.of(prior)
    flat = prior.per_coordinate(lambda site: [bool(site.proper_prior)] * site.size).astype(bool)
    constrained = prior.per_coordinate(lambda site: [not site.real] * site.size).astype(bool)
    starts = np.zeros(prior.dim), 0.1 * np.random.default_rng(0).standard_normal(prior.dim)
    for directions, start in ((own, at) for own in _directions(target, flat) for at in starts) if flat.any() else ():
        directions = np.vstack([directions, -directions])
        near, far = (_falls(target, start, directions, distances) for distances in (_NEAR, _FAR))
        overflows = ~np.isfinite(far) & (np.abs(directions[:, constrained]) > 1e-6).any(axis=1)
        if (endless := np.where(overflows, near, far) < _LEAST_FALL).any():
            raise _divergence(prior, str(target.sites[np.abs(directions[endless.argmax()]).argmax()]))


def refuse_runaway(prior: CompiledModel, draws: dict[str, np.ndarray]) -> None:
    """Raise `ModelError` if draws of the prior show that only the range of floats has kept its integral finite."""
    for site in (site for site in prior.survey.continuous if site.proper_prior):
        values = draws[site.name].reshape(len(draws[site.name]), -1)
        if (np.abs(values) > _RUNAWAY).any(axis=1).mean() > _RUNAWAY_SHARE:
            raise _divergence(prior, site.name)


def _divergence(prior: CompiledModel, name: str) -> ModelError:
    priors = ", ".join(repr(each) for each, flat in prior.survey.unnormalised.items() if name in flat)
    reason = f": the integral of {priors} diverges, or reaches beyond values of a million"
    return ModelError(refusal(name, prior.survey.sites[name].proper_prior, reason))


def flat_scales_of(prior: CompiledModel) -> dict[str, np.ndarray]:
    """Return the `Site.flat_scale` of each flat site that is wide or has heavy tails.

    Each is (coordinates, 2): the distance along that axis at which distance x density peaks, and 1 for a heavy tail.
    """
    target, flat_scales = Target.of(prior), {}
    for site in (site for site in prior.survey.continuous if site.proper_prior and site.size <= _MOST_TRIED):
        ladders = []
        for coordinate in np.flatnonzero(target.sites == site.name):
            points = np.zeros((2 * len(_LADDER), prior.dim))
            points[:, coordinate] = np.r_[_LADDER, -_LADDER]
            ladders.append(np.logaddexp(*target.log_density(points).reshape(2, -1)) + np.log(_LADDER))
        masses = np.pad(ladders, [(0, 0), (0, _TAIL_RUNGS)], constant_values=-np.inf)
        rows, rungs = np.arange(len(masses)), masses.argmax(axis=1)
        heavy = masses[rows, rungs + _TAIL_RUNGS] > masses[rows, rungs] - _LIGHT_FALL
        if heavy.any() or _LADDER[rungs].max() > _USUAL:
            flat_scales[site.name] = np.column_stack([_LADDER[rungs], heavy])
    return flat_scales


def _falls(target: Target, start: np.ndarray, directions: np.ndarray, distances: tuple[float, float]) -> np.ndarray:
    """Return the nats by which distance x density falls between the two `distances`, along each of `directions`."""
    inner, outer = (target.log_density(start + each * directions) + np.log(each) for each in distances)
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(inner), inner - outer, np.inf)


def _directions(target: Target, flat: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the directions to try, in batches of shape (lines, dim). `flat` marks the coordinates of flat sites."""
    yield np.array([target.sites == name for name in dict.fromkeys(target.sites[flat])], float)
    if (count := int(flat.sum())) > _MOST_TRIED:
        return
    axes = np.zeros((count, target.dim))
    axes[np.arange(count), flat] = 1.0
    if target.differentiable:
        points = np.random.default_rng(0).standard_normal((2 * count, target.dim))
        slopes = (target.gradient(points)[1] - points)[:, flat]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        yield np.linalg.svd(slopes, full_matrices=False)[2][-_SOFTEST:] @ axes
    yield from np.array_split(axes, -(-count // _LINES_AT_ONCE))
