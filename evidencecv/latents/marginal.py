"""The density of the outer latents, as an unbiased estimate at each point.

The inner noise is seeded by the point's own bits. So the estimate is a plain function that workers and checkpoints
reproduce, its errors at different draws are independent, and a draw's inner latents can be made again later.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.latents.chain import Chain, steps_of
from evidencecv.latents.conditional import Conditional, Given
from evidencecv.latents.incidence import Pattern, find_patterns
from evidencecv.latents.limits import Obstacle
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import Estimates, Generators
from evidencecv.latents.plan import Plan
from evidencecv.latents.ridge import Ridge
from evidencecv.latents.slopes import laplace_slopes
from evidencecv.latents.splits import into_fields, into_units, obstacle_of
from evidencecv.latents.terms import SummedTerms, Terms, terms_of, walks_of
from evidencecv.transport.normal import log_standard_normal

_STEP = 1e-4  # of forward differences, in prior standard deviations
_MOST_COLOURS = 24  # the Hessian takes a pass through the model for each pair of colours
_MOST_SEPARATE_STATES = 16  # joint states of a unit that each get a climb and a grid; with more, `SummedTerms` is tried
_MOST_POINTS = 32  # outer points in a batch
_BATCH_NUMBERS = 2**18  # entries in the largest array of a batch, which should stay in the processor's cache


def methods_of(compiled: CompiledModel) -> list[Nested]:
    """Return every way to integrate out the model's latents that its structure allows, or raise `Obstacle` if none.

    The list is the same in every process, so a `Plan` can name a method by its index.
    """
    if isinstance(found := compiled.once(_methods), str):
        raise Obstacle(found)
    return found


def _methods(compiled: CompiledModel) -> list[Nested] | str:
    """Return the methods, or else the obstacle as text, so that a failure is cached too."""
    terms = terms_of(compiled)
    patterns = find_patterns(terms)
    if walks := {name: axis for name, axis in walks_of(terms).items() if patterns[name] is None}:
        simpler = find_patterns(walking := Terms(compiled, walks))
        if all(simpler[name] is not None for name in walks):
            terms, patterns = walking, simpler
    methods = _methods_on(terms, patterns)
    if compiled.pointwise.factorised and all(len(own.states) > _MOST_SEPARATE_STATES for own in methods):
        summed = SummedTerms(compiled)
        methods = _methods_on(summed, find_patterns(summed)) or methods
    return methods or obstacle_of(terms, patterns)


def _methods_on(terms: Terms, patterns: dict[str, Pattern | None]) -> list[Nested]:
    splits = {own.sites: own for own in (into_units(terms, patterns), *into_fields(terms, patterns)) if own}
    conditionals = [own for own in map(Conditional, splits.values()) if own.num_colours <= _MOST_COLOURS]
    return [*map(Nested, conditionals), *(Chain(own) for own in conditionals if steps_of(own.split) is not None)]


def method_of(compiled: CompiledModel, which: int | str) -> Nested:
    """Return the method that `Plan.method` names."""
    return methods_of(compiled)[which] if isinstance(which, int) else compiled.once(_ridge, which)


def _ridge(compiled: CompiledModel, site: str) -> Ridge:
    return Ridge(terms_of(compiled), site)


class Marginal:
    """The outer latents' density under one plan and centring, for one thread's request.

    `count` is the number of evaluations of the whole model so far. A `frozen` marginal is smooth, for climbs, and is no
    longer unbiased: it uses grids with fixed shifts if every level has a grid, and otherwise Laplace's approximation.
    """

    def __init__(self, method: Nested, plan: Plan, centring: np.ndarray, frozen: bool = False) -> None:
        self.method, self.plan, self.frozen, self.count = method, plan, frozen, 0
        self.dim = len(method.split.outer)  # if this is 0, points have one dummy coordinate
        self.centring = centring[:, : self.dim]

    def log_ratios(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """Return the log-ratio at each point, followed by its gradient if wanted, as `Density.evaluate` does."""
        values, slopes = self._with_slopes(points) if gradient else (self._values(points), None)
        ratios = values - log_standard_normal(points[:, : self.dim])
        if slopes is None:
            return ratios
        table = np.zeros(points.shape)
        table[:, : self.dim] = np.where(values[:, None] > -np.inf, slopes + points[:, : self.dim], 0.0)
        return np.column_stack([ratios, table])

    @contextmanager
    def given(self, points: np.ndarray) -> Iterator[Given]:
        """Yield the `Given` of these points, and count its evaluations afterwards.

        NumPy's warnings are off meanwhile, because the search goes where terms overflow.
        """
        given = Given.at(self.method.conditional, points[:, : self.dim], self.centring)
        with np.errstate(all="ignore"):
            yield given
        self.count += sum(given.counts)

    def estimates(self, points: np.ndarray, gradient: bool = False) -> Estimates:
        plan, split, batches = self.plan, self.method.split, []
        for rows in self._batches(len(points), self.method.nodes(plan.rules, plan.modes) * split.size):
            with self.given(points[rows]) as given:
                starts, generators = plan.starts(given), self._generators(points[rows])
                batches.append(self.method.integrate(given, starts, plan, generators, gradient))
        return Estimates.joined(batches)

    def _generators(self, points: np.ndarray) -> Generators:
        seeds = (hashlib.sha256(b"" if self.frozen else point.tobytes()).digest() for point in points)
        return [np.random.default_rng(np.frombuffer(seed, np.uint32)) for seed in seeds]

    def _batches(self, count: int, numbers_each: int = 1) -> list[slice]:
        size = int(np.clip(_BATCH_NUMBERS // max(numbers_each, self.method.guide.largest), 1, _MOST_POINTS))
        return [slice(start, start + size) for start in range(0, count, size)]

    def _values(self, points: np.ndarray) -> np.ndarray:
        if self.frozen and not self.method.all_grids(self.plan.rules):
            return self.laplace(points)[0]
        return self.estimates(points).log_values

    def laplace(self, points: np.ndarray, gradient: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ln of Laplace's approximation at each point, the inner modes, and the gradients or else zeros."""
        guide, values, slopes = self.method.guide, np.empty(len(points)), np.zeros((len(points), self.dim))
        modes = np.empty((len(points), self.method.split.size))
        for rows in self._batches(len(points)):
            with self.given(points[rows]) as given:
                found = self.method.mode(given, self.plan.starts(given))
                values[rows], modes[rows] = guide.log_masses(found).sum(axis=1) + found.heights[:, -1], found.centre
                if gradient and self.dim:
                    slopes[rows] = laplace_slopes(given, guide, found)
        return np.where(values < np.inf, values, -np.inf), modes, slopes

    def _with_slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-densities and their gradients.

        A frozen marginal takes forward differences where there is no gradient, or where it is NaN, as under a `where`.
        """
        if self.method.differentiable(self.plan.rules):
            found = self.estimates(points, gradient=True)
            values, slopes = found.log_values, cast(np.ndarray, found.slopes)
        elif self.method.all_grids(self.plan.rules):
            values, slopes = self._values(points), np.full((len(points), self.dim), np.nan)
        else:
            values, _, slopes = self.laplace(points, gradient=True)
        if self.frozen and (rows := (values > -np.inf) & np.isnan(slopes).any(axis=1)).any():
            ahead = self._values(np.vstack(points[rows, None] + _STEP * np.eye(self.dim, points.shape[1])))
            slopes[rows] = (ahead.reshape(-1, self.dim) - values[rows, None]) / _STEP
        return values, slopes
