"""The JAX functions of a single point that a model is compiled to: its log-ratio, and all else that a run asks of it.

Each runs the model under a `Placement`, which computes the latents from base normals. `programs` batches and compiles
them. The *states* are a vector with the state of each discrete element that is summed out.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from math import log, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evidencecv.density.elimination import eliminate, log_sum, pick, uniforms
from evidencecv.evaluation.density import AS_ZERO
from evidencecv.priors.implied import Offsets, find_offsets, recentre_offsets
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.elements import as_held
from evidencecv.tracing.placement import Placement
from evidencecv.tracing.sites import Site, claim_of, notes_of, term_of
from evidencecv.tracing.survey import Survey
from evidencecv.tracing.walk import Message

_MOST_AT_ONCE = 1024  # joint discrete states that are evaluated in one batch
_MOST_NUMBERS_AT_ONCE = 2**24  # in the largest array of such a batch


@dataclass(frozen=True)
class Pointwise:
    """A model with its survey, and the choices of how to sum and recentre its latents.

    Most methods take one point's base `normals`, of shape (dim,), and a `centring` of shape (2, dim). In
    `normals_and_states`, the states follow the base normals in one vector.
    """

    model: BoundModel
    survey: Survey
    exact: bool  # draw each latent from its prior itself, with no stand-in
    free: np.ndarray | None = None  # the coordinates that no mask hides, if some are hidden
    factorised: bool = False  # sum discrete latents by variable elimination, not state by state
    not_summed: str = ""  # why some discrete latents are drawn, if any are, for the user to read
    offsets: tuple[Offsets, ...] = ()  # hierarchies that the model writes by hand, as `mean + scale * offsets`
    fields: tuple[slice, ...] = ()  # the coordinates of each Gaussian field that is recentred

    @property
    def dim(self) -> int:
        return self.survey.num_coordinates if self.free is None else len(self.free)

    @property
    def state_counts(self) -> np.ndarray:
        """The number of states of each discrete element."""
        sites = self.survey.discrete
        return np.repeat([site.states for site in sites], [site.size for site in sites]).astype(int)

    @property
    def log_num_states(self) -> float:
        return sum(site.size * log(site.states) for site in self.survey.discrete)

    def log_ratio(self, normals: Array, centring: Array) -> Array:
        """Return ln(likelihood x prior / standard normal density) at the base normals, summed over the states."""
        normals, ratio, _ = recentre_offsets(self.offsets, normals, centring)
        if self.factorised:
            total = eliminate(self.model, self._placement(normals, centring), self.survey.plate_dims)
        elif self.survey.discrete:
            total = log_sum(self._each_state(normals, centring))
        else:
            total = self._joint(normals, centring, None)
        return jnp.where(total < AS_ZERO, -jnp.inf, ratio + total)

    def in_first_state(self, normals: Array, centring: Array) -> Array:
        """Return the sum of the model's terms with every summed discrete element in its state 0."""
        return self._joint(normals, centring, self._first_state())

    def totals(self, normals: Array, centring: Array) -> dict[str, Array]:
        """Return the sum of each site's terms, with every summed discrete element in its state 0."""
        normals = recentre_offsets(self.offsets, normals, centring)[0]
        trace = self._trace(normals, centring, self._first_state())
        return {name: term_of(site).sum() for name, site in trace.items() if site["type"] == "sample"}

    def frame(self, normals: Array, centring: Array) -> Array:
        """Return (dim, 2): the prior's loc and scale for each coordinate that can be recentred, and otherwise zeros."""
        normals, _, implied = recentre_offsets(self.offsets, normals, centring)
        return implied + self._notes(normals, centring)[:, 1:3]

    def counted(self, normals_and_states: Array, centring: Array) -> Array:
        """Return whether each coordinate is free of any mask."""
        return self._notes(normals_and_states[: self.dim], centring)[:, 3] > 0

    def imputed(self, normals_and_states: Array, centring: Array) -> Array:
        """Return whether each coordinate changes both an observed value and an observed site's term."""

        def observed(normals: Array) -> Array:
            trace = self._trace(normals, centring, normals_and_states[self.dim :].astype(int))
            pairs = [(trace[name]["value"].ravel(), term_of(trace[name]).ravel()) for name in self.survey.observed]
            rows = (jnp.concatenate(parts) for parts in zip(*pairs, strict=True))
            return jnp.stack([jnp.nan_to_num(row) @ jnp.cos(jnp.arange(len(row))) for row in rows])

        return (jax.jacrev(observed)(normals_and_states[: self.dim]) != 0).all(axis=0)

    def hidden_effect(self, normals_and_states: Array, centring: Array) -> Array:
        """Return whether any term changes with the masked coordinates."""

        def terms(filler: Array) -> Array:
            trace = self._trace(
                normals_and_states[: self.dim], centring, normals_and_states[self.dim :].astype(int), filler
            )
            return jnp.concatenate([term_of(site).ravel() for site in trace.values() if site["type"] == "sample"])

        first, second = lax.map(terms, jnp.array([0.0, 0.7]))
        return ~jnp.allclose(first, second, rtol=1e-10, atol=1e-10, equal_nan=True)

    def locate(self, given: dict[str, Array], centring: Array) -> Array:
        """Return the base normals at which the latents take the `given` values."""
        normals = self._notes(jnp.zeros(self.dim), centring, given=given)[:, 0]
        return recentre_offsets(self.offsets, normals, centring, back=True)[0]

    def convert(self, plain_normals: Array, centring: Array) -> Array:
        """Return the base normals, under `centring`, of a point that is given under the plain centring."""
        normals = self._notes(plain_normals, centring, convert=True)[:, 0]
        return recentre_offsets(self.offsets, normals, centring, back=True)[0]

    def field_values(self, normals: Array, centring: Array) -> Array:
        """Return (dim,): each Gaussian field's values in the places of its coordinates, under the plain centring."""
        trace, values = self._trace(normals, centring, self._first_state()), jnp.zeros(self.dim)
        for site in self.survey.continuous:
            values = values.at[self._block(site)].set(trace[site.name]["value"].ravel()) if site.is_field else values
        for offsets in self.offsets:
            values = values.at[offsets.block].set(offsets.effects(normals, centring)) if offsets.is_field else values
        return values

    def recentrable(self) -> Pointwise:
        """Return the same density, able also to recentre Gaussian fields and hierarchies that are written by hand."""
        fields = [self._block(site) for site in self.survey.continuous if site.is_field]
        density = replace(self, fields=tuple(fields))
        offsets = density._find_offsets()
        return replace(self, offsets=offsets, fields=(*fields, *(each.block for each in offsets if each.is_field)))

    def _block(self, site: Site) -> slice:
        """Return the positions of a site's coordinates in a point."""
        start = site.offset if self.free is None else int(np.searchsorted(self.free, site.offset))
        return slice(start, start + site.size)

    def _find_offsets(self) -> tuple[Offsets, ...]:
        sites = [site for site in self.survey.continuous if site.size > 1 and not any(site.bounded)]
        sites = [site for site in sites if not (site.dependent or site.masked or site.drawn)]
        if not sites or self.survey.discrete:
            return ()

        def run(normals: Array, centring: Array) -> list[Array]:
            trace = self._trace(normals, centring)
            return [self._sum(trace), *(trace[site.name]["value"] for site in sites)]

        closed = jax.make_jaxpr(run)(np.zeros(self.dim), np.zeros((2, self.dim)))
        return find_offsets(closed, [self._block(site) for site in sites])

    def inspect(self, normals_and_level: Array, centring: Array) -> dict[str, Any]:
        """Return all that is asked of the model at a point once the search has ended.

        The input is the base normals followed by a level: a uniform number on (0, 1) that draws the discrete states
        from their posterior. A negative level picks arbitrary states instead. The entries are:

        - "values": the latent and deterministic sites.
        - "likelihood" and "prior": the two parts of the log-ratio, in the states drawn.
        - "upper": for each unbounded count, the posterior probability of the upper half of its summed states.
        - "audit": what the check against NumPyro needs. Within it, "direct" is the sum of the terms in the states
          drawn, and "clamped" is the same by variable elimination, so the two must agree.
        """
        normals, ratio, _ = recentre_offsets(self.offsets, normals_and_level[:-1], centring)
        level, states, summed, clamped = normals_and_level[-1], self._first_state(), None, None
        upper: dict[str, Array] = {}
        if self.factorised:
            states, summed, clamped, upper = self._eliminated(normals, centring, level)
        elif self.survey.discrete:
            table, each = self._all_states(), self._each_state(normals, centring)
            summed = log_sum(each)
            states = jnp.asarray(table)[pick(weights := jnp.exp(each - summed), level)]
            for site in (site for site in self.survey.discrete if site.open_ended):
                upper[site.name] = weights @ (table[:, site.offset : site.offset + site.size] >= site.states // 2).any(
                    1
                )
        trace = self._trace(normals, centring, states, key=key_of(level))
        found, direct = findings(trace, self.survey), self._sum(trace)
        found["audit"] |= {"direct": direct, "clamped": direct if clamped is None else clamped}
        found["audit"]["log_ratio"] = ratio + (direct if summed is None else summed)
        prior = sum(jnp.sum(term_of(trace[name])) for name in (*self.survey.sites, *self.survey.prior_factors))
        return found | {"upper": found["upper"] | upper, "prior": jnp.asarray(ratio + prior, float)}

    def _eliminated(
        self, normals: Array, centring: Array, level: Array
    ) -> tuple[Array, Array, Array, dict[str, Array]]:
        """Return the drawn states, ln of the sum over states, ln of its term for those states, and "upper".

        Each comes from an elimination with a `bias` added to the states' log-masses. A bias of -inf rules a state out.
        """
        sites, counts = self.survey.discrete, self.state_counts

        @jax.jit  # so that it is traced once
        def total(bias: dict[str, Array]) -> Array:
            return eliminate(self.model, self._placement(normals, centring, bias=bias), self.survey.plate_dims, level)

        def only(allowed: Array) -> Array:
            return jnp.where(allowed, 0.0, -np.inf).astype(float)

        free = {site.name: jnp.zeros((site.size, site.states)) for site in sites}
        summed, marks = jax.value_and_grad(total)(free)
        states = jnp.concatenate([marks[site.name].argmax(-1) for site in sites])
        states = jnp.where(level < 0, (uniforms(level, 0, counts.shape) * counts).astype(int), states)
        fixed = {s.name: only(states[s.offset : s.offset + s.size, None] == jnp.arange(s.states)) for s in sites}
        halves = {s.name: free[s.name] + only(jnp.arange(s.states) < s.states // 2) for s in sites if s.open_ended}
        upper = {name: -jnp.expm1(total(free | {name: half}) - summed) for name, half in halves.items()}
        return states, summed, total(fixed), upper

    def faults(self, normals: Array, centring: Array) -> dict[str, Array]:
        """Count four kinds of term for each site: at non-finite values, outside the support, NaN or +inf, and -inf."""
        counts = {}
        for name, site in self._trace(normals, centring, self._first_state()).items():
            if site["type"] == "sample":
                term, value, observed = term_of(site), site["value"], name not in self.survey.sites
                finite = jnp.all(jnp.isfinite(value), axis=tuple(range(-site["fn"].event_dim, 0)))
                failed = ~jnp.isfinite(term) & observed
                outside = jnp.reshape(notes_of(site), term.shape) if observed else False
                kinds = (
                    (failed if observed else True) & ~finite,
                    failed & outside,
                    jnp.isnan(term) | (term == jnp.inf),
                    term == -jnp.inf,
                )
                counts[name] = jnp.stack([jnp.sum(kind) for kind in kinds])
        return counts

    def _placement(
        self, normals: Array, centring: Array, states: Any = None, filler: Any = 0.0, **how: Any
    ) -> Placement:
        rows = [normals, centring[0], centring[1]]
        if self.free is not None:
            size = self.survey.num_coordinates
            rows = [
                jnp.full(size, fill).at[self.free].set(row) for row, fill in zip(rows, (filler, 0.0, 0.0), strict=True)
            ]
        how |= {"exact": self.exact, "factorised": self.factorised, "fields": bool(self.fields)}
        return Placement(self.survey.sites, (rows[0], rows[1], rows[2]), states, **how)

    def _trace(self, *where: Any, **how: Any) -> dict[str, Message]:
        return self._placement(*where, **how).run(self.model)

    def _notes(self, normals: Array, centring: Array, **how: Any) -> Array:
        """Return (dim, 4), with the columns of `Cursor.note`: base normal, loc, scale, and 1 if unmasked."""
        trace = self._trace(normals, centring, self._first_state(), **how)
        rows = [jnp.reshape(notes_of(trace[site.name]), (-1, 4)) for site in self.survey.continuous]
        table = jnp.concatenate([jnp.zeros((0, 4)), *rows])
        return table if self.free is None else table[self.free]

    def _joint(self, *where: Any) -> Array:
        return self._sum(self._trace(*where))

    def _sum(self, trace: dict[str, Message]) -> Array:
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        prior, likelihood = jnp.zeros(()), jnp.zeros(())
        for name, site in samples.items():
            if name in self.survey.sites:
                prior += jnp.sum(term_of(site))
            else:
                likelihood += jnp.sum(term_of(site))
        return jnp.where(prior == -jnp.inf, prior, prior + likelihood)

    def _first_state(self) -> Array:
        return jnp.zeros(len(self.state_counts), int)

    def _all_states(self) -> np.ndarray:
        counts = self.state_counts
        strides = np.cumprod([1, *counts[:-1]])
        return np.arange(np.prod(counts))[:, None] // strides % counts

    def _each_state(self, normals: Array, centring: Array) -> Array:
        """Return the sum of the terms for each joint state, in the order of `_all_states`."""
        states, joint = self._all_states(), lambda state: self._joint(normals, centring, state)
        at_once = min(_MOST_AT_ONCE, _MOST_NUMBERS_AT_ONCE // max(prod(self.survey.largest), 1))
        if not (at_once and self.survey.batchable):
            return lax.map(joint, states)
        return jax.vmap(joint)(states) if len(states) <= at_once else lax.map(joint, states, batch_size=at_once)


def key_of(level: Array) -> Array:
    """Return a JAX key made from the bits of a float64."""
    return jax.random.wrap_key_data(lax.bitcast_convert_type(level, np.uint32), impl="threefry2x32")


def findings(trace: dict[str, Message], survey: Survey) -> dict[str, Any]:
    """Return the entries of `Pointwise.inspect` that can be read from one trace under a `Placement`.

    A site's *claim* is the log-density that its term implies, which the audit compares with NumPyro's. A deterministic
    site that holds a dict or a tuple gives one value for each of its arrays.
    """
    latents, values = {name: trace[name]["value"] for name in survey.sites}, {}
    for name in (name for name, site in trace.items() if site["type"] == "deterministic" or name in latents):
        value = trace[name]["value"]
        if type(value) in (list, tuple) and len({getattr(leaf, "shape", ()) for leaf in value}) == 1:
            with suppress(TypeError, ValueError):
                value = jnp.asarray(value)
        for path, leaf in jax.tree.leaves_with_path(value):
            if isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind in "biufc":
                values[".".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])] = jnp.asarray(
                    leaf
                )
    claims = {name: claim_of(site) for name, site in trace.items() if site["type"] == "sample"}
    likelihood = sum((jnp.sum(term_of(trace[name])) for name in survey.observed), jnp.zeros(()))
    drawn = [site for site in survey.open_ended if site.drawn]
    upper = {site.name: 1.0 * jnp.any(notes_of(trace[site.name])[..., 0] >= 0) for site in drawn}
    audit = {"latents": latents, "claims": claims}
    return {"values": as_held(values), "likelihood": likelihood, "audit": audit, "upper": upper}
