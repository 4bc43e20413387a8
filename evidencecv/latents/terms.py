"""The log posterior as a vector of terms, in coordinates that keep each term local.

Most coordinates are the usual normal scores. The score of a step in a chain moves all later steps, so a site that
depends on itself is given by its values instead.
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

MANY = 8  # latents in a site, from which they are worth integrating out
MOST_OUTER = 64  # coordinates that are left to the search

Arrays = Sequence[Any]  # one for each continuous site


class Terms:
    """Traced once, on first use. What is compiled from it never runs the model again, so any thread may do that.

    The coordinates of each of the `walks` are the running sums of its scores, along an axis of its value.
    """

    def __init__(self, compiled: CompiledModel, walks: dict[str, int] | None = None) -> None:
        self.walks = walks or {}
        self.compiled, self.density = compiled, replace(compiled.density, factorised=False)
        self.sites = [site for site in compiled.survey.continuous if site.size]
        kept = np.arange(compiled.survey.num_coordinates) if self.density.free is None else self.density.free
        self.blocks = {
            site.name: slice(*np.searchsorted(kept, [site.offset, site.offset + site.size])) for site in self.sites
        }
        self._free = {site.name: kept[self.blocks[site.name]] - site.offset for site in self.sites}
        self.by_value: set[str] = set()
        self.discrete, self.state_counts = compiled.survey.discrete, self.density.state_counts

    @cached_property
    def closed(self) -> Any:
        zeros = [np.zeros(self.size(name)) for name in self.blocks]
        states = np.zeros(len(self.state_counts))
        with jax_scope():
            return traced(self._by_site, zeros, [np.stack([each, each]) for each in zeros], states)[0]

    @cached_property
    def count(self) -> int:
        """The number of terms."""
        with jax_scope():
            zeros = [np.zeros(self.size(name)) for name in self.blocks]
            centrings, states = [np.stack([each, each]) for each in zeros], np.zeros(len(self.state_counts))
            return int(jax.eval_shape(self.vector, zeros, centrings, states).size)

    def size(self, name: str) -> int:
        return len(self._free[name])

    def vector(self, coordinates: Arrays, centrings: Arrays, states: Any) -> Array:
        """Its sum is ln(prior x likelihood), as a density of the coordinates."""
        return summands(self.closed, *coordinates, *centrings, states)

    def inspect(self, coordinates: Arrays, centrings: Arrays, states: Any, level: Array) -> dict[str, Any]:
        """As `Density.inspect`. This runs the model."""
        trace = self._trace(coordinates := self._steps(coordinates), centrings, states, key_of(level))
        found = findings(trace, self.compiled.survey)
        found["audit"]["direct"] = sum(map(jnp.sum, self._listed(trace, coordinates)))
        sites = [site for site in self.compiled.survey.discrete if site.open_ended]
        upper = {s.name: jnp.any(states[s.offset : s.offset + s.size] >= s.states // 2) * 1.0 for s in sites}
        return found | {"upper": found["upper"] | upper}

    def _by_site(self, coordinates: Arrays, centrings: Arrays, states: Array) -> list[Array]:
        return self._listed(self._trace(steps := self._steps(coordinates), centrings, states), steps)

    def _steps(self, coordinates: Arrays) -> Arrays:
        return [
            jnp.diff(own.reshape(site.value_shape), axis=self.walks[site.name], prepend=0.0).ravel()
            if site.name in self.walks
            else own
            for site, own in zip(self.sites, coordinates, strict=True)
        ]

    def _listed(self, trace: dict[str, Message], coordinates: Arrays) -> list[Array]:
        normals = [own for name, own in zip(self.blocks, coordinates, strict=True) if name not in self.by_value]
        return [*(term_of(site) for site in trace.values() if site["type"] == "sample"), *map(log_normal, normals)]

    def _trace(self, coordinates: Arrays, centrings: Arrays, states: Any, key: Any = None) -> dict[str, Message]:
        return self.placement(coordinates, centrings, states, key).run(self.density.model)

    def placement(self, coordinates: Arrays, centrings: Arrays, states: Any, key: Any = None, kind: Any = None) -> Any:
        """A `BySite`, or one of another `kind`, that places the latents at these coordinates."""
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
    """The discrete latents are summed out within the terms, by elimination, so a split sees none of them."""

    def __init__(self, compiled: CompiledModel) -> None:
        super().__init__(compiled)
        self.density, self.discrete, self.state_counts = compiled.density, [], np.zeros(0, int)

    def inspect(self, coordinates: Arrays, centrings: Arrays, states: Any, level: Array) -> dict[str, Any]:
        normals = jnp.concatenate(coordinates)
        found = self.density.inspect(jnp.append(normals, level), jnp.hstack(centrings))
        audit = found["audit"]  # any gap that the elimination leaves in the drawn states still shows
        audit["direct"] += audit.pop("log_ratio") + log_normal(normals).sum() - audit["clamped"]
        return found

    def _by_site(self, coordinates: Arrays, centrings: Arrays, states: Array) -> list[Array]:
        placement = self.placement(coordinates, centrings, None)
        return [
            eliminate(self.density.model, placement, self.compiled.survey.plate_dims),
            *map(log_normal, coordinates),
        ]


def walks_of(terms: Terms) -> dict[str, int]:
    """Return the sites whose running sums the model takes, as a whole or after a first value, each with the axis."""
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
    """Each site has arrays of its own, so that a batch over one site shares the work that depends only on others.

    With no `states`, the discrete sites are left for elimination.
    """

    most_recentred = MOST_OUTER  # latents in a site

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
    """A step of a scan, or a vector whose prior links its own elements, if it may take any real value."""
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
