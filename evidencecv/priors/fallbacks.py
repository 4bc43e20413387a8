"""Charts for priors of no known family, from what they offer: quantiles, a CDF, moments, or only a support."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import log, pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import biject_to, constraints

from evidencecv.priors.lines import Elementwise, Line, invert, is_family, known_line, log_normal, normal_cdf

# The base normal beyond which quantiles are extended linearly, as a probability nearer to one has too few digits.
_LAST_QUANTILE = 5.5
_BRIDGE = 0.03  # the share of the broad component that is added to a mixture's chart, to span its valleys


def offered(compute: Callable[[], Any]) -> Any:
    """Return the result of `compute`, which calls an optional method of a distribution, or None if NumPyro lacks it."""
    try:
        return compute()
    except (NotImplementedError, ImportError, AttributeError):
        return None


def moments(fn: Any, transform: Any) -> tuple[Array, Array]:
    """Return a rough location and scale of `fn` in the unconstrained space of `transform`, or else 0 and 1."""
    mean = offered(lambda: jnp.broadcast_to(fn.mean, fn.shape()))
    variance = offered(lambda: jnp.broadcast_to(fn.variance, fn.shape()))
    if mean is None:
        return jnp.zeros(transform.inverse_shape(fn.shape())), jnp.ones(())
    loc = transform.inv(mean)
    loc = jnp.where(jnp.isfinite(loc), loc, 0.0)
    if variance is None or loc.shape != fn.shape():
        return loc, jnp.ones(())
    scale = jnp.sqrt(variance) / jnp.abs(jax.jvp(transform, (loc,), (jnp.ones_like(loc),))[1])
    scale = scale if isinstance(transform, dist.transforms.IdentityTransform) else jnp.minimum(scale, 2.0)
    return loc, jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)


def heavy(z: Array) -> Array:
    """Return `z` warped for a prior with unknown tails: nearly unchanged near zero, and very heavy-tailed far out."""
    return z * jnp.exp(jnp.minimum(z**2 / 12, 300.0))


def general_line(fn: Any) -> Line:
    """Return a chart for any scalar prior whose support NumPyro can unconstrain.

    It follows the prior's quantiles where it can, and is otherwise a heavy-tailed warp about the prior's moments.
    """
    if is_family(fn, dist.VonMises):
        return _around_the_circle(fn)
    transform = biject_to(fn.support)
    if hasattr(fn.support, "upper_bound") and not hasattr(fn.support, "lower_bound"):  # that bijection decreases
        transform = dist.transforms.ComposeTransform([dist.transforms.AffineTransform(0.0, -1.0), transform])

    def log_density(free: Array) -> Array:
        value = transform(free)
        return fn.log_prob(value) + transform.log_abs_det_jacobian(free, value)

    quantile = _quantile_warp(fn, transform, log_density)
    if quantile is not None:
        return Line(0.0, 1.0, quantile, log_density, False, transform, transform.inv)
    loc, scale = moments(fn, transform)
    return Line(0.0, 1.0, lambda v: loc + scale * heavy(v), log_density, False, transform, transform.inv)


def _around_the_circle(fn: Any) -> Line:
    """Return a wrapped Cauchy chart for a von Mises prior. Its ends meet opposite the mode, and so split no mass."""
    width = lax.rsqrt(1 + 2.0 * fn.concentration)
    cauchy = known_line(dist.Cauchy())
    assert cauchy is not None

    def finish(tangent: Array) -> Array:
        return jnp.remainder(fn.loc + 2 * jnp.arctan(tangent) + pi, 2 * pi) - pi

    def log_density(t: Array) -> Array:
        return fn.log_prob(finish(t)) + jnp.log(2 / (1 + t**2))

    return Line(
        0.0, 1.0, lambda v: width * cauchy.warp(v), log_density, False, finish, lambda x: jnp.tan((x - fn.loc) / 2)
    )


def _quantile_warp(fn: Any, transform: Any, log_density: Elementwise) -> Elementwise | None:
    """Return the map from z to the prior's unconstrained quantile, or None if the prior has no usable quantiles."""
    half = jnp.full(fn.batch_shape, 0.5)
    if isinstance(fn, dist.MixtureSameFamily | dist.MixtureGeneral):
        if offered(lambda: fn.cdf(transform(half))) is None:
            return None
        quantile, log_density = _bridged(fn, transform, log_density)
    elif "Gamma" in type(fn).__name__ or offered(lambda: fn.icdf(half)) is None:
        return None  # the truncated Gammas' quantiles leave the support
    else:
        quantile = partial(lambda u: transform.inv(fn.icdf(u)))

    def warp(z: Array) -> Array:
        inner = jnp.clip(z, -_LAST_QUANTILE, _LAST_QUANTILE)
        free = quantile(normal_cdf(inner))
        return free + (z - inner) * jnp.exp(log_normal(inner) - log_density(free))

    return warp


