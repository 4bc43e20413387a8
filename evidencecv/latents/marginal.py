"""The density of the outer latents, as an unbiased estimate at each point.

The inner noise is seeded by the point's own bits. So the estimate is a plain function that workers and checkpoints
reproduce, its errors at different draws are independent, and a draw's inner latents can be made again later.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.latents.chain import Chain
from evidencecv.latents.conditional import Conditional, Given
from evidencecv.latents.field import Field, Gaussian
from evidencecv.latents.incidence import find_patterns
from evidencecv.latents.nodes import Estimate
from evidencecv.latents.ridge import Ridge
from evidencecv.latents.splits import into_fields, into_units
from evidencecv.latents.terms import terms_of
from evidencecv.latents.units import Units
from evidencecv.tracing.walk import TRACING
from evidencecv.transport.normal import log_standard_normal

Method = Units | Field

_STEP, _RIDGE_STEP = 1e-6, 1e-4  # of forward differences, in prior standard deviations


def methods_of(compiled: CompiledModel) -> list[Method]:
    """Every way to integrate out the model's latents that its structure allows. The same in any process."""
    if "methods" in compiled.derived:
        return compiled.derived["methods"]
    with TRACING:
        if "methods" not in compiled.derived:
            terms = terms_of(compiled)
            patterns = find_patterns(terms)
            units = into_units(terms, patterns)
            conditionals = [Conditional(split, split.colours) for split in into_fields(terms, patterns)]
            fields = [kind(conditional) for conditional in conditionals for kind in (Field, Chain)]
            compiled.derived["methods"] = ([Units(units)] if units else []) + [each for each in fields if each.feasible]
        return compiled.derived["methods"]


def method_of(compiled: CompiledModel, which: int | str) -> Method:
    if isinstance(which, int):
        return methods_of(compiled)[which]
    if ("ridge", which) not in compiled.derived:
        with TRACING:
            compiled.derived.setdefault(("ridge", which), Ridge(terms_of(compiled), which))
    return compiled.derived["ridge", which]


@dataclass(frozen=True, eq=False)
class Plan:
    """All that an inner integral depends on, besides the model."""

    method: int | str  # among `methods_of`, or the site that a ridge is crossed by
    start: np.ndarray  # of the inner latents' climbs
    level: int = 0  # of the rule's fineness
    modes: int = 1  # that each unit is searched for

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(repr((self.method, self.level, self.modes)).encode() + self.start.tobytes()).digest()


class Marginal:
    """Stands in for a compiled model, and counts the evaluations of the whole one. A `frozen` one is smooth."""

    def __init__(self, compiled: CompiledModel, plan: Plan, frozen: bool = False) -> None:
        self.method, self.plan, self.frozen, self.count = method_of(compiled, plan.method), plan, frozen, 0
        self.dim = len(self.method.split.outer)  # points have one idle coordinate if this is 0

    def run_often(self, points: np.ndarray, centring: np.ndarray, gradient: bool, size: int = 1) -> np.ndarray:
        """As `CompiledModel.run`."""
        table = np.zeros((len(points), 1 + points.shape[1]))
        for row, point in zip(table, points, strict=True):
            row[0], slope = self._at(point, centring, gradient)
            if gradient and row[0] > -np.inf:
                row[1 : 1 + self.dim] = slope + point[: self.dim]
        table[:, 0] -= log_standard_normal(points[:, : self.dim])
        return table if gradient else table[:, 0]

    @contextmanager
    def given(self, point: np.ndarray, centring: np.ndarray) -> Iterator[Given]:
        """The search goes where terms overflow."""
        given = Given(self.method.conditional, point[: self.dim], centring[:, : self.dim])
        with np.errstate(all="ignore"):
            yield given
        self.count += given.count

    def estimate(self, point: np.ndarray, centring: np.ndarray, gradient: bool = False) -> Estimate:
        seed, plan = hashlib.sha256(b"" if self.frozen else point.tobytes()).digest(), self.plan
        rng = np.random.default_rng(np.frombuffer(seed, np.uint32))
        with self.given(point, centring) as given:
            return self.method.integrate(given, plan.start, plan.level, plan.modes, rng, gradient)

    def _at(self, point: np.ndarray, centring: np.ndarray, gradient: bool) -> tuple[float, np.ndarray | None]:
        if gradient and isinstance(self.method, Ridge):
            steps = _RIDGE_STEP * np.eye(self.dim, len(point))
            value, *ahead = (self.estimate(each, centring).log_value for each in (point, *(point + steps)))
            return value, np.array([(each - value) / _RIDGE_STEP if each > -np.inf else 0.0 for each in ahead])
        if not (self.frozen and isinstance(self.method, Field)):
            estimate = self.estimate(point, centring, gradient)
            return estimate.log_value, estimate.slope
        if (here := self._laplace(self.method, point, centring)) is None or not gradient:
            return here.log_mass if here else -np.inf, None
        shifted = point + _STEP * np.eye(self.dim, len(point))
        beside = (self._laplace(self.method, each, centring, here) for each in shifted)
        return here.log_mass, np.array([(each.log_mass - here.log_mass) / _STEP if each else 0.0 for each in beside])

    def _laplace(
        self, field: Field, point: np.ndarray, centring: np.ndarray, beside: Gaussian | None = None
    ) -> Gaussian | None:
        with self.given(point, centring) as given:
            return field.laplace(given, self.plan.start, beside)
