"""A near-Gaussian field: Newton steps to its mode, and importance draws from the Gaussian there.

That is exact for a linear model with normal errors. Independent groups are averaged each by itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from evidencecv.latents.bordered import Factor, Layout
from evidencecv.latents.conditional import Conditional, Given
from evidencecv.latents.nodes import Estimate, corrected, origin, pick, weigh

_DRAWS = (2, 8, 64, 256)
_MOST_COLOURS, _MOST_NUMBERS, _MOST_WORK = 16, 2**25, 1e10
_MOST_STEPS, _MOST_TRIALS, _CHORD_STEPS = 30, 60, 4  # with a Hessian, without one, and between two Hessians
# The squared length of a Newton step, in standard deviations, at which the climb ends: for draws, and for differences.
_CENTRED, _EXACT = 1e-2, 1e-13
_QUADRATIC = 0.05  # below it, rounding could hide a step's gain, and full steps are safe
_ROUNDING = 1e-9  # the share of a gain by which a quadratic may seem to miss it
_JUDGING_DRAWS = 64
_STARTS = (0.5, 1.0, 1.0, 2.0)  # the scales of the random starts that look for other modes


@dataclass(frozen=True, eq=False)
class Gaussian:
    centre: np.ndarray
    height: float
    factor: Factor
    at_mode: bool = True
    exact: bool = False  # the log-density rose to the centre just as a quadratic would

    @property
    def log_volume(self) -> float:
        return 0.5 * len(self.centre) * np.log(2 * np.pi) - self.factor.log_determinant

    @property
    def log_mass(self) -> float:
        return self.height + self.log_volume


class Field:
    name, differentiable, levels = "field", False, len(_DRAWS)

    def __init__(self, conditional: Conditional) -> None:
        self.split, self.conditional = (split := conditional.split), conditional
        known = split.size - split.num_dense
        self.pattern = sparse.csr_array((0, 0)) if split.pattern is None else split.pattern
        ends = np.cumsum([0, *map(split.terms.size, split.sites)])
        blocks = [np.arange(start, end) for start, end in pairwise(ends) if end <= known]
        self.layout = Layout.cheapest((self.pattern.T @ self.pattern).tocsr(), blocks, split.size)
        groups = split.groups[self.layout.order]
        self._noise_by_group = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))

    @property
    def feasible(self) -> bool:
        small = self.layout.numbers <= _MOST_NUMBERS and self.layout.work <= _MOST_WORK
        return small and self.conditional.num_colours <= _MOST_COLOURS

    def nodes(self, level: int, modes: int) -> int:
        return _DRAWS[level]

    def most_evals(self, level: int, modes: int) -> int:
        return 2 * _MOST_STEPS + _MOST_TRIALS + self.nodes(level, modes) + _CHORD_STEPS + 4

    def centre(self, given: Given, start: np.ndarray) -> np.ndarray:
        return start if (found := self.laplace(given, start)) is None else found.centre

    def count_modes(self, given: Given, start: np.ndarray) -> int:
        """Two, if any climb from a random start ends at another that matters, which no Gaussian would cover."""
        if (first := self.laplace(given, start)) is None:
            return 1
        rng = np.random.default_rng(0)
        for other in [-first.centre, *(scale * rng.standard_normal(len(start)) for scale in _STARTS)]:
            if found := self.climb(given, other, _EXACT):
                halfway = given.sums(np.linspace(first.centre, found.centre, 8, axis=1))[:-1]
                if (halfway.min(axis=1) < np.minimum(halfway[:, 0], halfway[:, -1]) - 1e-3).any():
                    return 2
        return 1

    def laplace(self, given: Given, start: np.ndarray, beside: Gaussian | None = None) -> Gaussian | None:
        """Its mass is a biased value that is smooth in the outer latents. `beside` is that of a point next to this."""
        if beside and not beside.at_mode:  # more steps would swamp the difference between the two
            return replace(beside, height=given.whole(beside.centre))
        if beside and beside.exact:
            return self.climb(given, beside.centre, np.inf)
        if beside:
            return self.climb(given, self._chord(given, beside.centre, beside.factor, np.inf, 1.0), _EXACT)
        return self.climb(given, _better_start(given, start), _EXACT)

    def least_noise(self, given: Given, start: np.ndarray, level: int, rng: np.random.Generator) -> float:
        """The variance of ln(estimate) if log-weights were normal. Repeats do not show it when a few weights rule."""
        if (found := self.laplace(given, start)) is None:
            return 0.0
        ahead, behind = np.split(self._draw(given, found, _JUDGING_DRAWS, rng)[2], 2, axis=1)
        odd, even = ((ahead - behind) / 2).var(axis=1), ((ahead + behind) / 2).var(axis=1)
        return float(np.log1p((np.cosh(odd) * np.exp(even) - 1) * 2 / _DRAWS[level]).sum())

    def integrate(
        self, given: Given, start: np.ndarray, level: int, modes: int, rng: np.random.Generator, gradient: bool
    ) -> Estimate:
        if (found := self.climb(given, _better_start(given, start), _CENTRED)) is None:
            return Estimate(-np.inf, start, np.zeros(0))
        return self.around(given, found, level, rng)

    def around(self, given: Given, gaussian: Gaussian, level: int, rng: np.random.Generator) -> Estimate:
        columns, sums, log_weights = self._draw(given, gaussian, _DRAWS[level], rng)
        totals, shares = weigh(log_weights - np.log(_DRAWS[level]))
        chosen = pick(shares, rng)
        inner = columns[np.arange(len(columns)), chosen[self.split.groups]]
        claimed = sums[np.arange(len(sums)), chosen].sum()
        return Estimate(corrected(totals.sum() + gaussian.log_volume, claimed, given.whole(inner)), inner, np.zeros(0))

    def _draw(self, given: Given, gaussian: Gaussian, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Draws as columns, with each group's sums and log-weights. Mirrored pairs cancel the skew."""
        noise = rng.standard_normal((self.split.size, count // 2))
        offsets = gaussian.factor.colour(noise)
        columns = gaussian.centre[:, None] + np.hstack([offsets, -offsets])
        sums = given.sums(columns)[:-1]
        return columns, sums, sums + np.tile(0.5 * self._noise_by_group @ noise**2, 2)

    def climb(self, given: Given, centre: np.ndarray, close: float) -> Gaussian | None:
        """Newton steps with a line search. None if the density is zero or undefined at the start."""
        found, limit, last = None, given.count + _MOST_STEPS + _MOST_TRIALS, np.inf
        for _ in range(_MOST_STEPS):
            height, slope, factor = self._local(given, centre)
            if factor is None or not np.isfinite(height + slope.sum()):
                break
            whitened = factor.whiten(slope[:, None])
            step, promise = factor.colour(whitened)[:, 0], float((whitened**2).sum())
            if promise < close or _QUADRATIC > promise > last / 2:  # or rounding has ended the progress
                return Gaussian(centre + step, height + promise / 2, factor)
            found, last = Gaussian(centre, height, factor, at_mode=False), promise
            length, gain = (1.0, 0.0) if promise < _QUADRATIC else _search(given, centre, step, height, promise, limit)
            if length == 1 and abs(gain - promise / 2) < _ROUNDING * promise:
                return Gaussian(centre + step, height + gain, factor, exact=True)
            if not length:
                break
            centre = centre + length * step
            if length == 1 and given.count + _CHORD_STEPS < limit:
                centre = self._chord(given, centre, factor, promise, close)
        return found

    def _chord(self, given: Given, centre: np.ndarray, factor: Factor, promise: float, close: float) -> np.ndarray:
        """More steps with an old Hessian, while they shrink fast. That pays where a new one costs many gradients."""
        for _ in range(_CHORD_STEPS if self.conditional.num_colours + self.split.num_dense > 2 else 0):
            whitened = factor.whiten(given.inner_slope(centre)[:, None])
            last, promise = promise, float((whitened**2).sum())
            if not promise < last / 4:
                break
            centre = centre + factor.colour(whitened)[:, 0]
            if promise < 10 * close:
                break
        return centre

    def _local(self, given: Given, centre: np.ndarray) -> tuple[float, np.ndarray, Factor | None]:
        terms, firsts, seconds, *dense = given.derivatives(centre)
        to_slope, to_curvature = self._gathering
        flat = -(to_curvature @ seconds.ravel())
        if dense:
            self.layout.parts(flat)[1][-len(dense[0]) :] = -dense[0][:, self.layout.order]
        return float(terms.sum()), firsts if dense else to_slope @ firsts.ravel(), self.layout.factor(flat)

    @cached_property
    def _gathering(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Matrices that add the terms' own derivatives up into the gradient, and into the flat Hessian."""
        (rows, latents), count, colours = self.pattern.nonzero(), self.pattern.shape[0], self.conditional.num_colours
        by_colour = np.full((colours, count), -1)
        by_colour[self.split.colours[latents], rows] = latents
        one, other = (by_colour[side].ravel() for side in self.conditional.pairs)
        firsts, seconds = np.flatnonzero(by_colour >= 0), np.flatnonzero((one >= 0) & (other >= 0))
        places = self.layout.places(one[seconds], other[seconds])
        return (
            sparse.csr_array(
                (np.ones(len(firsts)), (by_colour.ravel()[firsts], firsts)), (self.split.size, by_colour.size)
            ),
            sparse.csr_array((np.ones(len(seconds)), (places, seconds)), (self.layout.numbers, len(one))),
        )


def _better_start(given: Given, start: np.ndarray) -> np.ndarray:
    """Under far larger scales than its own, a start is worse than the centre of the prior."""
    centre = origin(len(start))
    return start if given.whole(start) >= given.whole(centre) else centre


def _search(
    given: Given, centre: np.ndarray, step: np.ndarray, height: float, promise: float, limit: int
) -> tuple[float, float]:
    """A length of the step that gains, or 0, and the gain. On an exponential's slope, Newton steps are too short."""
    length, gain = 1.0, 0.0
    while (
        given.count < limit - 1 and not (gain := given.whole(centre + length * step) - height) > 1e-4 * length * promise
    ):
        length /= 4
    if given.count >= limit - 1:
        return 0.0, 0.0
    while length >= 1 and gain > 0.6 * promise and given.count < limit - 1:
        if not (further := given.whole(centre + 2 * length * step) - height) > gain:
            break
        length, gain = 2 * length, further
    return length, gain
