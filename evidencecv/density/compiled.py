"""`CompiledModel`: a model with its data, and all the compiled programs that a run needs of it.

Tracing and compiling are much of the time of a small run, so each program is built on first use and then kept.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from evidencecv.density.entries import Traced
from evidencecv.density.model_setup import Amendments, probes, set_up_density
from evidencecv.density.pointwise import Pointwise
from evidencecv.density.programs import Program
from evidencecv.density.reference import checked_reference
from evidencecv.density.summation import summed_or_drawn
from evidencecv.errors import ModelError
from evidencecv.settings import jax_scope
from evidencecv.tracing.failures import explained
from evidencecv.tracing.survey import MOST_STATES
from evidencecv.tracing.walk import TRACING

P = ParamSpec("P")
T = TypeVar("T")

MAX_DIM = 1_000_000  # latent dimensions in all, for lack of memory
MAX_JOINT_DIM = 5000  # latent dimensions if none is integrated out: the maps hold dense matrices
_MOST_AMENDMENTS = 8  # times that one run may amend its model and start again
_MOST_AMENDED_COST = 2**27  # numbers computed in one evaluation, from which summing more states is refused


@dataclass(frozen=True)
class Restart:
    """What a step returns in place of its result, if the run should start again with an amended model."""

    compiled: CompiledModel


class CompiledModel:
    """A model's log-ratio on batches of base normals, with the other programs that are traced from the same model.

    With `exact`, each latent is drawn from its prior itself, as `proposal="prior"` needs. Another process rebuilds the
    object by `CompiledModel(*compiled.recipe)`.
    """

    def __init__(
        self, model: Callable[..., Any], data: Any, exact: bool = False, amendments: Amendments | None = None
    ) -> None:
        self.amendments: Amendments = amendments or Amendments()
        self.recipe = (model, data, exact, self.amendments)
        self._built: dict[tuple[Any, ...], Any] = {}  # see `once`
        self.pointwise, inspection = summed_or_drawn(partial(set_up_density, *self.recipe))
        self.survey = self.pointwise.survey
        if self.dim > (MAX_JOINT_DIM if exact else MAX_DIM):
            raise self.too_large('proposal="prior" draws them all' if exact else "")
        self._inspections = {} if inspection is None else {False: inspection}
        self.program = self.trace(self.pointwise.log_ratio)

    def amended(
        self, states: dict[str, int] | None = None, limits: dict[str, tuple[float, float]] | None = None
    ) -> CompiledModel | None:
        """Return the model with more `states` summed, or with latents held within `limits`. Both are by site name.

        Return None if that model would be too large, or if this one has been amended too often already.
        """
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

        This caches analyses that have to trace the model. They live as long as the model, and a worker builds its own.
        Keyword arguments are no part of the key, so the key must determine them.
        """
        if (build, *key) not in self._built:
            with TRACING:
                if (build, *key) not in self._built:
                    self._built[build, *key] = build(self, *key, **rest)
        return self._built[build, *key]

    @property
    def dim(self) -> int:
        return self.pointwise.dim

    @property
    def plain_centring(self) -> np.ndarray:
        """The centring that recentres nothing."""
        return np.zeros((2, self.dim))

    def program_for(self, centring: np.ndarray) -> Program:
        return self._recentred_program if centring.any() else self.program

    @cached_property
    def recentrable(self) -> Pointwise:
        """The density for centrings other than the plain one. Few runs need it, so it is traced on first use."""
        with jax_scope():
            return self.pointwise.recentrable()

    @cached_property
    def _recentred_program(self) -> Program:
        differs = self.recentrable.offsets or self.recentrable.fields
        program = self.trace(self.recentrable.log_ratio) if differs else self.program
        program.compile_aside(False, self.program.batch_size(False))  # the gradient is asked for first
        return program

    def part(self, method: str, centring: np.ndarray, point: Any = None) -> Program:
        """Return the program of the `Pointwise` method named `method`, valid under `centring`.

        `point` is an example of the method's first argument, if that is not a vector of base normals.
        """
        recentred = method in ("frame", "convert", "field_values") or bool(centring.any())
        return self.once(_part, method, recentred, point=point)

    def inspection(self, centring: np.ndarray) -> Traced:
        """Return the trace of `Pointwise.inspect` that is valid under `centring`."""
        if (recentred := bool(centring.any())) not in self._inspections:
            density = self.recentrable if recentred else self.pointwise
            with explained():
                self._inspections[recentred] = Traced(density.inspect, np.zeros(self.dim + 1), self.plain_centring)
        return self._inspections[recentred]

    @cached_property
    def reference_trace(self) -> Traced:
        """The trace of `checked_reference`. It takes a dict of the latents' values, and ignores the centring."""
        with explained():
            return Traced(self._reference_at, self.blank_values(), np.zeros(0))

    def _reference_at(self, values: dict[str, Any], _: Any) -> dict[str, Any]:
        return checked_reference(self.pointwise.model, self.survey.sites, values)

    @property
    def reference(self) -> Program:
        return self.reference_trace.whole

    def blank_values(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(site.value_shape) for name, site in self.survey.sites.items()}

    def prepare(self, gradient: bool) -> None:
        """Start compiling the log-ratio, or its gradient, in the background."""
        self.program.compile_aside(gradient, self.program.batch_size(gradient))

    @cached_property
    def differentiable(self) -> bool:
        try:
            self.program.compile(True, self.program.batch_size(True))
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def trace(self, function: Callable[..., Any], point: Any = None) -> Program:
        """Return the program of `function(point, centring)`. `point` is an example, by default of shape (dim,)."""
        with explained():
            return Program(function, np.zeros(self.dim) if point is None else point, self.plain_centring)

    def per_coordinate(self, describe: Callable[[Any], list[Any]]) -> np.ndarray:
        """Return a (dim,) array of the items that `describe` lists for each continuous site, less the masked ones."""
        joined = np.array([item for site in self.survey.continuous for item in describe(site)])
        return joined if self.pointwise.free is None else joined[self.pointwise.free]

    def too_large(self, joint_because: str) -> ModelError:
        """Return the error for too many latents. `joint_because` says why none is integrated out, if that is so."""
        largest = max(self.survey.continuous, key=lambda site: site.size)
        limit = f"{MAX_JOINT_DIM:,} when {joint_because}" if joint_because else f"{MAX_DIM:,}, for lack of memory"
        return ModelError(
            f"the model has {self.dim:,} latent dimensions and the limit is {limit}. "
            f"Integrate out its largest site, '{largest.name}', analytically, or make it smaller."
        )

    def probes(self) -> np.ndarray:
        return probes(self.dim)


def _part(compiled: CompiledModel, method: str, recentred: bool, point: Any) -> Program:
    return compiled.trace(getattr(compiled.recentrable if recentred else compiled.pointwise, method), point)
