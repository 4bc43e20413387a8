"""The log posterior as a vector of *terms*, in coordinates that let each term depend on few latents.

Which latents share a term is the structure that an inner integral exploits. Most coordinates are the usual base
normals. But the base normal of a step in a chain moves all later steps, so a site that depends on itself goes *by
value*: its coordinates are its values, or their logarithms if it is lognormal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.elimination import eliminate
from evidencecv.density.pointwise import findings, key_of
from evidencecv.density.programs import traced
from evidencecv.interpreter import dependents
from evidencecv.latents.summands import summands
from evidencecv.priors.charts import Cursor
from evidencecv.priors.lines import is_family, log_normal
from evidencecv.priors.recipes import known_recipe
from evidencecv.settings import jax_scope
from evidencecv.tracing.jaxprs import all_equations
from evidencecv.tracing.placement import Placement
from evidencecv.tracing.sites import Site, is_real, scaled, term_of
from evidencecv.tracing.stable import stabilised
from evidencecv.tracing.walk import Message

MANY = 8  # the fewest latents that are worth integrating out
MOST_OUTER = 64  # the most coordinates that may be left to the search

Arrays = Sequence[Any]  # one for each continuous site


class Terms:
    """The terms of one model, as a function of each continuous site's coordinates and of the discrete states.

    The model is traced once, on first use. Programs that are compiled from that trace never run the model again, so any
    thread may compile them.

    Attributes:
        walks: The sites that the model adds up with `cumsum`, each with the axis of the sum. Their coordinates are the
            running sums of their base normals, so that a step is linked only to its neighbours.
        blocks: The slice of the model's coordinates that belongs to each continuous site.
        by_value: The sites that go by value. Tracing fills it in.
        state_counts: The number of states of each discrete latent.
    """

    def __init__(self, compiled: CompiledModel, walks: dict[str, int] | None = None) -> None:
        self.walks = walks or {}
        self.compiled, self.pointwise = compiled, replace(compiled.pointwise, factorised=False)
        self.sites = [site for site in compiled.survey.continuous if site.size]
        kept = np.arange(compiled.survey.num_coordinates) if self.pointwise.free is None else self.pointwise.free
        self.blocks = {
            site.name: slice(*np.searchsorted(kept, [site.offset, site.offset + site.size])) for site in self.sites
        }
        self._free = {site.name: kept[self.blocks[site.name]] - site.offset for site in self.sites}
        self.by_value: set[str] = set()
        self.discrete, self.state_counts = compiled.survey.discrete, self.pointwise.state_counts

    @cached_property
    def closed(self) -> Any:
        """Return the jaxpr from the coordinates, centrings and states to each site's log-density."""
        zeros = [np.zeros(self.size(name)) for name in self.blocks]
        states = np.zeros(len(self.state_counts))
        with jax_scope():
            return traced(self._by_site, zeros, [np.stack([each, each]) for each in zeros], states)[0]

    @cached_property
    def count(self) -> int:
        """Return the number of terms."""
        with jax_scope():
            zeros = [np.zeros(self.size(name)) for name in self.blocks]
            centrings, states = [np.stack([each, each]) for each in zeros], np.zeros(len(self.state_counts))
            return int(jax.eval_shape(self.vector, zeros, centrings, states).size)

    def size(self, name: str) -> int:
        return len(self._free[name])

    def vector(self, coordinates: Arrays, centrings: Arrays, states: Any) -> Array:
        """Return the terms, whose sum is ln(prior x likelihood) as a density of the coordinates.

        Args:
            coordinates: A (size,) array for each continuous site.
            centrings: A (2, size) array for each continuous site, which is zero where it is not recentred.
            states: The state of each discrete latent.
        """
        return summands(self.closed, *coordinates, *centrings, states)

    def inspect(self, coordinates: Arrays, centrings: Arrays, states: Any, level: Array) -> dict[str, Any]:
        """Return the entries of `Pointwise.inspect` at these coordinates and states. This runs the model."""
        trace = self._trace(coordinates := self._steps(coordinates), centrings, states, key_of(level))
        found = findings(trace, self.compiled.survey)
        found["audit"]["direct"] = sum(map(jnp.sum, self._listed(trace, coordinates)))
        sites = [site for site in self.compiled.survey.discrete if site.open_ended]
        upper = {s.name: jnp.any(states[s.offset : s.offset + s.size] >= s.states // 2) * 1.0 for s in sites}
        return found | {"upper": found["upper"] | upper}

    def _by_site(self, coordinates: Arrays, centrings: Arrays, states: Array) -> list[Array]:
        return self._listed(self._trace(steps := self._steps(coordinates), centrings, states), steps)

    def _steps(self, coordinates: Arrays) -> Arrays:
        """Return the coordinates with each walk's running sums turned back into base normals."""
        return [
            jnp.diff(own.reshape(site.value_shape), axis=self.walks[site.name], prepend=0.0).ravel()
            if site.name in self.walks
            else own
            for site, own in zip(self.sites, coordinates, strict=True)
        ]

    def _listed(self, trace: dict[str, Message], coordinates: Arrays) -> list[Array]:
        """Return each site's term, followed by the standard normal log-densities of the base normals."""
        normals = [own for name, own in zip(self.blocks, coordinates, strict=True) if name not in self.by_value]
        return [*(term_of(site) for site in trace.values() if site["type"] == "sample"), *map(log_normal, normals)]

    def _trace(self, coordinates: Arrays, centrings: Arrays, states: Any, key: Any = None) -> dict[str, Message]:
        return self.placement(coordinates, centrings, states, key).run(self.pointwise.model)

    def placement(self, coordinates: Arrays, centrings: Arrays, states: Any, key: Any = None, kind: Any = None) -> Any:
        """Return the handler that places the latents at these coordinates: a `BySite`, or its subclass `kind`."""
        rows = {}
        for site, own, centring in zip(self.sites, coordinates, centrings, strict=True):
            rows[site.name] = [own, centring[0], centring[1]]
            if self.size(site.name) < site.size:
                rows[site.name] = [jnp.zeros(site.size).at[self._free[site.name]].set(row) for row in rows[site.name]]
        return (kind or BySite)(
            self.compiled.survey.sites,
            rows,
            None if states is None else jnp.asarray(states).astype(int),
            self.by_value,
            key,
        )


class SummedTerms(Terms):
    """Terms within which the discrete latents are summed out by enumeration, so that a split sees none of them.

    They serve units with too many joint states to give each state its own climb and grid.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        super().__init__(compiled)
        self.pointwise, self.discrete, self.state_counts = compiled.pointwise, [], np.zeros(0, int)

    def inspect(self, coordinates: Arrays, centrings: Arrays, states: Any, level: Array) -> dict[str, Any]:
        normals = jnp.concatenate(coordinates)
        found = self.pointwise.inspect(jnp.append(normals, level), jnp.hstack(centrings))
        audit = found["audit"]  # any gap that the elimination leaves in the drawn states still shows
        audit["direct"] += audit.pop("log_ratio") + log_normal(normals).sum() - audit["clamped"]
        return found

    def _by_site(self, coordinates: Arrays, centrings: Arrays, states: Array) -> list[Array]:
        placement = self.placement(coordinates, centrings, None)
        return [
            eliminate(self.pointwise.model, placement, self.compiled.survey.plate_dims),
            *map(log_normal, coordinates),
        ]


def walks_of(terms: Terms) -> dict[str, int]:
    """Return the sites whose running sums the model takes, each with the axis of the sum.

    The sum may be of the site alone, or of the site after one initial value.
    """
    jaxpr, walks = terms.closed.jaxpr, {}
    sites = [site for site in terms.sites if MANY <= prod(site.value_shape) == terms.size(site.name)]
    for site in (site for site in sites if site.name not in terms.by_value):
        reached = dependents(jaxpr, [jaxpr.invars[terms.sites.index(site)]])
        equations = jaxpr.replace(eqns=[each for each in jaxpr.eqns if not reached.isdisjoint(each.outvars)])
        for equation in (each for each, _ in all_equations(equations) if each.primitive.name == "cumsum"):
            shape, axis = equation.outvars[0].aval.shape, equation.params["axis"]
            if site.value_shape in (shape, tuple(size - (index == axis) for index, size in enumerate(shape))):
                walks[site.name] = axis
    return walks


def terms_of(compiled: CompiledModel) -> Terms:
    return compiled.once(Terms)


class BySite(Placement):
    """A placement that reads each site's coordinates from arrays of its own, and not from one long vector.

    A batch over one site then shares the work that depends only on the others. `rows` holds each site's coordinates and
    the two rows of its centring. If `states` is None, the discrete sites are left for enumeration.
    """

    most_recentred = MOST_OUTER  # a site with more latents is never recentred

    def __init__(
        self, sites: dict[str, Site], rows: dict[str, list[Any]], states: Any, by_value: set[str], key: Any
    ) -> None:
        super().__init__(sites, (states, states, states), states, key=key, factorised=states is None)
        self.rows, self.by_value = rows, by_value

    def _reader(self, site: Site) -> Callable[[int, int], Any]:
        rows = self.rows.get(site.name, [jnp.zeros(0)] * 3)
        return lambda start, count: [self._slice(row, site, start - site.offset, count) for row in rows]

    def _continuous(self, msg: Message, fn: Any, site: Site, cursor: Cursor) -> None:
        if self.factorised or not goes_by_value(site, fn):
            cursor.recentre &= site.size <= self.most_recentred
            return super()._continuous(msg, fn, site, cursor)
        self.by_value.add(site.name)
        free = cursor.take(fn.shape())[0]
        logarithmic = is_family(_base(fn), dist.LogNormal)
        value = jnp.exp(free) if logarithmic else free
        term = scaled(stabilised(fn)[0].log_prob(value), msg)
        claim = jnp.where(stabilised(fn)[1](), jnp.nan, term) if self.claims else None
        self._settle(msg, value, term + free.reshape(*term.shape, -1).sum(-1) if logarithmic else term, None, claim)


def goes_by_value(site: Site, fn: Any) -> bool:
    """Return whether a site's coordinates are its values, and not base normals.

    That is so for a step of a long scan, and for a vector whose prior links its own elements and has no chart that
    whitens them. The site must be lognormal, or able to take any real value.
    """
    base = _base(fn)
    if site.size < MANY or site.masked or site.size != site.steps * prod(fn.shape()):
        return False
    if type(base) is dist.TransformedDistribution or not (is_real(base) or is_family(base, dist.LogNormal)):
        return False  # a transformed prior may report a wider support than it has
    whitened = is_family(base, dist.MultivariateNormal) or known_recipe(base) is not None
    return site.steps >= MANY or (bool(base.event_shape) and not whitened)


def _base(fn: Any) -> Any:
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn
