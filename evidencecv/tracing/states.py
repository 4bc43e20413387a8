"""Number the states of a discrete latent, so that it can be summed out or drawn.

State i of an element is the least value of its support plus i. `base` is a distribution as `peeled` returns it.
"""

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

_DEVIATIONS = 6  # standard deviations above its mean, within which a prior with no last state is guessed to end


def is_discrete(fn: Any) -> bool:
    return not isinstance(fn, dist.Delta) and bool(offered(lambda: fn.support.is_discrete))


def ends(base: Any) -> tuple[Any, Any]:
    """Return the least and the greatest value of each element. The greatest is None if the support has no end."""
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
    """Return the largest number of states of any element or, if the support has no end, a guess at how many matter."""
    first, last = ends(base)
    if last is None:
        last = offered(lambda: base.mean + _DEVIATIONS * jnp.sqrt(base.variance))
        return jnp.ones(()) if last is None else jnp.max(jnp.nan_to_num(last - first, posinf=0.0)) + 1.0
    return jnp.max(jnp.asarray(last - first)) + 1.0


def value_at(base: Any, index: Array) -> Array:
    """Return the values of the states at `index`, capped at the last so that the model meets no impossible one."""
    first, last = ends(base)
    value = index + jnp.asarray(first).astype(int)
    return value if last is None else jnp.minimum(value, jnp.asarray(last).astype(int))


def log_mass(fn: Any, index: Array) -> Array:
    """Return the prior log-mass of the states at `index`, summed over each event. It is -inf past the last state.

    A masked element keeps its prior, so that its states sum to one. Only under the constant mask False does every state
    have a mass of one, as NumPyro's idiom for imputation needs.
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
    """Return the state of each element of an event, as the digits of `joint` in base `site.states`.

    The result has the shape of `joint` followed by `site.event`.
    """
    if not site.event:
        return joint
    places = site.states ** np.arange(prod(site.event))
    return (joint[..., None] // places % site.states).reshape(joint.shape + site.event)
