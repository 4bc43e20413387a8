"""Choose between the joint search and the ways to integrate the inner latents out, by their predicted costs.

The search consults a `Reducer` three times: before it starts, after its fits and after its checks. Costs are in
evaluations of the whole model.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import inf, log1p

import numpy as np

from evidencecv.density.compiled import MAX_JOINT_DIM
from evidencecv.density.joint import Joint
from evidencecv.errors import ModelError
from evidencecv.evaluation.budget import Limit, LimitReached
from evidencecv.evaluation.problem import Problem
from evidencecv.latents.incidence import FEWEST_PROBED
from evidencecv.latents.limits import Obstacle
from evidencecv.latents.marginal import method_of, methods_of
from evidencecv.latents.nodes import origin
from evidencecv.latents.plan import Plan
from evidencecv.latents.ridge import Ridge
from evidencecv.latents.splits import MOST_IN_A_UNIT, SURELY_EFFECTS, Split
from evidencecv.latents.terms import MANY, MOST_OUTER, terms_of, walks_of
from evidencecv.reduction.exact import Solving, solve_exactly
from evidencecv.reduction.plans import CHECK_EVALS, COSTLIER, MOST_NOISE, Place, Reduction
from evidencecv.search.driver import solve
from evidencecv.search.findings import UNMAPPED, USUAL_TOL, Findings, Goal
from evidencecv.search.modes import Mode
from evidencecv.tracing.walk import TRACING
from evidencecv.transport.weights import resampled

_LARGE = 80  # latents, from which a first joint map costs more than a look for structure
_HUGE = 1000  # latents, from which it costs so much more that even a model that looks dense is probed first
_ANNEALING = 3.0  # joint annealing is predicted to take this times dim / tol^2 evaluations
_USUAL_VARIANCE = 15.0  # the variance of the starting log-weights that this prediction assumes
_WORTH_LEAVING_AGAIN = 3.0  # a reduction is abandoned at this many times the joint cost, which is only a forecast
_WORTH_TRYING = 4.0  # the factor by which another split must look cheaper: it must compile, and its noise is unknown
_PAIRS = 6  # pairs of latents that `_looks_dense` tries; also the most modes at which a ridge is tried
_MOST_NAMED = 4  # the most sites that an explanation names
_THIN = 30.0  # the least length over width at which a mode counts as a ridge
_MOST_ON_A_RIDGE = 24  # the most latents of a model in which a ridge is integrated out
_WORTH_A_TRIAL = 10_000  # evaluations for each latent: ten times what the joint maps take to show their cost
_WORTH_LEAVING = 200_000  # evaluations; a joint search that is predicted to take fewer is simply finished
_RUGGED_SEARCH = 1e6  # the predicted evaluations of populations, and of the maps that are fitted to them
_FEWEST_DRAWS = 64  # the fewest draws of the outer latents that give a rough ln Z
_AUDITED = 6  # draws of the posterior at which a reduction is checked again


class Reducer:
    """The `Reduce` of `search.driver`: it solves the problem of the outer latents, if that is predicted to be cheaper.

    It remembers the methods that it has tried, so each search needs its own.
    """

    def __init__(self, whole: Problem[Joint], goal: Goal) -> None:
        self.whole, self.goal, self.tol = whole, goal, goal.tol
        self.compiled = whole.density.compiled
        self.rng = Findings(whole, goal).rng("reduction")
        self._tried: set[int | str] = set()
        self._postponed: Reduction | None = None  # until the joint maps have shown their cost
        self._obstacle = COSTLIER
        self._limit: Limit | None = None  # that left no room to choose a reduction
        self._located: tuple[Reduction, Mode] | None = None

    def __call__(self, joint: Findings) -> Solving:
        """Return the findings on the outer latents, or None if the search should go on with the `joint` findings."""
        if not joint.candidates:
            return (yield from self._before_any_map())
        joint = replace(joint, tol=self.tol)
        if joint.cost > _WORTH_LEAVING and (self._postponed or not joint.checked):
            return (yield from self._solve(partial(self.cheapest, joint.cost), self.to_beat(joint.cost)))
        # A ridge waits until after the checks, since the maps that they fit to a population follow most ridges.
        plain = joint.rival if joint.problem.density.is_recentred else joint
        if not (joint.checked and plain) or plain.problem.density.is_recentred or joint.cv2 < UNMAPPED:
            return None
        return (yield from self._solve(partial(self.across_a_ridge, plain.modes, joint.cost), joint.cost))

    def _before_any_map(self) -> Solving:
        outer = yield from solve_exactly(self.whole, self.goal)
        if not outer and self.comes_first():
            outer = yield from self._solve(self._cheaper_than_a_trial, self.to_beat(None))
        if not outer and self.whole.dim > MAX_JOINT_DIM:
            raise self.too_large()
        return outer

    def _cheaper_than_a_trial(self) -> Reduction | None:
        """Return the cheapest reduction, unless it is so costly that the joint maps should be tried before it."""
        reduction, dim = self.cheapest(None), self.whole.dim
        if reduction and dim < _HUGE and reduction.cost * min(self.tol / USUAL_TOL, 1) ** 2 > _WORTH_A_TRIAL * dim:
            self._postponed, reduction = reduction, None
        return reduction

    def first_mode(self) -> Findings | None:
        """Return the outer mode that was found while choosing, for a search that a limit ends before it has any.

        The result is None if there is no such mode, or if `max_evals` leaves too little to draw around it.
        """
        if not self._located or (problem := self._located[0].problem()).evaluator.left < _FEWEST_DRAWS:
            return None
        return Findings(problem, self.goal, modes=(self._located[1],))

    def too_large(self, limit: Limit | None = None) -> ModelError:
        """Return the error for a model that is too large for the joint search. `limit` is any that ended the search."""
        if limit := limit or self._limit:
            return ModelError(
                f"{limit.name} ended the run before the model's {self.whole.dim:,} latents were integrated out, so "
                f"there is no estimate. {limit.remedy}."
            )
        return self.compiled.too_large(f"they cannot be integrated out ({self.obstacle})")

    def explanation(self) -> str:
        """Return why a model's many latents were left to the joint search, or an empty string if it has few."""
        if self.whole.dim < _LARGE or not self.whole.searchable:
            return ""
        sites = sorted(self.compiled.survey.continuous, key=lambda site: -site.size)
        names = [site.name for site in sites if site.size >= SURELY_EFFECTS] or [sites[0].name]
        return f"{', '.join(names[:_MOST_NAMED])} not integrated out: {self.obstacle}"

    @property
    def obstacle(self) -> str:
        return _plain_obstacle(self.whole) or self._obstacle

    def _solve(self, choose: Callable[[], Reduction | None], to_beat: float) -> Solving:
        """Return the findings on the outer latents of the reduction that `choose` gives.

        The result is None if no reduction holds at the outer posterior, or if its search proves far costlier than
        `to_beat`.
        """
        reduction = None
        try:
            self.whole.evaluator.begin("latents")
            reduction = choose()
        except LimitReached as reached:  # the joint search needs less to begin with
            self._obstacle, self._limit = f"{reached.limit.name} left no room for that", reached.limit
        while reduction:
            for found in solve(Findings(reduction.problem(), self.goal), partial(self._stop_if_noisy, reduction)):
                if found.checked and found.cost * reduction.work > _WORTH_LEAVING_AGAIN * to_beat:
                    return None  # the trouble lies in the outer latents
                if found.rugged and isinstance(reduction.method, Ridge) and _RUGGED_SEARCH * reduction.work > to_beat:
                    return None
                yield replace(found, checked=False)
            if not found.best.pilot.ess:
                return None
            if (audited := self.audited(reduction, found, to_beat)) is reduction:
                yield found
                return found
            reduction = audited
        return None

    def _stop_if_noisy(self, reduction: Reduction, found: Findings) -> Solving:
        """Return the unchecked findings, which ends the outer search, if the inner integral is too noisy at its draws.

        This `Reduce` saves costly checks that would be wasted. The noise was first measured around the mode of a smooth
        approximation, which may lie far from the posterior.
        """
        yield from ()
        fitted = found.candidates and not found.checked and found.cv2 > MOST_NOISE and found.best.pilot.ess
        if not fitted:
            return None
        too_noisy = replace(reduction, density=found.problem.density).noise(self._draws(found)) >= MOST_NOISE
        return found if too_noisy else None

    def _draws(self, found: Findings) -> np.ndarray:
        """Return a few draws of the outer posterior."""
        pilot = found.best.pilot
        return pilot.points[resampled(pilot.weights, _AUDITED, found.rng("audit"))]

    def comes_first(self) -> bool:
        """Return whether to look for structure before any joint map is tried."""
        whole = self.whole
        return whole.dim >= _LARGE and _may_have_structure(whole) and (whole.dim >= _HUGE or not _looks_dense(whole))

    def to_beat(self, joint_cost: float | None) -> float:
        """Return the predicted cost of finishing the joint search, with its best map or by annealing.

        `joint_cost` is that of the best map, or None if no map has been tried.
        """
        annealing = _ANNEALING * self.whole.dim / min(self.tol, USUAL_TOL) ** 2
        if joint_cost:  # annealing's cost grows with the variance of the log-weights, which is ln(1 + cv2)
            annealing *= log1p(joint_cost * self.tol**2) / _USUAL_VARIANCE
        return inf if self.whole.dim > MAX_JOINT_DIM else min(joint_cost or inf, annealing)

    def cheapest(self, joint_cost: float | None) -> Reduction | None:
        """Return the cheapest reduction not yet tried that beats the joint search, or None.

        While `joint_cost` is unknown, one with many densely linked inner latents is tried only if it is predicted to be
        cheap.
        """
        if self._postponed and self._postponed.cost < self.to_beat(joint_cost):
            postponed, self._postponed = self._postponed, None
            return postponed
        if not _may_have_structure(self.whole):
            return None
        with self._noting_obstacles():
            return self._cheapest(self.to_beat(joint_cost), MOST_OUTER if joint_cost is None else inf)
        return None

    def across_a_ridge(self, modes: Sequence[Mode], to_beat: float) -> Reduction | None:
        """Return a reduction that costs less than `to_beat` if the non-centred `modes` lie on a thin ridge, or None.

        It integrates out the site that is most tightly determined by the other latents.
        """
        compiled = self.compiled
        if (
            not (modes and 1 < self.whole.dim <= _MOST_ON_A_RIDGE)
            or compiled.program.opaque
            or compiled.survey.discrete
            or self.whole.coordinates.states.any()
        ):
            return None
        mode, names = modes[0], self.whole.coordinates.sites
        pinned = _pinned(mode)
        sites = [site for site in compiled.survey.continuous if 0 < site.size <= min(MOST_IN_A_UNIT, len(names) - 1)]
        sites = [site for site in sites if pinned[names == site.name].max(initial=0) > _THIN]
        for site in sorted(sites, key=lambda site: -pinned[names == site.name].max())[:2]:
            with self._noting_obstacles():
                rules = method_of(compiled, site.name).first_rules()[0]
                reduction = Reduction.of(self.whole, Plan(site.name, mode.gaussian.mean[names == site.name], rules))
                if reduction.method.split.terms.by_value:
                    return None
                points = np.array([each.gaussian.mean for each in modes[:_PAIRS]])[:, names != site.name]
                if all(reduction.reaches(each.gaussian.mean) for each in modes):
                    return reduction.tried(points, self.rng, self.tol, to_beat)
        return None

    def audited(self, reduction: Reduction, found: Findings, to_beat: float) -> Reduction | None:
        """Return `reduction` itself if it passes its checks again at draws of the outer posterior in `found`.

        Otherwise return a finer or another reduction, whose outer latents must be searched afresh, or None.
        """
        with self._noting_obstacles():
            there, draws = replace(reduction, density=found.problem.density), self._draws(found)
            checked = there.checked(draws, self.rng)
            if checked is there and there.noise(draws) < MOST_NOISE:
                return reduction
            return checked.refined(draws, self.tol, to_beat, at_least=reduction.work)
        return self.cheapest(None)

    @contextmanager
    def _noting_obstacles(self) -> Iterator[None]:
        """Suppress an error that rules a reduction out, and record it for `explanation`.

        Asking whether a model has usable second derivatives is slow, so that is asked only after an error.
        """
        try:
            yield
        except (Obstacle, ModelError, np.linalg.LinAlgError) as error:  # the joint search reports a model's own faults
            self._obstacle = str(error).rstrip(".")
        except (TypeError, ValueError, NotImplementedError):
            if self.compiled.program.has_second_derivatives:
                raise
            self._obstacle = "JAX has no forward-mode second derivatives of the model"

    def _cheapest(self, to_beat: float, most_dense: float) -> Reduction | None:
        best, options = None, [self._at_best(index) for index in range(len(methods_of(self.compiled)))]
        places: dict[Split, Place] = {}
        for option in sorted(options, key=lambda option: option.cost):
            split, bar = option.method.split, best.cost if best else to_beat
            dense = split.num_dense > max(most_dense, split.num_sparse) and option.cost >= _WORTH_LEAVING
            needed = bar / (_WORTH_TRYING if best and split not in places else 1)
            if dense or option.cost >= needed or option.plan.method in self._tried:
                continue
            self._tried.add(option.plan.method)
            with self._noting_obstacles():
                mode, points, plan = places[split] = places.get(split) or option.locate(self.rng)
                warm = option.with_plan(start=plan.start, drift=plan.drift)
                self._located = self._located or (warm.with_plan(rules=warm.method.first_rules()[0]), mode)
                best = warm.tried(points, self.rng, self.tol, bar)
                self._located = best, mode
        return best

    def _at_best(self, index: int) -> Reduction:
        """Return the method's cheapest reduction among its coarsest rules, costed as if they had no noise."""
        method = method_of(self.compiled, index)
        plans = (Plan(index, origin(method.split.size), rules) for rules in method.first_rules())
        return min(
            (Reduction.of(self.whole, plan).costed(0.0, self.tol) for plan in plans), key=lambda option: option.cost
        )


