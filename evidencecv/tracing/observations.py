"""Compute the term of an observed site: its log-likelihood, as NumPyro's `log_prob` defines it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from evidencecv.errors import ModelError
from evidencecv.internals import passes_validation
from evidencecv.priors.fallbacks import offered
from evidencecv.priors.lines import is_family
from evidencecv.tracing.containers import as_array, holds_numbers
from evidencecv.tracing.sites import peeled, sum_last
from evidencecv.tracing.stable import stabilised
from evidencecv.tracing.walk import Message
from evidencecv.tracing.widths import widened

_REAL_PARTS = "Model the real and imaginary parts as two real sites, or use the modulus."


def observed_value(msg: Message) -> Array:
    """Return the site's observations as a 64-bit JAX array. A NumPy array cannot be compared with a latent bound."""
    value = msg["value"]
    if not isinstance(value, jax.Array):
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        value = jnp.asarray(value) if traced else widened(as_array(value))
        if not holds_numbers(value):
            raise ModelError(f"site '{msg['name']}' observes {value.dtype} values. Convert them to numbers.")
    value = widened(jnp.asarray(value) if value.ndim or isinstance(value, jax.Array) else jnp.asarray(value[None])[0])
    return _onto_the_edges(value, msg["fn"])


def _onto_the_edges(value: Array, fn: Any) -> Array:
    """Return the observations with each constant edge of their support in place of its rounding to float32.

    Data that were clipped at an edge in float32 may lie just beyond it once they are widened.
    """
    support = offered(lambda: peeled(fn)[0].support) if value.dtype == float else None
    for name in ("lower_bound", "upper_bound"):
        edge = getattr(support, name, None)
        if isinstance(edge, float | np.ndarray):
            with np.errstate(over="ignore"):
                rounded = np.asarray(edge, np.float32).astype(float)
            if np.size(edge) == 1 and rounded not in (edge, 0, np.inf, -np.inf):
                value = jnp.where(value == rounded.item(), np.asarray(edge).item(), value)
    return value


def is_gaussian(fn: Any) -> bool:
    """Return whether the log-density of `fn` is quadratic in the value, or in the value's logarithm."""
    families = dist.Normal, dist.LogNormal, dist.MultivariateNormal, dist.GaussianRandomWalk
    return any(is_family(peeled(fn)[0], family) for family in families)


def likelihood(name: str, fn: Any, value: Array, claims: bool) -> tuple[Array, Array, Array | None]:
    """Return the site's term, a mask of its entries outside the support, and its claim if `claims` is set (else None).

    All three have the shape of `log_prob`. The mask serves to explain a likelihood of zero. The claim (see `Term`) is
    the term itself, or NaN at arguments so extreme that NumPyro's arithmetic cannot check it.
    """
    stable, extreme = stabilised(fn)
    if jnp.iscomplexobj(value) and type(peeled(fn)[0]).__module__.startswith("numpyro."):
        raise ModelError(f"site '{name}' observes complex numbers. {_REAL_PARTS}")
    term = stable.log_prob(value)
    if jnp.iscomplexobj(term):
        raise ModelError(f"site '{name}' has a complex log-density, from complex data or parameters. {_REAL_PARTS}")
    outside = jnp.broadcast_to(_outside(fn, value), term.shape)
    return term, outside, jnp.where(extreme(), jnp.nan, term) if claims else None


def _outside(fn: Any, value: Array) -> Array:
    """Return which unmasked events of `value` lie outside the support, or a scalar False if that cannot be tested."""
    base, mask = peeled(fn)
    inside = (
        None if isinstance(base, dist.Unit) or base.support is None else offered(lambda: passes_validation(base, value))
    )
    if inside is None:
        return jnp.zeros((), bool)
    outside = ~jnp.asarray(inside) & (True if mask is None else mask)
    joined = fn.event_dim - base.event_dim
    return sum_last(jnp.broadcast_to(outside, jnp.broadcast_shapes(outside.shape, fn.event_shape[:joined])), joined) > 0
