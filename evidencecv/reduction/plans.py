"""One way to integrate the inner latents out: its checks, its noise and its predicted cost.

The inner integral is a random, unbiased estimate. Its *noise* is the variance of its logarithm, and its *rules* set the
draws or grid nodes that it takes at each level of the latents' tree. A reduction is tried where the posterior of its
outer latents lies, since its noise and work there set the cost of a run. A check that fails raises `Obstacle`.

Throughout, `points` are (n, outer) base normals, in the parameterisation of the reduction's density.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import exp, inf
from typing import Any, NamedTuple

import numpy as np

from evidencecv.density.joint import Joint
from evidencecv.evaluation.problem import Problem
from evidencecv.latents.conditional import Given
from evidencecv.latents.estimated import Estimated
from evidencecv.latents.limits import Obstacle
from evidencecv.latents.marginal import Marginal
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import Rules, log_totals
from evidencecv.latents.plan import Drift, Plan, moves
from evidencecv.search.candidates import cubature_gain
from evidencecv.search.climb import climb
from evidencecv.search.modes import Mode, approximate
from evidencecv.transport.flow import tail_cv2

CHECK_EVALS = 4000  # the most evaluations that the checks at one point take
COSTLIER = "that was predicted to cost more than a search of all the latents together"
MOST_NOISE = 0.5  # the largest usable noise; a few repeats cannot measure more
_CAUTION = 6.0  # the factor on measured noise: few repeats understate skewed noise, which also spoils the controls
_OUTER_EVALS = 2000  # the fewest inner integrals that a search of the outer latents takes
_EVALS_EACH = 700  # the inner integrals that it is predicted to take for each outer latent
_MAPPABLE = (18, 25)  # outer latents beyond which that search tends to need annealing: without gradients, and with them
_OVERHEAD = 1e6  # Python's time for one inner integral, in numbers computed
_DRAW_OVERHEAD = 2e4  # Python's time for one draw of the whole model, in numbers computed
_NEWTON_STEPS = 2  # the steps that an inner climb is predicted to take
_SMALL_GRID = 64  # nodes; the gradient of such a grid takes about as long as that of Laplace's approximation
_MOST_IN_A_DRIFT = 2**18  # the most numbers in a `Drift`, since it goes to a worker with each task
_POINTS = 4  # points of the outer latents at which a reduction is tried
_WIDER = 1.5  # the scale of their scatter about the mode, in standard deviations
_FAR = 2.5  # standard deviations from that mode, at which the inner latents are probed for one-sided densities
_REPEATS = 6  # inner integrals at each point, to measure the noise
# A rule of n draws is taken to have a noise of at least this / n. In the tail of a scale, a group with few rows is
# far from Gaussian, and gives rare large weights that no repeats near the mode can show. More draws dilute them.
_UNSEEN = 0.1
_MOST_UNSEEN = 10.0  # caps that at this many times the measured noise, so that Gaussian groups keep their two draws
_HOPELESS = 10.0  # a noise that the finest rules will not mend, if a finer one has failed to halve it


class Place(NamedTuple):
    """The outer points at which the reductions of one split of the latents are tried."""

    mode: Mode  # the mode of the outer latents
    points: np.ndarray  # (n, outer) points around that mode
    plan: Plan  # a plan whose inner climbs start near the inner mode there


@dataclass(frozen=True, eq=False)
class Reduction:
    """A plan, with the work that a whole run on it is predicted to take, in evaluations of the whole model."""

    whole: Problem[Joint]
    density: Estimated
    cost: float = inf

    @classmethod
    def of(cls, whole: Problem[Joint], plan: Plan) -> Reduction:
        return cls(whole, Estimated.of(whole.density.compiled, plan))

    @property
    def plan(self) -> Plan:
        return self.density.plan

    @property
    def method(self) -> Nested:
        return self.density.method

    def problem(self) -> Problem[Estimated]:
        """Return a new problem of the outer latents, non-centred, on the run's runner and budget."""
        plain = Estimated.of(self.density.compiled, self.plan)
        density = replace(plain, work=int(self.whole.density.cost * self.work))
        return density.problem(self.whole.evaluator.runner, self.whole.evaluator.budget)

    def with_plan(self, **changes: Any) -> Reduction:
        return Reduction(self.whole, replace(self.density, plan=replace(self.plan, **changes)))

    def locate(self, rng: np.random.Generator) -> Place:
        """Return the place of a mode of the outer latents, climbing from near zero.

        The climb uses small grids if there are any, and otherwise Laplace's approximation. Where groups have a few
        binary rows and a large scale, that approximation can peak far from the posterior.
        """
        method = self.method
        grids = (own for own in method.first_rules() if method.all_grids(own) and method.nodes(own, 1) <= _SMALL_GRID)
        return self.with_plan(rules=next(grids, self.plan.rules))._located(rng)

    def _located(self, rng: np.random.Generator) -> Place:
        problem = self.problem().smoothed()
        self.method.conditional.compile_aside(self.method.nodes(self.plan.rules, 1), problem.density.differentiable)
        starts = 0.3 * rng.standard_normal((2, problem.dim))
        points, heights = climb(problem, starts)
        if heights.max() == -inf:
            raise Obstacle("the likelihood is zero or undefined at the centre of their prior")
        point = points[heights.argmax()]
        warm = self.with_plan(start=self._modes_at(point[None])[0])
        gaussian = (mode := approximate(warm.problem().smoothed(), point, heights.max())).gaussian
        if not problem.coordinates.dummy and problem.dim * self.method.split.size <= _MOST_IN_A_DRIFT:
            ahead, behind = (warm._modes_at(point + sign * gaussian.axes.T) for sign in (1, -1))
            warm = warm.with_plan(drift=Drift(point, np.linalg.inv(gaussian.axes).T, (ahead - behind) / 2))
        noise = _WIDER * rng.standard_normal((_POINTS // 2, problem.dim))
        return Place(mode, gaussian.push(np.vstack([noise, -noise]))[0], warm.plan)

    def _modes_at(self, points: np.ndarray) -> np.ndarray:
        with self._marginal(len(points)) as marginal:
            return marginal.laplace(points)[1]

    def reaches(self, point: np.ndarray) -> bool:
        """Return whether the inner climb gets within a nat of the density at `point`, a point of the whole model.

        The outer latents are held at those of `point`.
        """
        outer = self.method.split.outer
        with self._given(point[None, outer]) as given:
            reached = given.whole(self.method.mode(given, self.plan.start).centre)
            return bool(reached > given.whole(np.delete(point, outer)[None]) - 1)

    def tried(self, points: np.ndarray, rng: np.random.Generator, tol: float, to_beat: float) -> Reduction:
        """Return the reduction once it has been `checked` and `refined`.

        Small independent units are checked first, since their number of modes decides their rules. Other modes of a
        field can only rule it out, so that check waits until the field has proved cheap enough.
        """
        if self.method.split.has_small_groups:
            return self.checked(points, rng).refined(points, tol, to_beat)
        return self.refined(points, tol, to_beat).checked(points, rng)

    def checked(self, points: np.ndarray, rng: np.random.Generator) -> Reduction:
        """Return the reduction with room for as many modes as the inner latents have at `points`.

        Raise `Obstacle` if their structure does not hold there, or if no rule can sum that many modes.
        """
        with self._given(points) as given:
            holds = given.holds(self.plan.start, rng)
            most = max(self.plan.modes, self.method.count_modes(given, self.plan.start) if holds else 1)
        if not holds:
            raise Obstacle("in parts of their space, terms are undefined or depend on other latents than elsewhere")
        if not self.method.first_rules(most):
            raise Obstacle("they have several modes, and do not fall into small independent units")
        return self if most == self.plan.modes else self.with_plan(modes=most)

    def refined(self, points: np.ndarray, tol: float, to_beat: float, at_least: float = 0.0) -> Reduction:
        """Return the reduction with the rules that are cheapest for a whole run.

        Each of the coarsest rules is made finer in steps, each time at the level that gains most. Only rules whose
        `work` exceeds `at_least` are accepted, so that repeated searches come to an end. Raise `Obstacle` if none costs
        less than `to_beat`.
        """
        best, firsts = replace(self, cost=to_beat), self.method.first_rules(self.plan.modes)
        skewed = self if all(rules[0].grid for rules in firsts) else self._with_skew(points)
        unskewed = self.with_plan(skew=None, skew_drift=None, stretch=None)
        measured: dict[bool, dict[Rules, float]] = {False: {}, True: {}}
        for first in firsts:
            # A grid needs no shift for skew, and the shift overshoots where a group's density has a cliff.
            plain, noises = unskewed if first[0].grid else skewed, measured[first[0].grid]
            choices, before = [first], inf
            while options := [plain.with_plan(rules=rules) for rules in choices if rules not in noises]:
                if not (options := [option for option in options if option.costed(0.0, tol).cost < best.cost]):
                    break
                noises |= {option.plan.rules: option.noise(points) for option in options}
                costed = (option.costed(noises[option.plan.rules], tol) for option in options if option.work > at_least)
                best = min([best, *costed], key=lambda reduction: reduction.cost)
                costs = {option.plan.rules: option._cost(noises[option.plan.rules], tol) for option in options}
                rules = min(costs, key=costs.__getitem__)
                if costs[rules] > before and (best.cost < to_beat or noises[rules] > _HOPELESS):
                    break
                choices, before = list(self.method.finer(rules)), costs[rules]
        if best.cost >= to_beat:
            too_noisy = min((min(own.values()) for own in measured.values() if own), default=0.0) >= MOST_NOISE
            raise Obstacle("they are too far from Gaussian, given the other latents" if too_noisy else COSTLIER)
        return best._stretched(points)

    def _stretched(self, points: np.ndarray) -> Reduction:
        """Return the reduction with the `stretch` that its draws need, if it has any, in the outer latents' tails."""
        if self.plan.skew is None:
            return self
        if (drift := self.plan.drift) and not self.density.is_recentred:
            points = drift.mean + _FAR * np.concatenate(drift.neighbours - drift.mean)
        with self._given(points) as given:
            stretch = self.method.guide.stretches(given, self.method.mode(given, self.plan.starts(given)))
        return replace(self.with_plan(stretch=stretch), cost=self.cost)

    def _with_skew(self, points: np.ndarray) -> Reduction:
        """Return the reduction with the skew that its nodes need, and with the skew's drift if the mode has one.

        The skew grows with a scale. If it were constant, the weights would have a heavy tail where the scale is large,
        and runs would tend to come out low.
        """
        mode_drift, drift = self.plan.drift, None
        if mode_drift and not self.density.is_recentred:  # all with one seed, so that their noise cancels
            ahead, behind = (self._skews(own, [0] * len(own), None) for own in mode_drift.neighbours)
            drift = replace(mode_drift, moves=np.nan_to_num((ahead - behind) / 2, posinf=0.0, neginf=0.0))
        skews = self._skews(points, range(len(points)), drift)
        return self.with_plan(skew=np.nan_to_num(np.median(skews, axis=0)), skew_drift=drift)

    def _skews(self, points: np.ndarray, seeds: Sequence[int], drift: Drift | None) -> np.ndarray:
        """Return the skew at each point, less the part that `drift` predicts."""
        with self._given(points) as given:
            mode = self.method.mode(given, self.plan.starts(given))
            return self.method.guide.skews(given, mode, seeds) - moves(drift, given)

    def noise(self, points: np.ndarray) -> float:
        """Return the variance of ln of the inner integral, averaged over `points`, or inf if it is not finite there.

        The integral is seeded by its point, so the repeats are at points that differ in their last bits. Independent
        groups' variances are measured one by one and summed. Draws get an allowance for rare weights (`_UNSEEN`).
        They are not stretched here: that adds little noise, but its tiny weights would mislead `_if_lognormal`.
        """
        with self.with_plan(stretch=None)._marginal(len(points) * _REPEATS) as marginal:
            found = marginal.estimates(np.vstack(points[:, None] + 1e-13 * np.c_[:_REPEATS]))
        values = found.log_values.reshape(len(points), _REPEATS)
        alive = (values > -inf).any(axis=1)
        if not (alive.any() and np.isfinite(values[alive]).all()):
            return inf
        log_weights = found.log_weights.reshape(*values.shape, *found.log_weights.shape[1:])[alive]
        by_group = log_totals(log_weights)
        beyond_the_groups = (values[alive] - by_group.sum(axis=-1)).var(axis=1, ddof=1)
        variances = by_group.var(axis=1, ddof=1)
        if self.method.draws_at_the_top(self.plan.rules):
            variances = np.fmax(variances, _if_lognormal(log_weights))
        top, seen = self.plan.rules[0], float((variances.sum(axis=1) + beyond_the_groups).mean())
        return seen if top.grid else float(np.clip(_UNSEEN / top.along, seen, _MOST_UNSEEN * seen))

    def costed(self, noise: float, tol: float) -> Reduction:
        """Return the reduction with the `cost` that it has at this `noise`.

        The cost is infinite if the noise is too large to judge, or if `max_evals` leaves no room for the plan.
        """
        budget, nodes = self.whole.evaluator.budget, self.method.nodes(self.plan.rules, self.plan.modes)
        affordable = (_OUTER_EVALS + budget.reserved) * (nodes + _NEWTON_STEPS + 1) < budget.max_evals - budget.used
        return replace(self, cost=self._cost(noise, tol) if noise < MOST_NOISE and affordable else inf)

    def _cost(self, noise: float, tol: float) -> float:
        """Return the work of one inner integral, times the integrals that the outer search and the draws take."""
        dim, overhead = len(self.method.split.outer), _OVERHEAD / (self.whole.density.cost + _DRAW_OVERHEAD)
        searching = _EVALS_EACH * (1 + dim) * exp((dim / _MAPPABLE[self.method.differentiable(self.plan.rules)]) ** 2)
        at_best = tail_cv2(dim) / cubature_gain(dim, tail_cv2(dim)) if dim else 0.0  # the outer map's own scatter
        draws = self.whole.evaluator.budget.reserved or at_best / tol**2
        draws += _CAUTION * noise * (1 + min(noise, 1)) / tol**2
        return (self.work + overhead) * (searching + draws)

    @property
    def work(self) -> float:
        """The predicted work of one inner integral, in evaluations of the whole model."""
        method, colours = self.method, self.method.conditional.num_colours
        cost, dense = self.whole.density.cost, method.split.num_dense
        rows = 2 * dense * cost / (cost + _DRAW_OVERHEAD + dense**2 / 4)  # a joint map would pay for that matrix too
        step = 1 + colours * (colours + 3) / 2 + rows
        evaluations = method.climbs(self.plan.modes) * _NEWTON_STEPS * step + method.nodes(
            self.plan.rules, self.plan.modes
        )
        if not self.density.compiled.program.factorises:
            return evaluations
        # Factorising a covariance is most of such a model's work, and is done once for all the inner nodes.
        return 1 + evaluations * min(1.0, method.conditional.single.cost / self.whole.density.cost)

    @contextmanager
    def _marginal(self, count: int) -> Iterator[Marginal]:
        """Yield a `Marginal` for up to `count` inner integrals, and charge its evaluations to the run's budget."""
        self.whole.evaluator.require(max(CHECK_EVALS, count * self.method.most_evals(self.plan.rules, self.plan.modes)))
        yield (marginal := self.density.marginal())
        self.whole.evaluator.budget.spend(marginal.count)

    @contextmanager
    def _given(self, points: np.ndarray) -> Iterator[Given]:
        with self._marginal(len(points)) as marginal, marginal.given(points) as given:
            yield given


def _if_lognormal(log_weights: np.ndarray) -> np.ndarray:
    """Return the (points, groups) variances of ln(estimate) that lognormal weights would give.

    `log_weights` is (points, repeats, groups, draws), and the second half of its draws mirrors the first. The scatter
    of a few repeats understates the variance when rare weights dominate, and this does not rely on meeting them.

    A pair's mean weight is exp(e) cosh(o), where e and o are the even and odd parts of its log-weights. If these are
    independent normals with variances E and O, its 1 + cv2 is exp(E) cosh(O). The result is ln(1 + cv2 / pairs).
    """
    ahead, behind = np.split(log_weights, 2, axis=-1)
    with np.errstate(all="ignore"):
        odd, even = (((ahead + sign * behind) / 2).var(axis=(1, 3)) for sign in (-1, 1))
        return np.logaddexp(np.logaddexp(odd, -odd) - np.log(2) + even, np.log(ahead.shape[-1] - 1)) - np.log(
            ahead.shape[-1]
        )
