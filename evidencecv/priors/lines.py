"""Charts of scalar priors, or *lines*: increasing maps from a base normal to a draw of the prior, or nearly so.

A chart need not follow the prior's quantiles exactly. The weight is corrected by its exact Jacobian, so a rough chart
costs variance and adds no bias.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import log, pi, sqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import erfc, gammaln, logit

Elementwise = Callable[[Array], Array]

LOG_ROOT_2PI = 0.5 * log(2 * pi)
_LAST_Z = 20.0  # the base normal beyond which the cube of the normal tail, which derivatives need, underflows
_LARGEST_LOG = 340.0  # the cap on |ln draw| of a positive prior, which keeps the draw's square finite and non-zero
_Z_SLOPE = sqrt(2 / pi)  # the slope of the normal log-CDF at zero


def _same(value: Array) -> Array:
    return value


@dataclass(frozen=True)
class Line:
    """A scalar chart, whose draw at the base normal z is `finish(loc + scale * warp(z))`.

    `log_density` is the prior's density of the output of `warp`, so it includes the Jacobians of `scale` and `finish`.
    """

    loc: Any
    scale: Any
    warp: Elementwise
    log_density: Elementwise
    exact: bool = False  # `warp` gives the prior's own quantiles, so the log-ratio is zero
    finish: Elementwise = _same
    start: Elementwise = _same  # the inverse of `finish`


def log_normal(z: Array) -> Array:
    """Return the standard normal log-density, elementwise."""
    return -0.5 * z**2 - LOG_ROOT_2PI


def normal_cdf(z: Array) -> Array:
    return 0.5 * erfc(-z * sqrt(0.5))


def _magnitude(z: Array) -> Array:
    return jnp.where(z < 0, -z, z)


def _mills(z: Any) -> Any:
    """Return Mills' ratio, the normal tail probability over the density, by its asymptotic series for large `z`."""
    small = 1 / (z * z)
    return (1 - small * (1 - small * (3 - small * (15 - 105 * small)))) / z


@jax.jit  # so that it is traced and differentiated once, and not again for every site
def _log_tails(z: Array) -> tuple[Array, Array]:
    """Return the logs of the normal probabilities below and above `z`, in far fewer operations than `log_ndtr`."""
    size = _magnitude(z)
    near = jnp.minimum(size, _LAST_Z)
    far = jnp.maximum(size, _LAST_Z)
    tail = normal_cdf(-near)
    mills = _mills(far) / _mills(_LAST_Z)
    small, large = jnp.log(tail * mills) - 0.5 * (far**2 - _LAST_Z**2), jnp.log1p(-tail)
    return jnp.where(z < 0, small, large), jnp.where(z < 0, large, small)


@jax.jit
def _log_exponential(z: Array) -> Array:
    """Return the log of the unit exponential's quantile at the base normal `z`."""
    below, above = _log_tails(z)
    return jnp.where(z < -9, below, jnp.log(jnp.where(z < -9, 1.0, -above)))


def _exp(value: Array) -> Array:
    return jnp.exp(jnp.clip(value, -_LARGEST_LOG, _LARGEST_LOG))


def _expit(value: Array) -> Array:
    return lax.logistic(jnp.clip(value, -_LARGEST_LOG, 36.0))


