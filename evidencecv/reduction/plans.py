"""One way to integrate the many latents out: its checks, its noise and its predicted cost.

It is tried where the posterior of its outer latents lies, for there its noise and its work are what count.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import exp, expm1, inf

import numpy as np

from evidencecv.density.target import Target
from evidencecv.latents.conditional import Given
from evidencecv.latents.marginal import Marginal, Method, Plan, method_of
from evidencecv.latents.target import OuterTarget
from evidencecv.latents.units import Units
from evidencecv.search.candidates import cubature_gain
from evidencecv.search.climb import climb
from evidencecv.search.modes import approximate
from evidencecv.transport.flow import tail_cv2

CHECK_EVALS = 4000  # at most, for the checks at one point
MOST_NOISE = 0.5  # a variance of ln(estimate), beyond which a few repeats say nothing of it
_CAUTION = 10.0  # they understate the variance of skewed noise, which also spoils the controls
_OUTER_EVALS, _DIM_SCALE = 2000, 12  # a search of the outer latents takes so many, and e times more for each 12...
_MAPPABLE = 30  # ...and beyond about so many it has to anneal
_OVERHEAD, _DRAW_OVERHEAD = 2e6, 2e4  # numbers computed in the time that Python takes: for an integral, and a draw
_DIFFERENCES = 50  # inner integrals for each pair of outer latents, in climbs that have no gradients
_NEWTON_STEPS, _CLIMBS_FOR_MODES = 4, 9
_POINTS = 4  # of the outer latents, at which a reduction is tried
_WIDER = 1.5  # their distance from the mode, in standard deviations
_REPEATS = 3  # inner integrals at each, to measure their noise


@dataclass(frozen=True, eq=False)
class Reduction:
    """A plan, with the work that a whole run on it is predicted to take, in evaluations of the whole model."""

    whole: Target
    plan: Plan
    cost: float = inf

    @property
    def method(self) -> Method:
        return method_of(self.whole.compiled, self.plan.method)

    @property
    def target(self) -> OuterTarget:
        return OuterTarget.under(self.whole, self.plan, self.work)

    def locate(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """The inner latents' mode at a mode of the outer ones, and some points around that."""
        target, method = self.target.smoothed(), self.method
        method.conditional.compile_aside(method.nodes(0, 1), method.differentiable)
        points, heights = climb(target, 0.3 * rng.standard_normal((2, target.dim)))
        if heights.max() == -inf:
            return None
        point = points[heights.argmax()]
        with self._given(point, target.centring) as given:
            start = method.centre(given, self.plan.start)
        warm = replace(self, plan=replace(self.plan, start=start)).target.smoothed()
        noise = _WIDER * rng.standard_normal((_POINTS // 2, target.dim))
        return start, approximate(warm, point, heights.max()).gaussian.push(np.vstack([noise, -noise]))[0]

    def reaches(self, point: np.ndarray) -> bool:
        """Whether the inner climb, from the outer latents of a point of the whole model, gets as high as that point."""
        outer, start = self.method.split.outer, self.plan.start
        with self._given(point[outer], self.target.centring) as given:
            return given.whole(self.method.centre(given, start)) > given.whole(np.delete(point, outer)) - 1

    def tried(
        self, points: np.ndarray, centring: np.ndarray, rng: np.random.Generator, tol: float, to_beat: float
    ) -> Reduction | None:
        """Checked and refined. The modes of units set their rule. Those of a field only rule it out, so they wait."""
        if isinstance(self.method, Units):
            reduction = self.checked(points, centring, rng)
            return reduction and reduction.refined(points, centring, tol, to_beat)
        reduction = self.refined(points, centring, tol, to_beat)
        return reduction and reduction.checked(points, centring, rng)

    def checked(self, points: np.ndarray, centring: np.ndarray, rng: np.random.Generator) -> Reduction | None:
        """With all the modes that the inner latents have at `points`. None if the method does not suit them."""
        most = self.plan.modes
        for point in points:
            with self._given(point, centring) as given:
                holds = given.holds(self.plan.start, rng)
                most = max(most, self.method.count_modes(given, self.plan.start))
            if not holds or (most > 1 and not isinstance(self.method, Units)):
                return None
        return self if most == self.plan.modes else replace(self, plan=replace(self.plan, modes=most))

    def refined(self, points: np.ndarray, centring: np.ndarray, tol: float, to_beat: float = inf) -> Reduction | None:
        """At this level of fineness or a finer one, whichever is cheapest for a whole run."""
        best = replace(self, cost=to_beat)
        for level in range(self.plan.level, self.method.levels):
            finer = replace(self, plan=replace(self.plan, level=level))
            if finer.costed(0.0, tol).cost >= best.cost:
                break
            best = min(best, finer.costed(finer.noise(points, centring), tol), key=lambda reduction: reduction.cost)
        return best if best.cost < to_beat else None

    def noise(self, points: np.ndarray, centring: np.ndarray) -> float:
        """The variance of ln(estimate). Points that differ in their last bits have independent noise."""
        least, rng, target = 0.0, np.random.default_rng(0), self.target.with_centring(centring)
        for point in points:
            with self._given(point, centring) as given:
                least += self.method.least_noise(given, self.plan.start, self.plan.level, rng) / len(points)
            if not least < MOST_NOISE:
                return inf
        values = target.log_ratio((points[:, None] + 1e-13 * np.arange(_REPEATS)[:, None]).reshape(-1, target.dim))
        values = values.reshape(len(points), _REPEATS)
        values = values[(values > -inf).any(axis=1)]
        return max(least, values.var(axis=1, ddof=1).mean()) if len(values) and np.isfinite(values).all() else inf

    def costed(self, noise: float, tol: float) -> Reduction:
        """Infinitely, if the noise is too large to judge, or if `max_evals` leaves no room for the plan."""
        method, budget, dim = self.method, self.whole.budget, len(self.method.split.outer)
        needed = (_OUTER_EVALS + budget.reserved) * (method.nodes(self.plan.level, self.plan.modes) + _NEWTON_STEPS)
        if not (noise < MOST_NOISE and needed < budget.max_evals - budget.used):
            return replace(self, cost=inf)
        searching = _OUTER_EVALS * exp(dim / _DIM_SCALE + (dim / _MAPPABLE) ** 2)
        searching += 0 if method.differentiable else _DIFFERENCES * dim**2
        work = self.work + _OVERHEAD / (self.whole.cost + _DRAW_OVERHEAD)
        at_best = tail_cv2(dim) / cubature_gain(dim, tail_cv2(dim)) if dim else 0.0  # the outer map's own scatter
        draws = budget.reserved or (at_best + _CAUTION * expm1(noise)) / tol**2
        return replace(self, cost=work * (searching + draws))

    @property
    def work(self) -> float:
        """Of one inner integral, in evaluations of the whole model."""
        method, plan, colours = self.method, self.plan, self.method.conditional.num_colours
        cost, dense = self.whole.cost, method.split.num_dense
        rows = 2 * dense * cost / (cost + _DRAW_OVERHEAD + dense**2 / 4)  # a joint map would pay for that matrix too
        step = 2 + colours * (colours + 3) / 4 + rows
        climbs = 1 if plan.modes == 1 else _CLIMBS_FOR_MODES
        evaluations = climbs * _NEWTON_STEPS * step + method.nodes(plan.level, plan.modes)
        if not self.whole.compiled.program.factorises:
            return evaluations
        # A kernel's factor, which is most of such a model, is taken once for all the inner nodes.
        return 1 + evaluations * min(1.0, method.conditional.single.cost / self.whole.cost)

    @contextmanager
    def _given(self, point: np.ndarray, centring: np.ndarray) -> Iterator[Given]:
        self.whole.budget.require(CHECK_EVALS)
        with Marginal(self.whole.compiled, self.plan).given(point, centring) as given:
            yield given
        self.whole.budget.spend(given.count)
