"""A first pass over a model: its sites, their sizes, and which depends on which. Nothing is compiled."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend.core import Literal

from evidencecv.errors import ModelError
from evidencecv.priors.charts import Cursor, is_field
from evidencecv.tracing.placement import Message, Placement, Site, term_of, unmasked


@dataclass(frozen=True)
class Survey:
    """The structure of a model."""

    sites: dict[str, Site]
    num_coordinates: int
    plate_dims: int  # the most batch dimensions of any site
    notes: tuple[str, ...]  # what the reader of a result should know
    observed: dict[str, str]  # a digest of each observed site's data; empty if the model computes any of it
    sources: dict[str, frozenset[str]]  # the latents that each deterministic site is computed from

    @property
    def continuous(self) -> list[Site]:
        return [site for site in self.sites.values() if not site.states and not site.idle]

    @property
    def discrete(self) -> list[Site]:
        return [site for site in self.sites.values() if site.states]

    def undrawn(self, factorised: bool) -> set[str]:
        """The sites that have no posterior draws: discrete latents that are never visited, and what follows them."""
        latents = {name for name, site in self.sites.items() if site.idle or (site.states and factorised)}
        return latents | {name for name, sources in self.sources.items() if sources & latents}


class _Surveyor(Placement):
    def __init__(self, seed: Array) -> None:
        super().__init__({}, (seed, seed, seed))
        self.seed = seed
        self.priors: dict[str, list[Any]] = {}
        self.scaled: list[str] = []
        self.data: dict[str, Any] = {}

    def observe(self, msg: Message) -> tuple[Array, Array, Any]:
        base, mask = unmasked(msg["fn"])
        if not isinstance(base, dist.Unit):
            self.data[msg["name"]] = (msg["value"], mask)
        return super().observe(msg)

    def latent(self, msg: Message, fn: Any) -> None:
        name, (base, mask) = msg["name"], unmasked(fn)
        site = self.sites.setdefault(name, Site(name, tuple(fn.batch_shape), self.steps, self.depth > 0))
        if not site.nested:
            self.priors[name] = [leaf for leaf in jax.tree.leaves(fn) if isinstance(leaf, jax.core.Tracer)]
        if msg["scale"] is not None:
            self.scaled.append(name)
        if not _is_discrete(base):
            cursor = Cursor(lambda _, count: (jnp.broadcast_to(self.seed, (count,)),) * 3, exact=self.exact)
            self._continuous(msg, fn, site, cursor)
            site.bounded, site.masked = cursor.bounded, cursor.any_masked
            site.is_field = is_field(fn) and not site.nested
            msg["value"] = msg["value"] + 0 * self.seed  # a variable of its own, for the search of dependencies
            return
        if mask is False:
            raise ModelError(f"site '{name}' is masked out, so it has no prior. Remove the mask.")
        site.states = _count_states(base)
        self._settle(msg, jnp.broadcast_to(self.seed, fn.shape()).astype(int), jnp.zeros(fn.batch_shape), None)


def survey(model: Callable[[], Any], exact: bool) -> Survey:
    """Trace `model` abstractly. Raises ModelError for what has no evidence."""
    seen: dict[str, Any] = {}

    def run(seed: Array) -> tuple[Any, ...]:
        surveyor = seen["surveyor"] = _Surveyor(seed)
        surveyor.exact = exact
        trace = surveyor.run(model)
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        terms = [term_of(site) for site in samples.values()]
        seen["params"] = [name for name, site in trace.items() if site["type"] == "param"]
        seen["plate_dims"] = max([jnp.ndim(term) for term in terms], default=0)
        seen["samples"] = len(samples)
        values = {name: samples[name]["value"] for name in surveyor.sites}
        derived = {name: jnp.asarray(site["value"]) for name, site in trace.items() if site["type"] == "deterministic"}
        return values, surveyor.priors, terms, derived

    closed, shapes = jax.make_jaxpr(run, return_shape=True)(np.zeros(()))
    surveyor = seen["surveyor"]
    values, priors, terms, derived = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
    sources = _sources(closed.jaxpr, values)
    used = frozenset().union(*(sources(var) for var in terms + jax.tree.leaves(priors)))
    offsets = {True: 0, False: 0}
    discrete = {name for name, site in surveyor.sites.items() if site.states}
    for name, site in surveyor.sites.items():
        parents = sources(values[name], own=False) if site.nested else set().union(*map(sources, priors[name]))
        site.dependent, site.follows_states = site.nested or bool(parents), bool(parents & discrete)
        site.is_field &= site.dependent and not site.follows_states
        if site.states and name.endswith("_unobserved") and name not in used:
            site.states, site.idle = 0, True
        if site.states < 0:
            raise ModelError(
                f"site '{name}' is a discrete latent whose states cannot be listed, so they cannot be summed out. "
                "Give it a finite support, such as dist.Categorical or dist.DiscreteUniform, or pass its data as `obs`."
            )
        site.value_shape = tuple(values[name].aval.shape)
        site.offset = offsets[bool(site.states)]
        offsets[bool(site.states)] += site.size
    notes = _notes(seen["params"], surveyor.scaled, seen["samples"] > len(surveyor.sites))
    origins = {name: sources(var) for name, var in derived.items()}
    return Survey(surveyor.sites, offsets[False], seen["plate_dims"], notes, _digests(surveyor), origins)


def _is_discrete(fn: Any) -> bool:
    if isinstance(fn, dist.Delta):
        return False
    try:
        return bool(fn.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def _count_states(fn: Any) -> int:
    """The number of states of each element, or -1 if they cannot be listed."""
    try:
        return -1 if fn.event_shape or not fn.has_enumerate_support else len(fn.enumerate_support(expand=False))
    except (NotImplementedError, ValueError, jax.errors.JAXTypeError):
        return -1


def _sources(jaxpr: Any, values: dict[str, Any]) -> Callable[..., frozenset[str]]:
    """A lookup from a variable to the nearest latent sites that it is computed from."""
    found: dict[Any, frozenset[str]] = {}
    sites: dict[Any, frozenset[str]] = {}
    for name, var in values.items():
        if not isinstance(var, Literal):
            sites[var] = frozenset([name])

    def sources(var: Any, own: bool = True) -> frozenset[str]:
        return frozenset() if isinstance(var, Literal) else (own and sites.get(var)) or found.get(var, frozenset())

    for equation in jaxpr.eqns:
        reaching = frozenset().union(*map(sources, equation.invars), *(sites.get(var, ()) for var in equation.outvars))
        found.update(dict.fromkeys(equation.outvars, reaching))
    return sources


def _notes(params: list[str], scaled: list[str], has_data: bool) -> tuple[str, ...]:
    notes = []
    if params := [name for name in params if not name.endswith("_centered")]:  # LocScaleReparam's change nothing
        notes.append(
            f"The numpyro.param sites {', '.join(map(repr, params))} were held at their values, not integrated over. "
            "Give them priors with numpyro.sample to count them in the evidence."
        )
    if scaled:
        notes.append(
            f"The priors of {', '.join(map(repr, dict.fromkeys(scaled)))} are raised to a power by handlers.scale, "
            "and no longer integrate to one. Scale only the observed sites if that is not meant."
        )
    if not has_data:
        notes.append("The model observes nothing, so its evidence is 1. Pass `data` if that is not meant.")
    return tuple(notes)


def _digests(surveyor: _Surveyor) -> dict[str, str]:
    """Blind to shape, order and type, so that two models of the same observations agree."""
    digests = {}
    for name, (value, mask) in surveyor.data.items():
        if isinstance(value, jax.core.Tracer) or isinstance(mask, jax.core.Tracer):
            continue
        numbers = np.asarray(value, float)
        if mask is not None and np.ndim(mask) and np.shape(mask) == numbers.shape:
            numbers = numbers[np.asarray(mask)]
        digests[name] = hashlib.sha256(np.sort(numbers.astype(np.float32) + 0, axis=None).tobytes()).hexdigest()[:16]
    return digests if len(digests) == len(surveyor.data) else {}
