"""A model's density, compiled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np

from evidencecv.density.model_setup import Amendments, probes, set_up_density
from evidencecv.density.pointwise import Density
from evidencecv.density.programs import Program, Traced
from evidencecv.density.reference import checked_reference
from evidencecv.density.summation import summed_or_drawn
from evidencecv.errors import ModelError
from evidencecv.settings import jax_scope
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.failures import explained
from evidencecv.tracing.survey import MOST_STATES
from evidencecv.tracing.walk import TRACING

P = ParamSpec("P")
T = TypeVar("T")

MAX_DIM, MAX_JOINT_DIM = 1_000_000, 5000  # latents in all, and with none of them integrated out
_MOST_AMENDMENTS, _MOST_AMENDED_COST = 8, 2**27


@dataclass(frozen=True)
class Restart:
    """What a step returns in place of its result, if the run should start again with an amended model."""

    compiled: CompiledModel


class BatchedModel(Protocol):
    def run_often(self, points: np.ndarray, centring: np.ndarray, gradient: bool, most: int) -> np.ndarray:
        """As `CompiledModel.run`, for very many calls of at `most` so many points."""


class Task(Protocol):
    """A run of evaluations that depend on each other, such as Markov chains, to be done wherever the model is."""

    def key(self) -> bytes:
        """Equal only for tasks that give the same output."""

    def __call__(self, model: Any, /) -> np.ndarray:
        """A vector of floats, from a `CompiledModel` or a `BatchedModel` that stands in for one."""


class CompiledModel:
    """A model's log-ratio on batches of base normals. `CompiledModel(*compiled.recipe)` rebuilds it elsewhere."""

    workers, local = 1, True  # as a `Runner`

    def __init__(
        self, model: Callable[..., Any], data: Any, exact: bool = False, amendments: Amendments | None = None
    ) -> None:
        self.amendments: Amendments = amendments or Amendments()
        self.recipe = (model, data, exact, self.amendments)
        self._built: dict[tuple[Any, ...], Any] = {}  # see `once`
        self.density, inspection = summed_or_drawn(partial(set_up_density, *self.recipe))
        self.survey = self.density.survey
        if self.dim > (MAX_JOINT_DIM if exact else MAX_DIM):
            raise self.too_large('proposal="prior" draws them all' if exact else "")
        self._inspections = {} if inspection is None else {False: inspection}
        self.program = self.trace(self.density.log_ratio)

    def amended(
        self, states: dict[str, int] | None = None, limits: dict[str, tuple[float, float]] | None = None
    ) -> CompiledModel | None:
        """With more states or narrower limits for some sites. None if that would be too large, or has no end."""
        old = self.amendments
        new = Amendments(old.states | (states or {}), old.limits | (limits or {}), old.count + 1, old.flat_scales)
        if new.count > _MOST_AMENDMENTS or max(new.states.values(), default=0) > MOST_STATES:
            return None
        try:
            compiled = CompiledModel(*self.recipe[:3], new)
        except ModelError:
            return None
        return compiled if compiled.program.cost < _MOST_AMENDED_COST or not states else None

    def once(self, build: Callable[Concatenate[CompiledModel, P], T], *key: P.args, **rest: P.kwargs) -> T:
        """Return `build(self, *key, **rest)`, which is called only the first time for each `build` and `key`.

        This is for analyses of the model that take a trace. They live as long as the model, and a worker builds its
        own. Keyword arguments are no part of the key, so they must follow from it.
        """
        if (build, *key) not in self._built:
            with TRACING:
                if (build, *key) not in self._built:
                    self._built[build, *key] = build(self, *key, **rest)
        return self._built[build, *key]

    @property
    def programs(self) -> tuple[Program, Program, Program]:
        """Those that every run needs: the density, its audit, and NumPyro's own."""
        return self.program, self.inspection(self.plain_centring).program("audit"), self.reference

    def for_other(self, bound: BoundModel, data: Any, programs: Sequence[Program]) -> CompiledModel:
        """Return the compiled form of a model that has this one's survey, and these `programs`. It traces nothing."""
        other = object.__new__(CompiledModel)
        other.amendments, other.survey, other.recipe = (
            self.amendments,
            self.survey,
            (bound.model, data, *self.recipe[2:]),
        )
        other.density, other.program = replace(self.density, model=bound), programs[0]
        other._built = {}
        other._inspections = {False: self._inspections[False].for_other(other.density.inspect, "audit", programs[1])}
        other.reference_trace = self.reference_trace.for_other(other._reference_at, None, programs[2])
        return other

    @property
    def dim(self) -> int:
        return self.density.dim

    @property
    def plain_centring(self) -> np.ndarray:
        """The centring that recentres nothing."""
        return np.zeros((2, self.dim))

    def batch_size(self, gradient: bool) -> int:
        """`run` gives bit-identical rows however its points are cut at multiples of this."""
        return self.program.batch_size(gradient)

    def run(self, points: np.ndarray, centring: np.ndarray, gradient: bool) -> np.ndarray:
        """The log-ratio at (n, dim) points: (n,), or with its gradient after it, (n, 1 + dim)."""
        return self.program_for(centring).run(points, centring, gradient, self.batch_size(gradient))

    def run_often(self, points: np.ndarray, centring: np.ndarray, gradient: bool, most: int) -> np.ndarray:
        size = min(most, self.batch_size(False))
        return self.program_for(centring).run(points, centring, gradient, size, hot=True)

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        return [task(self) for task in tasks]

    def program_for(self, centring: np.ndarray) -> Program:
        return self._recentred_program if centring.any() else self.program

    @cached_property
    def recentrable(self) -> Density:
        """The density for centrings other than the plain one. Few runs need it, so it is traced on first use."""
        with jax_scope():
            return self.density.recentrable()

    @cached_property
    def _recentred_program(self) -> Program:
        differs = self.recentrable.offsets or self.recentrable.fields
        program = self.trace(self.recentrable.log_ratio) if differs else self.program
        program.compile_aside(False, self.batch_size(False))  # the gradient is asked for first
        return program

    def part(self, method: str, centring: np.ndarray, point: Any = None) -> Program:
        """Another of the density's methods as a program, fit for `centring`."""
        recentred = method in ("frame", "convert", "field_values") or bool(centring.any())
        return self.once(_part, method, recentred, point=point)

    def inspection(self, centring: np.ndarray) -> Traced:
        """Of `Density.inspect`, fit for `centring`."""
        if (recentred := bool(centring.any())) not in self._inspections:
            density = self.recentrable if recentred else self.density
            with explained():
                self._inspections[recentred] = Traced(density.inspect, np.zeros(self.dim + 1), self.plain_centring)
        return self._inspections[recentred]

    @cached_property
    def reference_trace(self) -> Traced:
        """Of `checked_reference`. Its point is a dict of the latents' values, and its centring is ignored."""
        with explained():
            return Traced(self._reference_at, self.blank_values(), np.zeros(0))

    def _reference_at(self, values: dict[str, Any], _: Any) -> dict[str, Any]:
        return checked_reference(self.density.model, self.survey.sites, values)

    @property
    def reference(self) -> Program:
        return self.reference_trace.whole

    def blank_values(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(site.value_shape) for name, site in self.survey.sites.items()}

    def prepare(self, gradient: bool) -> None:
        self.program.compile_aside(gradient, self.batch_size(gradient))

    @cached_property
    def differentiable(self) -> bool:
        try:
            self.program.compile(True, self.batch_size(True))
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def trace(self, function: Callable[..., Any], point: Any = None) -> Program:
        with explained():
            return Program(function, np.zeros(self.dim) if point is None else point, self.plain_centring)

    def per_coordinate(self, describe: Callable[[Any], list[Any]]) -> np.ndarray:
        """Join the lists that `describe` gives for each continuous site, leaving out masked coordinates."""
        joined = np.array([item for site in self.survey.continuous for item in describe(site)])
        return joined if self.density.free is None else joined[self.density.free]

    def too_large(self, joint_because: str) -> ModelError:
        largest = max(self.survey.continuous, key=lambda site: site.size)
        limit = f"{MAX_JOINT_DIM:,} when {joint_because}" if joint_because else f"{MAX_DIM:,}, for lack of memory"
        return ModelError(
            f"the model has {self.dim:,} latent dimensions and the limit is {limit}. "
            f"Integrate out its largest site, '{largest.name}', analytically, or make it smaller."
        )

    def probes(self) -> np.ndarray:
        return probes(self.dim)


def _part(compiled: CompiledModel, method: str, recentred: bool, point: Any) -> Program:
    return compiled.trace(getattr(compiled.recentrable if recentred else compiled.density, method), point)
