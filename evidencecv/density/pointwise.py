"""The functions of one point that a model is compiled to, with its discrete latents summed out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from evidencecv.priors.implied import Offsets, find_offsets, recentre_offsets
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.placement import Message, Placement, Site, notes_of, term_of
from evidencecv.tracing.survey import Survey

_MOST_AT_ONCE = 1024  # joint discrete states


@dataclass(frozen=True)
class Density:
    """Each method takes the free `scores` (dim,) and a `centring` (2, dim) of precisions and anchors."""

    model: BoundModel
    survey: Survey
    exact: bool
    free: np.ndarray | None = None  # the coordinates that no mask hides, if some are hidden
    factorised: bool = False  # sum discrete latents by variable elimination, not state by state
    offsets: tuple[Offsets, ...] = ()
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

    def log_ratio(self, scores: Array, centring: Array) -> Array:
        """ln(likelihood x prior / standard normal density), in the space of the scores."""
        scores, ratio, _ = recentre_offsets(self.offsets, scores, centring)
        if self.factorised:
            return ratio + self._eliminate(self._placement(scores, centring))
        if self.survey.discrete:
            return ratio + logsumexp(self._each_state(scores, centring))
        return ratio + self._joint(scores, centring, None)

    def frame(self, scores: Array, centring: Array) -> Array:
        """(dim, 2): the loc and scale by which each coordinate can be recentred, or zeros."""
        scores, _, implied = recentre_offsets(self.offsets, scores, centring)
        return implied + self._notes(scores, centring)[:, 1:3]

    def counted(self, scores: Array, centring: Array) -> Array:
        """Which coordinates no mask hides."""
        return self._notes(scores, centring)[:, 3] > 0

    def locate(self, given: dict[str, Array], centring: Array) -> Array:
        """The scores at which the latents take the `given` values."""
        scores = self._notes(jnp.zeros(self.dim), centring, given=given)[:, 0]
        return recentre_offsets(self.offsets, scores, centring, back=True)[0]

    def convert(self, plain_scores: Array, centring: Array) -> Array:
        """The scores under `centring` of a point given under the plain centring."""
        scores = self._notes(plain_scores, centring, convert=True)[:, 0]
        return recentre_offsets(self.offsets, scores, centring, back=True)[0]

    def field_values(self, scores: Array, centring: Array) -> Array:
        """(dim,): each Gaussian field's values in the places of its coordinates, under the plain centring."""
        trace, values = self._trace(scores, centring, self._first_state()), jnp.zeros(self.dim)
        for site in self.survey.continuous:
            values = values.at[self._block(site)].set(trace[site.name]["value"].ravel()) if site.is_field else values
        for offsets in self.offsets:
            values = values.at[offsets.block].set(offsets.effects(scores, centring)) if offsets.is_field else values
        return values

    def recentrable(self) -> Density:
        """The same density, able to recentre fields, and the hierarchies that the model spells out by hand."""
        fields = [self._block(site) for site in self.survey.continuous if site.is_field]
        density = replace(self, fields=tuple(fields))
        offsets = density._find_offsets()
        return replace(self, offsets=offsets, fields=(*fields, *(each.block for each in offsets if each.is_field)))

    def _block(self, site: Site) -> slice:
        start = site.offset if self.free is None else int(np.searchsorted(self.free, site.offset))
        return slice(start, start + site.size)

    def _find_offsets(self) -> tuple[Offsets, ...]:
        sites = [site for site in self.survey.continuous if site.size > 1 and not any(site.bounded)]
        sites = [site for site in sites if not (site.dependent or site.masked)]
        if not sites or self.survey.discrete:
            return ()

        def run(scores: Array, centring: Array) -> list[Array]:
            trace = self._trace(scores, centring)
            return [self._sum(trace), *(trace[site.name]["value"] for site in sites)]

        closed = jax.make_jaxpr(run)(np.zeros(self.dim), np.zeros((2, self.dim)))
        return find_offsets(closed, [self._block(site) for site in sites])

    def values(self, scores_and_level: Array, centring: Array) -> dict[str, Array]:
        """Latent and deterministic sites. The last input, uniform on (0, 1), draws the discrete ones."""
        scores, level = recentre_offsets(self.offsets, scores_and_level[:-1], centring)[0], scores_and_level[-1]
        states = self._first_state()
        if self.survey.discrete and not self.factorised:
            cumulative = jnp.cumsum(jax.nn.softmax(self._each_state(scores, centring)))
            states = jnp.asarray(self._all_states())[jnp.sum(cumulative[:-1] < level)]
        trace = self._trace(scores, centring, states)
        unknown = self.survey.undrawn(self.factorised)
        wanted = [name for name, site in trace.items() if site["type"] == "deterministic" or name in self.survey.sites]
        return {name: jnp.asarray(trace[name]["value"]) for name in wanted if name not in unknown}

    def faults(self, scores: Array, centring: Array) -> dict[str, Array]:
        """For each site, how many of its terms are: at non-finite data, out of support, NaN, and -inf."""
        counts = {}
        for name, site in self._trace(scores, centring, self._first_state()).items():
            if site["type"] == "sample":
                term, value, observed = term_of(site), site["value"], name not in self.survey.sites
                finite = jnp.all(jnp.isfinite(value), axis=tuple(range(-site["fn"].event_dim, 0)))
                failed = ~jnp.isfinite(term) & observed
                outside = jnp.reshape(notes_of(site), term.shape) if observed else False
                kinds = failed & ~finite, failed & outside, jnp.isnan(term) | (term == jnp.inf), term == -jnp.inf
                counts[name] = jnp.stack([jnp.sum(kind) for kind in kinds])
        return counts

    def hidden_effect(self, scores: Array, centring: Array) -> Array:
        """The log-ratio at two values of the masked coordinates, which must not matter."""
        states = self._first_state()
        return jax.vmap(lambda filler: self._joint(scores, centring, states, filler))(jnp.array([0.0, 0.7]))

    def elimination_check(self, scores_and_states: Array, centring: Array) -> Array:
        """The log-ratio at one joint discrete state, directly and by elimination. A model that broadcasts agrees."""
        scores, states = scores_and_states[: self.dim], scores_and_states[self.dim :].astype(int)
        clamped = self._placement(scores, centring, states, clamp=True)
        return jnp.stack([self._joint(scores, centring, states), self._eliminate(clamped)])

    def _placement(
        self, scores: Array, centring: Array, states: Any = None, filler: Any = 0.0, **how: Any
    ) -> Placement:
        rows = [scores, centring[0], centring[1]]
        if self.free is not None:
            size = self.survey.num_coordinates
            rows = [
                jnp.full(size, fill).at[self.free].set(row) for row, fill in zip(rows, (filler, 0.0, 0.0), strict=True)
            ]
        how |= {"exact": self.exact, "factorised": self.factorised, "fields": bool(self.fields)}
        return Placement(self.survey.sites, (rows[0], rows[1], rows[2]), states, **how)

    def _trace(self, *where: Any, **how: Any) -> dict[str, Message]:
        return self._placement(*where, **how).run(self.model)

    def _notes(self, scores: Array, centring: Array, **how: Any) -> Array:
        """(dim, 4), with the columns of `Cursor.note`."""
        trace = self._trace(scores, centring, self._first_state(), **how)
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

    def _each_state(self, scores: Array, centring: Array) -> Array:
        states = self._all_states()
        if len(states) <= _MOST_AT_ONCE:
            return jax.vmap(lambda state: self._joint(scores, centring, state))(states)
        return jax.lax.map(lambda state: self._joint(scores, centring, state), states, batch_size=_MOST_AT_ONCE)

    def _eliminate(self, placement: Placement) -> Array:
        from numpyro.contrib.funsor import config_enumerate, enum, log_density

        def placed() -> None:
            with placement:
                self.model()

        enumerated = enum(config_enumerate(placed), first_available_dim=-self.survey.plate_dims - 1)
        return log_density(enumerated, (), {}, {})[0]