@jax.jit
def _stirling_error(shape: Array) -> Array:
    """Return ln Gamma(shape) less Stirling's formula. Densities written with it do not cancel at huge shapes."""
    small, large = jnp.minimum(shape, 30.0), jnp.maximum(shape, 30.0)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_2PI
    return jnp.where(shape < 30, direct, (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large)


def _normal(fn: Any) -> Line:
    return Line(fn.loc, fn.scale, _same, log_normal, exact=True)


def _weibull_line(loc: Any, scale: Any) -> Line:
    return Line(loc, scale, _log_exponential, lambda t: t - jnp.exp(t), True, _exp, jnp.log)


def _gumbel(fn: Any) -> Line:
    return Line(fn.loc, fn.scale, lambda v: -_log_exponential(-v), lambda t: -t - jnp.exp(-t), exact=True)


def _laplace(fn: Any) -> Line:
    def warp(z: Array) -> Array:
        below, above = _log_tails(z)
        return jnp.where(z < 0, below + log(2), -above - log(2))

    return Line(fn.loc, fn.scale, warp, lambda t: -jnp.abs(t) - log(2), exact=True)


def _logistic(fn: Any) -> Line:
    return Line(fn.loc, fn.scale, lambda v: jnp.subtract(*_log_tails(v)), lambda t: -t - 2 * jnp.logaddexp(0, -t), True)


def _cauchy(fn: Any) -> Line:
    def warp(z: Array) -> Array:
        tail = normal_cdf(-jnp.minimum(_magnitude(z), 25.0))
        return jnp.where(z < 0, -1.0, 1.0) / jnp.tan(pi * tail)

    return Line(fn.loc, fn.scale, warp, lambda t: -jnp.log1p(t**2) - log(pi), exact=True)


def _half_cauchy(fn: Any) -> Line:
    def warp(z: Array) -> Array:
        tail = normal_cdf(-jnp.minimum(_magnitude(z), _LAST_Z))
        return jnp.where(z < 0, 1.0, -1.0) * jnp.log(jnp.tan(0.5 * pi * tail))

    return Line(jnp.log(fn.scale), 1.0, warp, lambda t: log(2 / pi) - jnp.logaddexp(t, -t), True, _exp, jnp.log)


def _half_normal(fn: Any) -> Line:
    def warp(z: Array) -> Array:  # matches the quantile in both tails
        log_hazard = _log_exponential(z)
        return log_hazard + 0.5 * log(pi / 2) - 0.5 * jnp.log1p(0.25 * pi * jnp.exp(log_hazard))

    return Line(jnp.log(fn.scale), 1.0, warp, lambda t: log(2) + t + log_normal(jnp.exp(t)), False, _exp, jnp.log)


def _student(fn: Any) -> Line:
    df = fn.df
    stretch = 1 + 0.6 / df

    def warp(z: Array) -> Array:
        half = jnp.clip(stretch * z**2 / df, 1e-12, 600.0)
        return z * jnp.sqrt(stretch * jnp.expm1(half) / half)

    def log_density(t: Array) -> Array:
        constant = 0.5 * df * jnp.log1p(1 / df) - 0.5 + _stirling_error(0.5 * df + 0.5) - _stirling_error(0.5 * df)
        return constant - LOG_ROOT_2PI - 0.5 * (df + 1) * jnp.log1p(t**2 / df)

    return Line(fn.loc, fn.scale, warp, log_density)


def _gamma(fn: Any) -> Line:
    """Return a chart of a Gamma's logarithm: exact at shape 1, and right in the lower tail and in the normal limit."""
    shape = fn.concentration * 1.0
    large, small = jnp.maximum(shape, 1.0), jnp.minimum(shape, 1.0)
    slope = _Z_SLOPE / log(2)
    linear = lax.rsqrt(large - 1 + slope**-2) - slope / large
    scale = lax.rsqrt(shape * small)

    def warp(z: Array) -> Array:
        lower_tail = _log_tails(z)[0] * (1 / small - 1) - jnp.log(small)
        return (linear * z + _log_exponential(z) / large + lower_tail) / scale

    def log_density(t: Array) -> Array:
        constant = -0.5 * jnp.log(small) - LOG_ROOT_2PI - _stirling_error(shape)
        return constant - shape * (jnp.expm1(scale * t) - scale * t)

    return Line(jnp.log(shape / fn.rate), scale, warp, log_density, False, _exp, jnp.log)


def _beta(fn: Any) -> Line:
    """Return a chart of a Beta's logit: exact for the uniform, and right in both tails and in the normal limit."""
    a, b = fn.concentration1 * 1.0, fn.concentration0 * 1.0
    large_a, large_b = jnp.maximum(a, 1.0), jnp.maximum(b, 1.0)
    shift = 1 - pi / 4
    linear = jnp.sqrt(1 / (large_a - shift) + 1 / (large_b - shift)) - _Z_SLOPE * (1 / large_a + 1 / large_b)
    loc, scale = jnp.log(a / b), jnp.sqrt(1 / a + 1 / b)
    offset = jnp.log((large_a - 1 / 3) / (large_b - 1 / 3)) + log(2) * (1 / large_a - 1 / large_b) - loc

    def warp(z: Array) -> Array:
        below, above = _log_tails(z)
        return (offset + linear * z + below / a - above / b) / scale

    def log_blend(own: Array, other: Array, step: Array) -> Array:
        near = jnp.log1p(other / (a + b) * jnp.expm1(jnp.clip(step, -1.0, 1.0)))
        return jnp.where(
            jnp.abs(step) < 1, near, jnp.logaddexp(jnp.log(own / (a + b)), jnp.log(other / (a + b)) + step)
        )

    def log_density(t: Array) -> Array:
        constant = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b) - LOG_ROOT_2PI
        return constant - a * log_blend(a, b, -scale * t) - b * log_blend(b, a, scale * t)

    return Line(loc, scale, warp, log_density, False, _expit, logit)


_LINES: dict[Any, Callable[[Any], Line]] = {
    dist.Normal: _normal,
    dist.Exponential: lambda fn: _weibull_line(-jnp.log(fn.rate), 1.0),
    dist.Weibull: lambda fn: _weibull_line(jnp.log(fn.scale), 1 / fn.concentration),
    dist.Gumbel: _gumbel,
    dist.Laplace: _laplace,
    dist.Logistic: _logistic,
    dist.Cauchy: _cauchy,
    dist.HalfCauchy: _half_cauchy,
    dist.HalfNormal: _half_normal,
    dist.StudentT: _student,
    dist.Gamma: _gamma,
    dist.Beta: _beta,
}


def is_family(fn: Any, family: Any) -> bool:
    """Return whether `fn` is an instance of `family` whose class has not replaced `log_prob`."""
    return isinstance(fn, family) and type(fn).log_prob is family.log_prob


def known_line(fn: Any) -> Line | None:
    """Return the chart of `fn`, or None if its family has none here."""
    return next((line(fn) for family, line in _LINES.items() if is_family(fn, family)), None)


def invert(increasing: Elementwise, goal: Array, low: Any, high: Any) -> Array:
    """Return the x between `low` and `high` at which `increasing(x) = goal`, elementwise, by bisection."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (ends[0] + ends[1])
        short = increasing(middle) < goal
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    zero = jnp.zeros(jnp.shape(goal))
    return 0.5 * jnp.add(*jax.lax.fori_loop(0, 64, halve, (zero + low, zero + high)))
