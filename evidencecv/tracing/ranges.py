"""Find where a distribution's parameters are outside their range. The density is zero there.

NumPyro checks only constant parameters. A traced one outside its range gives a density that means nothing, and may be
above one. The edge of a range counts as inside: a rate or a scale of zero is a common limit. NaN does too, so that the
likelihood stays undefined there, and is reported as such.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from evidencecv.internals import mask_of
from evidencecv.tracing.jaxprs import call_in_place_of, rewritten
from evidencecv.tracing.parameters import declines_validation

_ROUNDING = 1e-14  # by which a probability, as a difference of others, may pass 0 or 1
_SLACK = 1e-5  # the relative error allowed in a sum to one or a symmetric matrix, which may hold float32 constants
_MOST_FACTORISED = 32  # the largest matrix that is tested for definiteness. A larger one that fails gives NaN
_WRAPPERS = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
_WISHARTS = dist.Wishart, dist.WishartCholesky, dist.InverseWishart, dist.InverseWishartCholesky
_DEFINITE = constraints.positive_definite, constraints.corr_matrix


@jax.jit
def range_test(*tests: Array) -> Array:
    """Return where any of the masks holds. The call marks the test of a range in a jaxpr."""
    return reduce(jnp.logical_or, tests, jnp.zeros((), bool))


def outside_range(fn: Any) -> Array | None:
    """Return which unmasked entries of `fn` have a parameter outside its range, or None if none can have.

    The result broadcasts against the batch shape.
    """
    tests = list(_tests(fn))
    return range_test(*tests) if tests else None


def without_range_tests(closed: Any) -> Any:
    """Return a copy of a computation in which every parameter counts as within its range."""

    def rule(equation: Any) -> Any:
        if not is_range_test(equation):
            return None
        return call_in_place_of(equation, lambda *_: [jnp.zeros(equation.outvars[0].aval.shape, bool)])

    return rewritten(closed, rule)


def is_range_test(equation: Any) -> bool:
    return equation.params.get("name") == "range_test"


def _tests(fn: Any) -> Iterator[Any]:
    """Yield the tests of `fn` and of the distributions in it, but for those that constants are known to pass."""
    for outside in _own_tests(fn):
        if isinstance(outside, jax.Array) or np.any(outside):
            yield outside
    for part, joined in _parts(fn):
        for outside in _tests(part):
            outside = _any_last(jnp.broadcast_to(outside, part.batch_shape), joined) if joined else outside
            yield outside & mask_of(fn) if isinstance(fn, dist.MaskedDistribution) else outside


def _parts(fn: Any) -> Iterator[tuple[Any, int]]:
    """Yield each distribution in `fn`, with the number of its last batch axes that make up one entry of `fn`."""
    if isinstance(fn, dist.MixtureSameFamily):
        yield from [(fn.mixing_distribution, 0), (fn.component_distribution, 1)]
    elif isinstance(fn, dist.MixtureGeneral):
        yield from [(part, 0) for part in (fn.mixing_distribution, *fn.component_distributions)]
    elif isinstance(fn, dist.EulerMaruyama):
        yield fn.init_dist, 0
    for part in map(vars(fn).get, ("base_dist", "marginal_dist")):
        if isinstance(part, dist.Distribution):
            yield part, min(fn.event_dim - part.event_dim, len(part.batch_shape))


def _own_tests(fn: Any) -> Iterator[Any]:
    if isinstance(fn, _WRAPPERS) or declines_validation(fn):
        return
    ranges = fn.arg_constraints
    values = {name: _as_array(vars(fn)[name]) for name in ranges if vars(fn).get(name) is not None}
    for name, value in values.items():
        if not constraints.is_dependent(ranges[name]):
            yield from _violations(ranges[name], value)
    if {"low", "high"} <= values.keys():
        yield values["low"] > values["high"]
    if isinstance(fn, _WISHARTS):
        yield _as_array(fn.concentration) < fn.event_shape[-1] - 1


def _as_array(value: Any) -> Any:
    """Return a constant as a NumPy array, so that testing it adds nothing to the trace."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value)


def _violations(constraint: Any, value: Any) -> Iterator[Any]:
    """Yield masks of the events of `value` that lie outside the closure of `constraint`."""
    xp = value.__array_namespace__()
    if isinstance(constraint, constraints.independent):
        for outside in _violations(constraint.base_constraint, value):
            yield _any_last(outside, constraint.reinterpreted_batch_ndims)
    elif constraint is constraints.simplex:
        yield (value < -_ROUNDING).any(-1) | (abs(value.sum(-1) - 1) > _SLACK)
    elif constraint is constraints.ordered_vector:
        yield (value[..., 1:] < value[..., :-1]).any(-1)
    elif constraint is constraints.lower_cholesky:
        yield (value.diagonal(0, -2, -1) < 0).any(-1) | _any_last(abs(xp.triu(value, 1)) > 0, 2)
    elif any(constraint is each for each in _DEFINITE):
        yield from _not_definite(value, unit_diagonal=constraint is constraints.corr_matrix)
    elif not constraint.is_discrete and {"lower_bound", "upper_bound"} & vars(constraint).keys():
        slack = _ROUNDING * (constraint is constraints.unit_interval)
        if hasattr(constraint, "lower_bound"):
            yield value < constraint.lower_bound - slack
        if hasattr(constraint, "upper_bound"):
            yield value > constraint.upper_bound + slack
    elif constraint is not constraints.real:
        yield ~(constraint(value) | _any_last(xp.isnan(value), constraint.event_dim))


def _not_definite(matrix: Any, unit_diagonal: bool) -> Iterator[Any]:
    """Yield masks of the matrices that are no covariances. One that fails only by rounding is not among them."""
    xp, diagonal = matrix.__array_namespace__(), matrix.diagonal(0, -2, -1)
    roots = xp.sqrt(abs(diagonal))
    slack = _SLACK * roots[..., None] * roots[..., None, :]
    yield _any_last(abs(matrix - matrix.mT) > slack, 2)
    yield (abs(diagonal - 1) > _SLACK if unit_diagonal else diagonal < 0).any(-1)
    if (order := matrix.shape[-1]) <= _MOST_FACTORISED:
        padded = xp.where(np.eye(order, dtype=bool), matrix + order * slack + 1e-300, matrix)
        defined = xp.isfinite(matrix).all((-2, -1))
        if xp is np:
            yield defined & (np.linalg.eigvalsh(np.nan_to_num(padded))[..., 0] < 0)
        else:
            yield defined & jnp.isnan(jnp.linalg.cholesky(jax.lax.stop_gradient(padded))[..., -1, -1])


def _any_last(mask: Any, count: int) -> Any:
    return mask.any(tuple(range(-min(count, mask.ndim), 0))) if count else mask
