"""`Target`: a compiled model under one centring and one budget, which is what the search and the integral evaluate.

It implements `search.problem.Problem`. Z is the mean of exp(log_ratio) over standard normal points. Subclasses in
`latents` integrate some latents out, and their points hold only the other coordinates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from evidencecv.density.budget import Budget
from evidencecv.density.compiled import BatchedModel, CompiledModel, Restart
from evidencecv.density.effort import FIRST_DRAWS, TIMED_EVALS, TIMED_TOGETHER, Timing, cost_of, is_slow
from evidencecv.density.entries import Traced
from evidencecv.density.evaluator import Evaluator, Runner
from evidencecv.density.faults import explain_zero_likelihood
from evidencecv.density.given_draws import GivenDraws
from evidencecv.density.pointwise import AS_ZERO
from evidencecv.density.programs import Program
from evidencecv.density.recentring import centring_for, field_centring
from evidencecv.errors import ModelError
from evidencecv.transport.flow import Affine
from evidencecv.transport.normal import log_standard_normal

_STEP = 1e-5  # of a forward difference, in prior standard deviations
_SHELLS = (4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 16.0)  # their bounds, in prior standard deviations
_LABOURING = 10.0  # the factor by which a shell's evaluations may be slower than the first's, if it takes a second
_SPARE = 2  # a second timing is made only if the limits allow this many times its evaluations


class Job(Protocol):
    """A sequence of dependent evaluations, such as Markov chains, that runs whole in the process that has the model.

    Unlike a `Task`, it knows nothing of the model or its centring.
    """

    @property
    def gradient(self) -> bool: ...

    @property
    def width(self) -> int:
        """The most points that it asks for at a time."""

    def key(self) -> bytes:
        """Return bytes that are equal only for jobs that give the same output."""

    def __call__(self, evaluate: Callable[[np.ndarray], np.ndarray], /) -> np.ndarray:
        """Return a vector of floats. `evaluate` gives the log-ratio at points, followed by its `gradient` if wanted."""


@dataclass(frozen=True, eq=False)
class _Centred:
    """A job with the centring that it runs under, which makes it a `Task`."""

    job: Job
    centring: np.ndarray

    def key(self) -> bytes:
        return self.centring.tobytes() + self.job.key()

    def __call__(self, model: BatchedModel) -> np.ndarray:
        return self.job(lambda points: model.run_often(points, self.centring, self.job.gradient, self.job.width))


@dataclass
class Undefined:
    """The count of points at which the likelihood was NaN or +inf, and one example with its centring."""

    count: int = 0
    example: np.ndarray | None = None
    centring: np.ndarray | None = None


@dataclass(frozen=True)
class Target:
    """A compiled model under one centring. Points are (n, dim) base normals."""

    compiled: CompiledModel
    evaluator: Evaluator
    centring: np.ndarray
    cost: int  # roughly the numbers computed for one point
    undefined: Undefined = field(default_factory=Undefined)

    @classmethod
    def of(cls, compiled: CompiledModel, runner: Runner | None = None, budget: Budget | None = None) -> Target:
        evaluator = Evaluator(runner or compiled, budget or Budget(), compiled.batch_size(False))
        return cls(compiled, evaluator, compiled.plain_centring, cost_of(compiled.program))

    @property
    def budget(self) -> Budget:
        return self.evaluator.budget

    def restart(self, **changes: Any) -> Restart | None:
        """Return a restart with the `changes` of `CompiledModel.amended`, or None if it or the budget refuses them."""
        amended = self.compiled.amended(**changes) if self.budget.can_restart else None
        return Restart(amended) if amended else None

    def prepared(self) -> Target:
        """Return the target compiled and timed, so that its budget and its `cost` reflect the time of an evaluation."""
        climbs = self.searchable and not (self.states.any() or self.budget.out_of_time)
        for gradient in (True, False) if climbs else (False,):
            self.compiled.prepare(gradient)
        stays_plain = not any(site.dependent for site in self.compiled.survey.continuous)
        checks = (
            self.checks() if stays_plain and not self.budget.out_of_time else []
        )  # traced while the log-ratio and its gradient compile
        timed = self.timed()
        self.compile_checks(checks)
        return timed

    def checks(self) -> list[Program]:
        """Return the programs of the check against NumPyro, or none if tracing fails: the check will report that."""
        with suppress(ModelError):
            return [self._inspection().program("audit"), self.compiled.reference]
        return []

    def compile_checks(self, checks: list[Program]) -> None:
        """Start compiling `checks` in the background, one after another, once the log-ratio has compiled."""
        for before, program in pairwise([self.compiled.program, *checks]):
            program.compile_aside(False, 1, after=before)

    def timed(self) -> Target:
        """Return the target with a `cost` that reflects a timing, which is also recorded in the budget."""
        seconds = float(self.evaluator.perform([Timing()], TIMED_EVALS)[0][0])
        again = TIMED_EVALS * TIMED_TOGETHER  # a single call of Python is mostly overhead
        self.budget.seconds_each = seconds
        if self.compiled.program.calls_in_batches and not is_slow(seconds) and self.affords(_SPARE * again):
            seconds = float(self.evaluator.perform([Timing(TIMED_TOGETHER)], again)[0][0])
        self.budget.seconds_each = seconds / self.evaluator.runner.workers
        return replace(self, cost=cost_of(self.compiled.program, seconds))

    @property
    def dim(self) -> int:
        return self.compiled.dim

    @property
    def varies(self) -> bool:
        """Whether its points stand for any latent."""
        return self.dim > 0

    @property
    def first_draws(self) -> int:
        """The fewest draws from which an error bar is trusted."""
        return FIRST_DRAWS.at(self.cost) if self.dim else 128

    @property
    def coordinates(self) -> np.ndarray:
        """The position of each of this target's coordinates among those of the whole model."""
        return np.arange(self.dim)

    @property
    def integrated_out(self) -> dict[str, str]:
        """The sites that are integrated out, each with the name of its method."""
        return {}

    @property
    def differentiable(self) -> bool:
        return self.compiled.differentiable

    @property
    def searchable(self) -> bool:
        """Whether a proposal is to be fitted. None is if there are no coordinates, or under `proposal="prior"`."""
        return self.dim > 0 and not self.compiled.pointwise.exact

    @property
    def evals_per_gradient(self) -> int:
        return 1 if self.differentiable else 1 + self.dim

    @property
    def roughness(self) -> float:
        """The nats by which values may depart from what their gradient predicts."""
        return 0.0

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates have a prior with an edge."""
        return self.compiled.per_coordinate(lambda site: site.bounded * site.steps).astype(bool)[self.coordinates]

    @cached_property
    def states(self) -> np.ndarray:
        """For each coordinate, the number of states of the discrete latent that it draws, or 0 if it is continuous."""
        return self.compiled.per_coordinate(lambda site: [site.states] * site.size).astype(int)[self.coordinates]

    @cached_property
    def order(self) -> np.ndarray:
        """The coordinates with the smallest sites first: those are the ones that the rest tend to depend on."""
        sizes = self.compiled.per_coordinate(lambda site: [site.size] * site.size)
        return np.argsort(sizes[self.coordinates], kind="stable")

    @property
    def hierarchical(self) -> bool:
        """Whether some latent's prior depends on other latents, directly or in a hierarchy written by hand."""
        return any(site.dependent for site in self.compiled.survey.continuous) or bool(
            self.compiled.recentrable.offsets
        )

    @property
    def is_recentred(self) -> bool:
        return bool(self.centring.any())

    @property
    def generative_order(self) -> np.ndarray:
        """The coordinates in an order in which each one's recentring depends on earlier ones only."""
        late = np.zeros(self.dim)
        for offsets in self.compiled.recentrable.offsets:
            late[offsets.block] = 1
        return np.argsort(late, kind="stable")

    @property
    def sites(self) -> np.ndarray:
        """The name of each coordinate's site."""
        return self.compiled.per_coordinate(lambda site: [site.name] * site.size)[self.coordinates]

    @cached_property
    def labels(self) -> list[str]:
        """The site of each coordinate, with its position among the site's coordinates."""
        return self.compiled.per_coordinate(
            lambda site: [site.name] if site.size == 1 else [f"{site.name}[{index}]" for index in range(site.size)]
        )[self.coordinates].tolist()

    @property
    def fields(self) -> tuple[slice, ...]:
        """The coordinates of each Gaussian field that is recentred as a whole."""
        return self.compiled.recentrable.fields

    def smoothed(self) -> Target:
        """Return a version that is free of noise, for climbs. Only a target that is itself estimated needs one."""
        return self

    def recentred(self, gaussian: Affine) -> tuple[Target, np.ndarray] | None:
        """Return the target under the centring that suits `gaussian`, and the Gaussian's mean under that centring.

        Return None if the data say too little to recentre anything, or if the centring would not change.
        """
        centring, start = centring_for(gaussian, self.centring, *self.frame(gaussian.mean), self.generative_order)
        for block in self.fields:  # their anchors are set once, from the plain centring
            if self.centring.any():
                centring[:, block] = self.centring[:, block]
                continue
            values = partial(self.compiled.part("field_values", self.centring).run, centring=self.centring, size=2)
            centring[:, block] = field_centring(gaussian.mean, block, values, self.gradient)
            start[block] *= not centring[0, block].any()
        if np.array_equal(centring, self.centring) or not centring.any():
            return None
        return self.with_centring(centring), start

    def with_centring(self, centring: np.ndarray) -> Target:
        extra = self.compiled.program_for(centring).cost - self.compiled.program_for(self.centring).cost
        return replace(self, centring=centring, cost=self.cost + extra)

    def detached(self) -> Target:
        """Return the target for use after the run. It evaluates locally, has no limits, and never traces again."""
        self._inspection()
        return replace(self, evaluator=Evaluator(self.compiled, Budget()), undefined=Undefined())

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return the (n,) log-ratios, with -inf where the likelihood is undefined. `undefined` counts those points."""
        return self.defined(self._run(points, gradient=False), points)

    def far_log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return `log_ratio` at points far in the prior's tails, or -inf beyond where the model can be evaluated.

        Out there a callback may raise an error, and a solver may all but hang. So a model that has either is taken
        outwards in shells, for as long as it copes.
        """
        quiet = replace(self, undefined=Undefined())
        if not self.compiled.program.opaque:
            return quiet.log_ratio(points)
        values, seconds = np.full(len(points), -np.inf), []
        shells = np.digitize(np.abs(points).max(axis=1), _SHELLS)
        with suppress(ModelError):
            for shell in np.unique(shells):
                rows, started = np.flatnonzero(shells == shell), self.budget.seconds
                values[rows] = quiet.log_ratio(points[rows])
                seconds.append((self.budget.seconds - started) / len(rows))
                if seconds[-1] > _LABOURING * seconds[0] and seconds[-1] * len(rows) > 1:
                    break
        return values

    def defined(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the `values` at `points` with -inf for each NaN or +inf, and count those in `undefined`."""
        failed = ~(values < np.inf)
        if failed.any():
            with self.evaluator.lock:
                self.undefined.count += int(failed.sum())
                if self.undefined.example is None:
                    self.undefined.example, self.undefined.centring = points[failed.argmax()], self.centring
        return np.where(failed | (values < AS_ZERO), -np.inf, values)

    @property
    def num_undefined(self) -> int:
        return self.undefined.count

    def zero_likelihood(self, tried: int) -> ModelError:
        return explain_zero_likelihood(self.compiled, tried)

    def zeros(self, points: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the draws of zero weight as points of the whole model, with their centring and their share."""
        dead = log_weights == -np.inf
        return points[dead], self.centring, float(dead.mean())

    def raw(self, points: np.ndarray) -> np.ndarray:
        """Return the log-ratios with any NaN or +inf left in place, and not counted in `undefined`."""
        return self._run(points, gradient=False)

    def affords(self, count: int) -> bool:
        """Return whether the limits allow `count` more evaluations. `max_time` counts only during the search."""
        return count <= (self.budget.room if self.budget.of_the_run.fitting else self.budget.left)

    def unrounded(self, points: np.ndarray) -> np.ndarray:
        """Return log-ratios whose only noise is that of the model's own arithmetic, for `noise` to measure."""
        return self.raw(points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the unnormalised log posterior of the base normals, whose exponential integrates to Z."""
        return self.log_ratio(points) + log_standard_normal(points)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) log-ratios and their (n, dim) gradients, by finite differences where JAX gives none."""
        if not self.differentiable:
            values = self.log_ratio(points)
            return values, self._differences(points, values)
        table = self._run(points, gradient=True)
        values, slopes = np.where(table[:, 0] < np.inf, table[:, 0], -np.inf), table[:, 1:]
        broken = ~np.isfinite(slopes).all(axis=1)
        slopes[broken] = 0.0
        if (
            broken := broken & (values > -np.inf) & (np.abs(points).max(axis=1, initial=0) < 8)
        ).any():  # a finite value can have a NaN gradient, from the unused branch of a `where`
            slopes[broken] = self._differences(points[broken], values[broken])
        return values, slopes

    def perform(self, jobs: Sequence[Job], evals: int) -> list[np.ndarray]:
        """Return the outputs of jobs that take `evals` evaluations in all."""
        return self.evaluator.perform([_Centred(job, self.centring) for job in jobs], evals)

    def frame(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loc and scale of each coordinate's prior at one point. A scale of 0 rules out recentring."""
        table = self.compiled.part("frame", self.centring).run(point[None], self.centring, size=1)[0]
        return table[:, 0], table[:, 1]

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        """Return the points that give the same latents under this centring as `plain_points` do under the plain one."""
        return self.compiled.part("convert", self.centring).run(plain_points, self.centring, size=2)

    def locate(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Return the points at which the latent sites take the values in `draws`, which are stacked by site."""
        first = {name: value[0] for name, value in draws.items()}
        return self.compiled.part("locate", self.centring, first).run(draws, self.centring)

    def points_of(self, given: GivenDraws) -> np.ndarray:
        """Return the user's draws as points. A few may be lost to rounding at the edge of a support."""
        points = self.locate(given.values)
        inside = np.isfinite(points)
        if inside.all(axis=1).mean() < 0.9:
            raise given.outside_support(self.sites[inside.mean(axis=0).argmin()])
        return points[inside.all(axis=1)]

    def values(self, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> dict[str, np.ndarray]:
        """Return the latent and deterministic sites at the points, stacked; or only those in `names`.

        `levels` are (n,) uniform numbers, which draw the discrete latents.
        """
        return self.inspect("values", points, levels, names)

    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        """Return the entry `key` of `Pointwise.inspect` at the points, stacked. Other arguments are as in `values`."""
        program = self._inspection().program(key, names)
        return program.run(np.column_stack([points, levels]), self.centring, size=1 if key == "audit" else None)

    def _inspection(self) -> Traced:
        return self.compiled.inspection(self.centring)

    def _run(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        return self.evaluator.run(points, self.centring, gradient)

    def _differences(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        shifted = self.log_ratio((points[:, None] + _STEP * np.eye(self.dim)).reshape(-1, self.dim))
        with np.errstate(invalid="ignore"):
            slopes = (shifted.reshape(points.shape) - values[:, None]) / _STEP
        return np.where(np.isfinite(slopes), slopes, 0.0)
