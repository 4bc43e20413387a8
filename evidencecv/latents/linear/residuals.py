"""The log posterior as minus half a sum of squared residuals, plus a remainder.

A *residual* is a Gaussian site's value, standardised by its location and scale. The *remainder* is everything else: the
Gaussian sites' normalising constants, and the terms of the other sites.
"""

from __future__ import annotations

from math import log, pi
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from evidencecv.density.programs import traced
from evidencecv.latents.limits import Obstacle
from evidencecv.latents.terms import Arrays, BySite, Terms, goes_by_value
from evidencecv.priors.charts import Cursor
from evidencecv.priors.lines import is_family
from evidencecv.tracing.observations import is_gaussian, observed_value
from evidencecv.tracing.ranges import outside_range
from evidencecv.tracing.sites import Site, notes_of, peeled, scaled, sum_last, term_of
from evidencecv.tracing.walk import Message


def trace_residuals(terms: Terms) -> Any:
    """Return a jaxpr from each site's coordinates to the remainder, followed by arrays of residuals.

    The standard normal density of the base normals is in neither.
    """

    def run(coordinates: Arrays) -> list[Array]:
        centrings = [np.zeros((2, len(own))) for own in coordinates]
        placement = terms.placement(coordinates, centrings, np.zeros(0), kind=_Residuals)
        trace = placement.run(terms.pointwise.model)
        gaussian = [trace[name] for name in placement.gaussian]
        if any(peeled(site["fn"])[1] is not None or site["scale"] is not None for site in gaussian):
            raise Obstacle("a scan is masked or scaled from outside")
        remainder = sum(jnp.sum(term_of(site)) for site in trace.values() if site["type"] == "sample")
        return [jnp.asarray(remainder, float), *map(notes_of, gaussian)]

    return traced(run, [np.zeros(terms.size(name)) for name in terms.blocks])[0]


class _Residuals(BySite):
    """A placement in which a Gaussian site's term is its normalising constant, and its notes are its residuals."""

    most_recentred = 0

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.gaussian: dict[str, None] = {}  # the names of those sites, as an ordered set

    def _enter(self, msg: Message, prefix: str) -> None:
        if "history" not in msg["kwargs"]:
            raise Obstacle("the model has a cond")
        super()._enter(msg, prefix)

    def observe(self, msg: Message) -> None:
        if not is_gaussian(msg["fn"]):
            return super().observe(msg)
        self._standardise(msg, msg["fn"], observed_value(msg))

    def _continuous(self, msg: Message, fn: Any, site: Site, cursor: Cursor) -> None:
        if not (goes_by_value(site, fn) and is_gaussian(fn)) or is_family(peeled(fn)[0], dist.LogNormal):
            return super()._continuous(msg, fn, site, cursor)
        self.by_value.add(site.name)
        self._standardise(msg, fn, cursor.take(fn.shape())[0])

    def _standardise(self, msg: Message, fn: Any, value: Array) -> None:
        (base, mask), shape = peeled(fn), jnp.broadcast_shapes(value.shape, fn.shape())
        residual, constant = _standardised(base, value.astype(float))
        if (outside := outside_range(base)) is not None:  # before it is spread over the rows, so that it is tested once
            constant = jnp.where(outside.reshape(outside.shape + (1,) * base.event_dim), -jnp.inf, constant)
        residual, constant = jnp.broadcast_to(residual, shape), jnp.broadcast_to(constant - log(2 * pi) / 2, shape)
        if mask is not None:
            mask = jnp.reshape(mask, jnp.shape(mask) + (1,) * base.event_dim)
            residual, constant = jnp.where(mask, residual, 0.0), jnp.where(mask, constant, 0.0)
        if msg["scale"] is not None:
            residual *= jnp.reshape(jnp.sqrt(msg["scale"]), jnp.shape(msg["scale"]) + (1,) * fn.event_dim)
        self.gaussian[msg["name"]] = None
        self._settle(msg, value, scaled(sum_last(constant, fn.event_dim), msg), residual, ranged=False)


def _standardised(fn: Any, value: Array) -> tuple[Array, Array]:
    """Return the standard normal residuals, and each one's share of the log Jacobian from `value` to them."""
    if is_family(fn, dist.Normal):
        return (value - fn.loc) / fn.scale, -jnp.log(fn.scale)
    if is_family(fn, dist.LogNormal):
        logs = jnp.log(jnp.where(value <= 0, 1.0, value))  # the value may be the data less a latent shift
        return (logs - fn.loc) / fn.scale, jnp.where(value <= 0, -jnp.inf, -logs) - jnp.log(fn.scale)
    if is_family(fn, dist.GaussianRandomWalk):
        scale = jnp.expand_dims(fn.scale, -1)
        return jnp.diff(value, prepend=0.0) / scale, -jnp.log(scale)
    factor = jnp.asarray(fn.scale_tril, float)
    inverse = solve_triangular(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape), lower=True)
    return jnp.einsum("...ij,...j->...i", inverse, value - fn.loc), -jnp.log(jnp.diagonal(factor, 0, -2, -1))
