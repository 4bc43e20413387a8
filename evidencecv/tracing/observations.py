"""The term of an observed site. NumPyro's `log_prob` defines it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from evidencecv.errors import ModelError
from evidencecv.priors.fallbacks import offered
from evidencecv.tracing.data import widened
from evidencecv.tracing.sites import peeled, sum_last
from evidencecv.tracing.stable import stabilised
from evidencecv.tracing.walk import Message


def observed_value(msg: Message) -> Array:
    """As a JAX array, which a latent bound of the support can be compared with."""
    value = msg["value"]
    if not isinstance(value, jax.Array):
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        value = jnp.asarray(value) if traced else np.asarray(value)
        if value.dtype.kind not in "biufc":
            raise ModelError(f"site '{msg['name']}' observes {value.dtype} values. Convert them to numbers.")
    return widened(jnp.asarray(value) if value.ndim or isinstance(value, jax.Array) else jnp.asarray(value[None])[0])


def likelihood(fn: Any, value: Array, claims: bool) -> tuple[Array, Array, Array | None]:
    """The term; which of its entries lie outside the support; and, on request, its claim.

    With validation off, NumPyro's density outside the support is finite and means nothing. It is zero here too.
    """
    stable, extreme = stabilised(fn)
    term = stable.log_prob(value)
    outside = jnp.broadcast_to(_outside(fn, value), term.shape)
    claim = jnp.where(extreme(), jnp.nan, term) if claims else None
    return term if peeled(fn)[0]._validate_args else jnp.where(outside, -jnp.inf, term), outside, claim


def _outside(fn: Any, value: Array) -> Array:
    """By NumPyro's own validation, which knows of censoring."""
    base, mask = peeled(fn)
    inside = (
        None if isinstance(base, dist.Unit) or base.support is None else offered(lambda: base._validate_sample(value))
    )
    if inside is None:
        return jnp.zeros((), bool)
    outside = ~jnp.asarray(inside) & (True if mask is None else mask)
    joined = fn.event_dim - base.event_dim
    return sum_last(jnp.broadcast_to(outside, jnp.broadcast_shapes(outside.shape, fn.event_shape[:joined])), joined) > 0
