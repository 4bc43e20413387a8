"""The integrand that the rest of the library sees: Z is the mean of exp(log_ratio) over standard normal scores."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from evidencecv.density.budget import Budget, BudgetSpent
from evidencecv.density.compiled import CompiledModel
from evidencecv.transport.reference import log_reference

_STEP = 2e-5  # of a finite difference, in prior standard deviations
_CALLBACK_COST = 20_000  # assumed for a Python callback, in the units of Program.cost


class Runner(Protocol):
    """Whatever evaluates the model: itself, workers, or a checkpoint's record."""

    def run(self, points: np.ndarray, centring: np.ndarray, gradient: bool) -> np.ndarray: ...


@dataclass
class Undefined:
    """Where the likelihood was NaN or infinite."""

    count: int = 0
    example: np.ndarray | None = None
    centring: np.ndarray | None = None


@dataclass(frozen=True)
class Target:
    """A compiled model under one centring, with its evaluations counted. Points are (n, dim) normal scores."""

    compiled: CompiledModel
    runner: Runner
    budget: Budget
    centring: np.ndarray
    undefined: Undefined = field(default_factory=Undefined)
    lock: Any = field(default_factory=threading.Lock)

    @classmethod
    def of(cls, compiled: CompiledModel, runner: Runner | None = None, budget: Budget | None = None) -> Target:
        return cls(compiled, runner or compiled, budget or Budget(), compiled.plain_centring)

    @property
    def dim(self) -> int:
        return self.compiled.dim

    @property
    def cost(self) -> int:
        """Roughly the numbers computed for one point. Unlike a timing, it is the same in every run."""
        return self.compiled.program.cost + _CALLBACK_COST * self.compiled.program.calls_python

    @property
    def differentiable(self) -> bool:
        return self.compiled.differentiable

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates have a prior with an edge."""
        return self.compiled.per_coordinate(lambda site: site.bounded * site.steps).astype(bool)

    @cached_property
    def order(self) -> np.ndarray:
        """The coordinates with the smallest sites first: those are the ones that the rest tend to depend on."""
        return np.argsort(self.compiled.per_coordinate(lambda site: [site.size] * site.size), kind="stable")

    @property
    def hierarchical(self) -> bool:
        return any(site.dependent for site in self.compiled.survey.continuous) or bool(
            self.compiled.recentrable.offsets
        )

    @property
    def generative_order(self) -> np.ndarray:
        """The coordinates in an order in which each one's recentring depends on earlier ones only."""
        stage = np.zeros(self.dim)
        for offsets in self.compiled.recentrable.offsets:
            stage[offsets.block] = 1
        return np.argsort(stage, kind="stable")

    @cached_property
    def labels(self) -> list[str]:
        """The site of each coordinate, with its position among the site's coordinates."""
        return self.compiled.per_coordinate(
            lambda site: [site.name] if site.size == 1 else [f"{site.name}[{index}]" for index in range(site.size)]
        ).tolist()

    def with_centring(self, centring: np.ndarray) -> Target:
        return replace(self, centring=centring)

    def detached(self) -> Target:
        """The same integrand for use after the run: local, and free of its limits."""
        return replace(self, runner=self.compiled, budget=Budget(), undefined=Undefined())

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """(n,), with -inf where the likelihood is undefined; `undefined` counts those points."""
        values = self._run(points, gradient=False)
        failed = ~(values < np.inf)
        if failed.any():
            with self.lock:
                self.undefined.count += int(failed.sum())
                if self.undefined.example is None:
                    self.undefined.example, self.undefined.centring = points[failed.argmax()], self.centring
        return np.where(failed, -np.inf, values)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The unnormalised posterior of the scores, whose integral is Z."""
        return self.log_ratio(points) + log_reference(points)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-ratio and its gradient, by finite differences where JAX gives none."""
        if not self.differentiable:
            values = self.log_ratio(points)
            return values, self._differences(points, values)
        table = self._run(points, gradient=True)
        values, slopes = np.where(table[:, 0] < np.inf, table[:, 0], -np.inf), table[:, 1:]
        broken = ~np.isfinite(slopes).all(axis=1)
        slopes[broken] = 0.0
        if (
            broken := broken & (values > -np.inf) & (np.abs(points).max(axis=1, initial=0) < 8)
        ).any():  # NaN under a `where`
            slopes[broken] = self._differences(points[broken], values[broken])
        return values, slopes

    def measure_speed(self) -> None:
        """Under a limit on time, learn how many evaluations it allows."""
        if self.budget.max_time < np.inf:
            points = self.compiled.probes()
            self.log_ratio(points[:1])
            before = self.budget.seconds
            self.log_ratio(points)
            computed = len(points) if self.compiled.program.calls_python else self.compiled.batch_size(False)
            self.budget.seconds_each = (self.budget.seconds - before) / max(computed, len(points))

    def frame(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loc and scale of each coordinate's prior at one point; the scale is 0 where it cannot be recentred."""
        table = self.compiled.part("frame", self.centring).run(point[None], self.centring, size=1)[0]
        return table[:, 0], table[:, 1]

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        """Points of the plain centring, under this one."""
        return self.compiled.part("convert", self.centring).run(plain_points, self.centring, size=2)

    def values(self, points: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
        """Latent and deterministic sites, stacked. `levels` (n,) are uniform, and draw the discrete latents."""
        program = self.compiled.part("values", self.centring, np.zeros(self.dim + 1))
        return program.run(np.column_stack([points, levels]), self.centring)

    def _run(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        if not len(points):
            return np.empty((0, 1 + self.dim) if gradient else 0)
        with self.lock:
            if self.budget.fitting and self.budget.out_of_time:
                raise BudgetSpent("max_time")
            self.budget.charge(len(points))
        return np.array(self.runner.run(np.ascontiguousarray(points, dtype=float), self.centring, gradient))

    def _differences(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        steps = _STEP * np.eye(self.dim)
        shifted = self.log_ratio((points[:, None] + np.vstack([steps, -steps])).reshape(-1, self.dim))
        ahead, behind = np.moveaxis(shifted.reshape(len(points), 2, self.dim), 1, 0)
        with np.errstate(invalid="ignore"):
            slopes = (ahead - behind) / (2 * _STEP)
        return np.where(np.isfinite(slopes) & np.isfinite(values)[:, None], slopes, 0.0)
