"""Test whether a density on flat sites has a finite integral, and measure its scale, along straight lines.

A *flat site* has an improper uniform prior, to which other sites add a density. The evidence is divided by that
density's integral, so a model whose integral diverges must be refused. Along a line, the integral is finite only if
distance x density falls off.

The lines are the axes of the unconstrained coordinates, the shift of each whole site, and the directions in which
gradients show the density to vary least. A divergence along any other line is left for `refuse_runaway` to find.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.density.model_setup import Amendments
from evidencecv.errors import ModelError
from evidencecv.evaluation.problem import Problem
from evidencecv.priors.flat import refusal

_NEAR = (2.0**4, 2.0**8)  # the distances that are compared where a positive latent overflows before the far ones
_FAR = (2.0**16, 2.0**20)  # the distances that are compared otherwise
_LEAST_FALL = 0.1  # nats by which distance x density must fall from the first of those distances to the second
_MOST_TRIED = 2048  # flat coordinates. With more, only the shifts of whole sites are tried
_SOFTEST = 4  # how many of the directions of least variation are tried
_LINES_AT_ONCE = 128  # axes in one batch of evaluations
_RUNAWAY = 1e12  # the distance from the median beyond which a draw of a flat site has run away
_RUNAWAY_SHARE = 0.003  # the share of the draws that may do so
_LADDER = 2.0 ** np.arange(21)  # the distances, or rungs, among which a coordinate's scale is chosen
_LONG_LADDER = 2.0 ** np.arange(51)  # those of a move towards a mode
_UNIT = 2.0**-40  # see `_Density`
_USUAL = 2.0  # the largest scale that the search needs no help with
_TAIL_RUNGS = 5  # doublings of the distance beyond the scale, at which the tail is judged
_LIGHT_FALL = 20.0  # nats. A tail that has fallen by less there is taken for a power law


@dataclass(frozen=True, eq=False)
class _Density:
    """The density of a model with no likelihood, in the unconstrained coordinates of its flat sites.

    Base normals are those coordinates times `units`. Unscaled, their own density would swamp this one far from zero.
    """

    problem: Problem[Joint]
    units: np.ndarray
    flat: np.ndarray  # marks the coordinates of flat sites

    @classmethod
    def of(cls, prior: CompiledModel) -> _Density:
        sites = [site for site in prior.survey.continuous if site.proper_prior and not site.masked]
        scales = {site.name: np.tile([0.0, 1 / _UNIT, 0.0], (site.size, 1)) for site in sites}
        problem = Joint.of(CompiledModel(*prior.recipe[:3], Amendments(flat_scales=scales))).problem()
        flat = prior.per_coordinate(lambda site: [bool(site.proper_prior)] * site.size).astype(bool)
        return cls(problem, np.where(np.isin(problem.coordinates.sites, list(scales)), _UNIT, 1.0), flat)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.problem.log_density(points * self.units)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        normals = points * self.units
        return (self.problem.gradient(normals)[1] - normals) * self.units

    @property
    def shifts(self) -> np.ndarray:
        """The direction that moves each flat site as a whole."""
        sites = self.problem.coordinates.sites
        return np.array([sites == name for name in dict.fromkeys(sites[self.flat])], float)

    @property
    def axes(self) -> np.ndarray:
        return 1.0 * (np.flatnonzero(self.flat)[:, None] == np.arange(len(self.flat)))


def flat_scales_of(prior: CompiledModel) -> dict[str, np.ndarray]:
    """Return the `Site.flat_scale` of each flat site that is wide, has heavy tails, or lies far from zero.

    Each is (coordinates, 3): the centre, the distance along that axis at which distance x density peaks, and 1 for a
    heavy tail. Raises `ModelError` if the density is too flat to integrate.
    """
    sites, flat_scales = [site for site in prior.survey.continuous if site.proper_prior], {}
    if not sites:
        return {}
    centre = _centre(density := _Density.of(prior))
    for site in (site for site in sites if site.size <= _MOST_TRIED):
        ladders, coordinates = [], np.flatnonzero(density.problem.coordinates.sites == site.name)
        for coordinate in coordinates:
            points = np.tile(centre, (2 * len(_LADDER), 1))
            points[:, coordinate] += np.r_[_LADDER, -_LADDER]
            ladders.append(np.logaddexp(*density(points).reshape(2, -1)) + np.log(_LADDER))
        masses = np.pad(ladders, [(0, 0), (0, _TAIL_RUNGS)], constant_values=-np.inf)
        rows, rungs = np.arange(len(masses)), masses.argmax(axis=1)
        heavy = masses[rows, rungs + _TAIL_RUNGS] > masses[rows, rungs] - _LIGHT_FALL
        if heavy.any() or centre[coordinates].any() or _LADDER[rungs].max() > _USUAL:
            flat_scales[site.name] = np.column_stack([centre[coordinates], _LADDER[rungs], heavy])
    return flat_scales


def _centre(density: _Density) -> np.ndarray:
    """Return a point from which the density falls off along every line: the origin if it will do, or else a mode."""
    origin = np.zeros(density.problem.dim)
    if not (site := _endless_site(density, origin)):
        return origin
    mode = _mode(density)  # on the way to a far mode, the density rises just as one that diverges does
    if mode is None or _endless_site(density, mode):
        raise _divergence(density.problem.density.compiled, site)
    return mode


def _endless_site(density: _Density, centre: np.ndarray) -> str:
    """Return the site that most moves along a line from `centre` on which the density does not fall off, or else ""."""
    problem = density.problem
    constrained = problem.density.compiled.per_coordinate(lambda site: [not site.real] * site.size).astype(bool)
    starts = centre, centre + 0.1 * np.random.default_rng(0).standard_normal(problem.dim)
    for directions in _directions(density, centre):
        directions = np.vstack([directions, -directions])
        for start in starts:
            near, far = (_falls(density, start, directions, distances) for distances in (_NEAR, _FAR))
            overflows = ~np.isfinite(far) & (np.abs(directions[:, constrained]) > 1e-6).any(axis=1)
            if (endless := np.where(overflows, near, far) < _LEAST_FALL).any():
                return str(problem.coordinates.sites[np.abs(directions[endless.argmax()]).argmax()])
    return ""


def _mode(density: _Density) -> np.ndarray | None:
    """Return a point near a mode, or None if the density rises until it overflows.

    Each move goes to the best rung along one line. So it needs no scale, and at least halves the way to a far mode.
    """
    lines = np.vstack([density.shifts, density.axes]) if density.flat.sum() <= _LINES_AT_ONCE else density.shifts
    point, steps = np.zeros(density.problem.dim), np.r_[0, np.outer(_LONG_LADDER, [1, -1]).ravel()]
    for _ in range(2 * len(_LONG_LADDER)):
        before, at_an_edge = point, False
        for line in lines:
            heights = density(point + steps[:, None] * line)
            at_an_edge |= not np.isfinite(heights[:3]).all()
            if heights.max() > heights[0] + _LEAST_FALL:
                point = point + steps[heights.argmax()] * line
        if point is before:
            return None if at_an_edge else point
    return None


def refuse_runaway(prior: CompiledModel, draws: dict[str, np.ndarray]) -> None:
    """Raise `ModelError` if draws of the prior show that only the range of floats has kept its integral finite."""
    for site in (site for site in prior.survey.continuous if site.proper_prior):
        values = draws[site.name].reshape(len(draws[site.name]), -1)
        if (np.abs(values - np.median(values, axis=0)) > _RUNAWAY).any(axis=1).mean() > _RUNAWAY_SHARE:
            raise _divergence(prior, site.name)


def _divergence(prior: CompiledModel, name: str) -> ModelError:
    priors = ", ".join(repr(each) for each, flat in prior.survey.unnormalised.items() if name in flat)
    reason = f": the integral of {priors} diverges, or is wider than a million"
    return ModelError(refusal(name, prior.survey.sites[name].proper_prior, reason))


def _falls(density: _Density, start: np.ndarray, directions: np.ndarray, distances: tuple[float, float]) -> np.ndarray:
    """Return the nats by which distance x density falls between the two `distances`, along each of `directions`."""
    inner, outer = (density(start + each * directions) + np.log(each) for each in distances)
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(inner), inner - outer, np.inf)


def _directions(density: _Density, centre: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the directions to try, in batches of shape (lines, dim)."""
    yield density.shifts
    if (count := int(density.flat.sum())) > _MOST_TRIED:
        return
    if density.problem.density.differentiable:
        points = centre + np.random.default_rng(0).standard_normal((2 * count, len(centre)))
        slopes = density.slopes(points)[:, density.flat]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        yield np.linalg.svd(slopes, full_matrices=False)[2][-_SOFTEST:] @ density.axes
    yield from np.array_split(density.axes, -(-count // _LINES_AT_ONCE))
