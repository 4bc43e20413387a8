"""From a model and its data to compiled programs, with every refusal that needs no search."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from math import log
from typing import Any, Protocol

import jax
import numpy as np
from numpyro.handlers import seed
from numpyro.infer.util import log_density

from evidencecv.density.pointwise import Density
from evidencecv.density.programs import Program, forget_narrow_copies
from evidencecv.errors import ModelError
from evidencecv.tracing.data import bind
from evidencecv.tracing.survey import survey

MAX_DIM, MAX_JOINT_DIM = 1_000_000, 5000  # latents in all, and with none of them integrated out
_FEW_STATES, _MOST_STATES = 256, 2**16  # joint discrete states that are always, and at most, visited one by one
_NUM_PROBES = 8


class Evaluator(Protocol):
    def run_often(self, points: np.ndarray, centring: np.ndarray, gradient: bool, most: int) -> np.ndarray:
        """As `CompiledModel.run`, for very many calls of at `most` so many points."""


class Task(Protocol):
    """A run of evaluations that depend on each other, such as Markov chains, to be done wherever the model is."""

    def key(self) -> bytes:
        """Equal only for tasks that give the same output."""

    def __call__(self, model: Any, /) -> np.ndarray:
        """A vector of floats, from a `CompiledModel` or an `Evaluator` that stands in for one."""


class CompiledModel:
    """A model's log-ratio on batches of normal scores. `CompiledModel(*compiled.recipe)` rebuilds it elsewhere."""

    workers, local = 1, True  # as a `Runner`

    def __init__(self, model: Callable[..., Any], data: Any, exact: bool = False) -> None:
        self.recipe = (model, data, exact)
        self._parts: dict[tuple[str, bool], Program] = {}
        self.derived: dict[str, Any] = {}  # what later steps build from the model, once in each process
        with jax.enable_x64(True):
            bound = bind(model, data)
            with _explained():
                try:
                    self.survey = survey(bound, exact)
                except TypeError:  # a stale 32-bit copy of an array can meet a 64-bit one
                    forget_narrow_copies()
                    self.survey = survey(bound, exact)
        self.density = Density(bound, self.survey, exact)
        self._drop_masked()
        if self.dim > (MAX_JOINT_DIM if exact else MAX_DIM):
            raise self.too_large('proposal="prior" draws them all' if exact else "")
        self._choose_summation()
        self.program = self.trace(self.density.log_ratio)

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
        with jax.enable_x64(True):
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
        if (method, recentred) not in self._parts:
            density = self.recentrable if recentred else self.density
            self._parts[method, recentred] = self.trace(getattr(density, method), point)
        return self._parts[method, recentred]

    def fingerprint(self) -> str:
        """Changes with the model's computation or any number in it. Python callbacks are opaque to it."""
        sites = self.survey.sites

        def log_joint(values: dict[str, Any], _: Any) -> Any:  # free of charts, which may change between releases
            values = {
                name: v.astype(int) if sites[name].states or sites[name].idle else v for name, v in values.items()
            }
            return log_density(seed(self.density.model, 0), (), {}, values)[0]

        try:
            return self.trace(
                log_joint, {name: np.zeros(site.value_shape) for name, site in sites.items()}
            ).fingerprint()
        except ModelError:  # NumPyro alone cannot trace NumPy data under a latent bound
            return self.program.fingerprint()

    def prepare_gradient(self) -> None:
        self.program.compile_aside(True, self.batch_size(True))

    @cached_property
    def differentiable(self) -> bool:
        try:
            self.program.compile(True, self.batch_size(True))
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def trace(self, function: Callable[..., Any], point: Any = None) -> Program:
        with _explained():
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
        return np.random.default_rng(0).standard_normal((_NUM_PROBES, self.dim))

    def _drop_masked(self) -> None:
        """A masked latent entry has a flat prior: it is harmless only if nothing depends on it."""
        masked = [site.name for site in self.survey.continuous if site.masked]
        if not masked:
            return
        counted = self.trace(self.density.counted).run(self.probes()[:2], self.plain_centring, size=2)
        if not counted.all():
            self.density = replace(self.density, free=np.flatnonzero(counted.any(axis=0)))
            first, second = self.trace(self.density.hidden_effect).run(self.probes(), self.plain_centring).T
            if not np.allclose(first, second, rtol=1e-10, equal_nan=True) or (counted[0] != counted[1]).any():
                raise ModelError(
                    f"masked entries of {', '.join(map(repr, masked))} have no prior, yet the likelihood depends on "
                    "them, so the evidence is undefined. Mask only observed sites, or use `obs_mask=`."
                )

    def _choose_summation(self) -> None:
        counts, log_states = self.density.state_counts, self.density.log_num_states
        if log_states <= log(_FEW_STATES) or (len(counts) == 1 and log_states <= log(_MOST_STATES)):
            return
        obstacle = self._obstacle_to_elimination()
        if obstacle and log_states > log(_MOST_STATES):
            names = ", ".join(repr(site.name) for site in self.survey.discrete)
            raise ModelError(
                f"the discrete latents {names} have too many joint states to visit one by one, and NumPyro cannot "
                f"enumerate them: {obstacle}. Declare every independent dimension with numpyro.plate, use scan for "
                "Markov chains, and index with numpyro.ops.indexing.Vindex."
            )
        self.density = replace(self.density, factorised=not obstacle)

    def _obstacle_to_elimination(self) -> str:
        """Enumeration is silently wrong on a model that does not broadcast, so test it on random states."""
        counts = self.density.state_counts
        points = np.hstack([self.probes(), np.random.default_rng(1).integers(counts, size=(_NUM_PROBES, len(counts)))])
        try:
            check = self.trace(replace(self.density, factorised=True).elimination_check, points[0])
            direct, eliminated = check.run(points, self.plain_centring, size=1).T
        except Exception as error:
            return str(error.__cause__ or error).strip().split("\n")[0].rstrip(".")[:200] or type(error).__name__
        possible = direct > -1e12
        agree = np.allclose(direct[possible], eliminated[possible], rtol=1e-9, atol=1e-6)
        return "" if agree else "the model gives another density when their values carry extra dimensions"


@contextmanager
def _explained() -> Iterator[None]:
    """Turn JAX's tracing errors into advice."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            f"`model` cannot be compiled by JAX: {str(error).splitlines()[0]}\n"
            "Use jax.numpy on latent values, jnp.asarray(array)[index] to index by them, jnp.where in place of `if`, "
            "and jax.pure_callback for code outside JAX."
        ) from error
