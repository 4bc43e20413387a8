"""The states of a discrete latent: each element takes the first value of its support, or one of those after it."""

from __future__ import annotations

from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from evidencecv.priors.charts import NoChart
from evidencecv.priors.fallbacks import offered
from evidencecv.tracing.sites import Site, peeled, sum_last
from evidencecv.tracing.stable import stabilised

_DEVIATIONS = 6  # above its mean, a prior with no last state is expected to have ended


def is_discrete(fn: Any) -> bool:
    return not isinstance(fn, dist.Delta) and bool(offered(lambda: fn.support.is_discrete))


def ends(base: Any) -> tuple[Any, Any]:
    """The least and the greatest value of each element. The greatest is None if there is none."""
    support = base.support
    if isinstance(support, constraints.multinomial):
        total = support.upper_bound
        return 0, total[..., None] if np.ndim(total) else total
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(constraints.boolean)):
        return 0, 1
    if hasattr(support, "lower_bound"):
        return support.lower_bound, getattr(support, "upper_bound", None)
    if base.has_enumerate_support and not base.event_shape:
        listed = base.enumerate_support(expand=False)
        return listed.min(), listed.max()
    raise NoChart(
        f"is a discrete latent ({type(base).__name__}) whose support has no least value, so it cannot be summed out. "
        "Give it a support such as constraints.nonnegative_integer, or pass its data as `obs`."
    )


def extent(base: Any) -> Any:
    """The most states of any element or, if they have no end, a guess of how many matter."""
    first, last = ends(base)
    if last is None:
        last = offered(lambda: base.mean + _DEVIATIONS * jnp.sqrt(base.variance))
        return jnp.ones(()) if last is None else jnp.max(jnp.nan_to_num(last - first, posinf=0.0)) + 1.0
    return jnp.max(jnp.asarray(last - first)) + 1.0


def value_at(base: Any, index: Array) -> Array:
    """An index past an element's last state gives that state, so that the model never meets an impossible value."""
    first, last = ends(base)
    value = index + jnp.asarray(first).astype(int)
    return value if last is None else jnp.minimum(value, jnp.asarray(last).astype(int))


def log_mass(fn: Any, index: Array) -> Array:
    """Of the states at `index`. A masked element keeps its prior, or else every state would count in full.

    Only where the whole site is masked out do they so count, as in NumPyro's idiom for imputation.
    """
    base, mask = peeled(fn)
    (first, last), value = ends(base), value_at(base, index)
    mass = stabilised(base)[0].log_prob(value)
    if isinstance(base.support, constraints.multinomial):
        mass = jnp.where(base.support(value), mass, -jnp.inf)
    mass = jnp.zeros(mass.shape) if mask is False else mass
    if last is not None:
        mass += sum_last(jnp.where(index + first <= last, 0.0, -jnp.inf), base.event_dim)
    return sum_last(mass, fn.event_dim - base.event_dim)


def digits(joint: Array, site: Site) -> Array:
    """The index of each element of an event, from the index of the event's joint state."""
    if not site.event:
        return joint
    places = site.states ** np.arange(prod(site.event))
    return (joint[..., None] // places % site.states).reshape(joint.shape + site.event)