def _pinned(mode: Mode) -> np.ndarray:
    """Return each latent's marginal standard deviation over its conditional one, which is large on a ridge."""
    axes = mode.gaussian.axes
    return np.linalg.norm(axes, axis=1) * np.linalg.norm(np.linalg.inv(axes), axis=0)


def _may_have_structure(whole: Problem[Joint]) -> bool:
    return whole.searchable and not _plain_obstacle(whole)


def _plain_obstacle(whole: Problem[Joint]) -> str:
    """Return a reason that rules out every method and takes no probing to see, or else an empty string."""
    sizes = np.array([site.size for site in whole.density.compiled.survey.continuous])
    if whole.density.compiled.program.opaque:  # a callback has no derivatives, and a while_loop is not safe to batch
        return "the model has a Python callback or a while_loop"
    if whole.coordinates.states.any():
        return "the model has discrete latents that are drawn"
    if not (sizes >= MANY).any() or sizes[sizes < FEWEST_PROBED].sum() > MOST_OUTER:
        return "they are spread over many small sites, and not sampled as a few arrays"
    return ""


def _looks_dense(whole: Problem[Joint]) -> bool:
    """Return whether the largest site looks like the coefficients of a regression on many columns.

    It does if its prior depends on no other latent, it is not a walk, and a few random pairs of its latents all
    interact in the likelihood, as mixed second differences show. This compiles only what a joint search needs anyway.
    """
    site = max(whole.density.compiled.survey.continuous, key=lambda site: site.size)
    if site.dependent or site.steps > 1 or whole.evaluator.room < CHECK_EVALS:
        return False
    whole.density.compiled.prepare(gradient=True)
    rng, names = np.random.default_rng(0), whole.coordinates.sites
    if len(members := np.flatnonzero(names == site.name)) < 2 * _PAIRS:
        return False
    points = np.tile(0.1 * rng.standard_normal(whole.dim), (_PAIRS, 4, 1))
    for square, (one, other) in zip(points, rng.choice(members, (_PAIRS, 2), replace=False), strict=True):
        square[[1, 3], one] += 0.5
        square[[2, 3], other] += 0.5
    values = whole.raw(points.reshape(-1, whole.dim)).reshape(_PAIRS, 4)
    with np.errstate(invalid="ignore"):
        joined = (np.abs(values @ [1, -1, -1, 1]) > 1e-12 * np.abs(values).max(axis=1)).all()
    with TRACING:
        return bool(joined) and site.name not in walks_of(terms_of(whole.density.compiled))