def _bridged(fn: Any, transform: Any, log_density: Elementwise) -> tuple[Elementwise, Elementwise]:
    """Return the unconstrained quantile function and log-density of a mixture with one more, broad component.

    Without that component, the quantiles leap across each valley between components, where the posterior may well lie.
    """

    def cdf(free: Array) -> Array:
        return fn.cdf(transform(free))

    def solved(increasing: Elementwise, goal: Array) -> Array:
        return jnp.sinh(invert(lambda s: increasing(jnp.sinh(s)), goal, -60.0, 60.0))

    def blend(own: Elementwise, broad: Any) -> Elementwise:
        return lambda free: (1 - _BRIDGE) * own(free) + _BRIDGE * broad.cdf(free)

    def log_blend(free: Array) -> Array:
        own = jnp.nan_to_num(log_density(free), nan=-jnp.inf, neginf=-1e300)
        return jnp.logaddexp(log(1 - _BRIDGE) + own, log(_BRIDGE) + bridge.log_prob(free))

    def quantile(level: Array) -> Array:
        fixed, broad, goal = lax.stop_gradient((fn, bridge, level))
        root = lax.stop_gradient(solved(blend(lambda free: fixed.cdf(transform(free)), broad), goal))
        miss = level - blend(cdf, bridge)(root)
        miss -= lax.stop_gradient(miss)  # a midpoint step of zero length gives the root its first two derivatives
        return root + miss * jnp.exp(-log_blend(root + 0.5 * miss * jnp.exp(-log_blend(root))))

    loc, scale = moments(fn, transform)
    bridge = dist.Logistic(loc, scale, validate_args=False)
    return quantile, log_blend


def scipy_quantile(fn: Any, z: Array) -> Array | None:
    """Return the exact quantiles of `fn` at base normals `z`, for a few families that JAX lacks, or else None."""
    from scipy import special

    def call(function: Callable[..., Any], *arguments: Any) -> Array:
        shaped = [jnp.broadcast_to(argument * 1.0, z.shape) for argument in (*arguments, normal_cdf(z))]
        result = jax.ShapeDtypeStruct(z.shape, np.float64)
        return jax.pure_callback(function, result, *shaped, vmap_method="broadcast_all")

    if is_family(fn, dist.Gamma):
        return jnp.maximum(call(special.gammaincinv, fn.concentration), 1e-150) / fn.rate
    if is_family(fn, dist.Beta):
        return jnp.clip(call(special.betaincinv, fn.concentration1, fn.concentration0), 1e-150, 1 - 2e-16)
    if is_family(fn, dist.StudentT):
        return fn.loc + fn.scale * call(special.stdtrit, fn.df)
    if is_family(fn, dist.HalfNormal):
        return -fn.scale * jax.scipy.special.ndtri(0.5 * normal_cdf(-z))
    return None


def is_bounded(fn: Any) -> bool:
    """Return whether a scalar prior has an edge, where a posterior may pile up."""
    return fn.support is not constraints.real
