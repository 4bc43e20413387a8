"""NumPyro's log-densities, rewritten so that they keep their digits at extreme arguments.

A heavy-tailed prior on a shape parameter reaches huge values, at which differences of log-gamma functions are rounding
noise. The mass of a truncated normal underflows when its interval lies far in a tail.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from math import log, pi
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, xlog1py
from numpyro.distributions.util import validate_sample

from evidencecv.internals import WRAPPED_PARTS
from evidencecv.priors.lines import is_family

_STIRLING = 1000.0  # from this argument x on, the first omitted term of the series, 1 / (360 x^3), is below 3e-12
# NumPyro's own arithmetic is trusted to check these forms up to these limits.
_LARGEST_SHAPE = 1e7  # of a shape parameter
_FURTHEST_BOUND = 5.0  # standard deviations from a truncated normal's `loc` to its interval


def _log_rising(start: Any, count: Any) -> Array:
    """Return ln Gamma(start + count) - ln Gamma(start), from Stirling's series if `start` is large."""
    small, large = jnp.minimum(start, _STIRLING) * 1.0, jnp.maximum(start, _STIRLING) * 1.0
    series = (large - 0.5) * jnp.log1p(count / large) + count * (jnp.log(large + count) - 1)
    series += (1 / (large + count) - 1 / large) / 12
    return jnp.where(start < _STIRLING, gammaln(small + count) - gammaln(small), series)


def _log_factorial(count: Any) -> Array:
    return gammaln(count + 1.0)


def _student(fn: Any, value: Array) -> Array:
    constant = _log_rising(0.5 * fn.df, 0.5) - 0.5 * (jnp.log(fn.df) + log(pi)) - jnp.log(fn.scale)
    return constant - 0.5 * (fn.df + 1) * jnp.log1p(((value - fn.loc) / fn.scale) ** 2 / fn.df)


def _multivariate_student(fn: Any, value: Array) -> Array:
    size, normal = fn.event_shape[0], dist.MultivariateNormal(fn.loc, scale_tril=fn.scale_tril, validate_args=False)
    peak = normal.log_prob(jnp.broadcast_to(normal.loc, normal.shape()))
    constant = peak + _log_rising(0.5 * fn.df, 0.5 * size) - 0.5 * size * jnp.log(0.5 * fn.df)
    return constant - 0.5 * (fn.df + size) * jnp.log1p(2 * (peak - normal.log_prob(value)) / fn.df)


def _gamma_poisson(fn: Any, value: Array) -> Array:
    ways = _log_rising(fn.concentration, value) - _log_factorial(value)
    return ways - fn.concentration * jnp.log1p(1 / fn.rate) - xlog1py(value * 1.0, fn.rate)


def _negative_binomial(fn: Any, value: Array) -> Array:
    ways = _log_rising(fn.total_count, value) - _log_factorial(value)
    return ways - fn.total_count * jax.nn.softplus(fn.logits) - value * jax.nn.softplus(-fn.logits)


def _beta_ratio(fn: Any, first: Any, second: Any) -> Array:
    """Return ln B(a + first, b + second) - ln B(a, b), for the concentrations a and b of `fn`."""
    a, b = fn.concentration1, fn.concentration0
    return _log_rising(a, first) + _log_rising(b, second) - _log_rising(a + b, first + second)


def _beta_binomial(fn: Any, value: Array) -> Array:
    rest = fn.total_count - value
    return _log_factorial(fn.total_count) - _log_factorial(value) - _log_factorial(rest) + _beta_ratio(fn, value, rest)


def _beta_negative_binomial(fn: Any, value: Array) -> Array:
    return _log_rising(fn.n, value) - _log_factorial(value) + _beta_ratio(fn, value, fn.n)


def _dirichlet_multinomial(fn: Any, value: Array) -> Array:
    total = value.sum(-1)
    each = _log_rising(fn.concentration, value) - _log_factorial(value)
    return each.sum(-1) + _log_factorial(total) - _log_rising(fn.concentration.sum(-1), total)


def _standard(fn: Any, bound: Any) -> Array:
    return (bound - fn.base_dist.loc) / fn.base_dist.scale


def _above(fn: Any, value: Array) -> Array:
    return fn.base_dist.log_prob(value) - log_ndtr(-_standard(fn, fn.low))


def _below(fn: Any, value: Array) -> Array:
    return fn.base_dist.log_prob(value) - log_ndtr(_standard(fn, fn.high))


def _between(fn: Any, value: Array) -> Array:
    """Return the log-density of a doubly truncated normal, with the interval mirrored into the accurate lower tail."""
    low, high = _standard(fn, fn.low), _standard(fn, fn.high)
    inner, outer = log_ndtr(jnp.minimum(high, -low)), log_ndtr(jnp.minimum(low, -high))
    return fn.base_dist.log_prob(value) - inner - jnp.log(-jnp.expm1(outer - inner))


def _huge(*names: str) -> Callable[[Any], Any]:
    return lambda fn: sum(jnp.sum(getattr(fn, name) > _LARGEST_SHAPE) for name in names)


def _far(fn: Any) -> Any:
    low, high = getattr(fn, "low", -jnp.inf), getattr(fn, "high", jnp.inf)
    return jnp.sum(jnp.maximum(_standard(fn, low), -_standard(fn, high)) > _FURTHEST_BOUND)


# For each family: its stable log-density, and a function that counts the parameters beyond those limits.
_FORMS: dict[Any, tuple[Callable[[Any, Array], Array], Callable[[Any], Any]]] = {
    dist.StudentT: (_student, _huge("df")),
    dist.MultivariateStudentT: (_multivariate_student, _huge("df")),
    dist.GammaPoisson: (_gamma_poisson, _huge("concentration")),
    dist.NegativeBinomialLogits: (_negative_binomial, _huge("total_count")),
    dist.BetaBinomial: (_beta_binomial, _huge("concentration1", "concentration0")),
    dist.BetaNegativeBinomial: (_beta_negative_binomial, _huge("concentration1", "concentration0", "n")),
    dist.DirichletMultinomial: (_dirichlet_multinomial, _huge("concentration")),
    dist.LeftTruncatedDistribution: (_above, _far),
    dist.RightTruncatedDistribution: (_below, _far),
    dist.TwoSidedTruncatedDistribution: (_between, _far),
}


def stabilised(fn: Any) -> tuple[Any, Callable[[], Any]]:
    """Return `fn` with the stable forms as the `log_prob` of any family in it, and a test for extreme arguments.

    The test returns whether some parameter lies where NumPyro's own `log_prob` cannot be trusted to check the forms.
    """
    found: list[Callable[[], Any]] = []

    def rebuilt(part: Any) -> Any:
        if isinstance(part, list | tuple):
            return type(part)(map(rebuilt, part))
        before, own = len(found), getattr(part, "__dict__", {})
        changes = {name: rebuilt(own[name]) for name in WRAPPED_PARTS if name in own}
        for family, (form, extreme) in _FORMS.items():
            if is_family(part, family) and (extreme is not _far or is_family(part.base_dist, dist.Normal)):
                changes["log_prob"] = _bound(form, part)
                found.append(lambda extreme=extreme: extreme(part))  # type: ignore[misc]
        if len(found) > before:
            part = copy.copy(part)
            part.__dict__.update(changes)
        return part

    return rebuilt(fn), lambda: sum(count() for count in found) > 0


def _bound(form: Callable[[Any, Array], Array], fn: Any) -> Callable[..., Array]:
    return lambda value, intermediates=None: validate_sample(form)(fn, value)
