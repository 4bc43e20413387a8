"""Rewrite priors as functions of simpler, independent ones, so that the charts of those parts serve for the whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import transforms
from numpyro.distributions.util import matrix_to_tril_vec, vec_to_tril_matrix

from evidencecv.priors.lines import is_family


@dataclass(frozen=True)
class Recipe:
    """A prior as a function of independent `parts`: `build`, applied to a draw of each, gives a draw of the prior.

    `split` is the inverse of `build`, or None if there is none. Each part has the prior's batch shape, or one that
    broadcasts to it.
    """

    parts: tuple[Any, ...]
    build: Callable[..., Array]
    split: Callable[[Array], tuple[Array, ...]] | None


def _through(part: Any, transform: Any) -> Recipe:
    return Recipe((part,), transform, lambda value: (transform.inv(value),))


def _dirichlet(fn: Any) -> Recipe:
    """Return the stick-breaking construction, with each Beta kept as a logit so that tiny shares keep their digits."""
    later = jnp.cumsum(fn.concentration[..., :0:-1], axis=-1)[..., ::-1]

    def build(logits: Array) -> Array:
        zero = jnp.zeros((*logits.shape[:-1], 1))
        left = jnp.concatenate([zero, -jnp.cumsum(jnp.logaddexp(0, logits), axis=-1)], axis=-1)
        return jnp.exp(jnp.maximum(left + jnp.concatenate([-jnp.logaddexp(0, -logits), zero], axis=-1), -340.0))

    def split(value: Array) -> tuple[Array]:
        return (jnp.log(value[..., :-1] / jnp.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]),)

    return Recipe((LogitBeta(fn.concentration[..., :-1], later).to_event(1),), build, split)


def _lkj_cholesky(fn: Any) -> Recipe:
    """Return the C-vine construction, whose partial correlations are independent Betas (Lewandowski et al. 2009)."""
    column = np.tril_indices(fn.dimension, -1)[1]
    shape = jnp.expand_dims(fn.concentration, -1) + 0.5 * (fn.dimension - 2 - column)
    halved = transforms.ComposeTransform([transforms.AffineTransform(0.0, 0.5), transforms.CorrCholeskyTransform()])
    return _through(LogitBeta(shape, shape).to_event(1), halved)


def _wishart_cholesky(fn: Any) -> Recipe:
    """Return Bartlett's decomposition: chi-squares for the squared diagonal, and standard normals below it."""
    size = fn.event_shape[-1]
    squares = dist.Gamma(0.5 * (jnp.expand_dims(fn.concentration, -1) - np.arange(size)), 0.5).to_event(1)

    def build(diagonal: Array, below: Array) -> Array:
        return fn.scale_tril @ (jnp.sqrt(diagonal)[..., None] * np.eye(size) + vec_to_tril_matrix(below, diagonal=-1))

    def split(value: Array) -> tuple[Array, Array]:
        factor = solve_triangular(jnp.broadcast_to(fn.scale_tril, value.shape), value, lower=True)
        return jnp.diagonal(factor, axis1=-2, axis2=-1) ** 2, matrix_to_tril_vec(factor, diagonal=-1)

    return Recipe((squares, dist.Normal().expand([size * (size - 1) // 2]).to_event(1)), build, split)


def _matrix_normal(fn: Any) -> Recipe:
    rows, columns = fn.scale_tril_row, jnp.swapaxes(fn.scale_tril_column, -1, -2)
    return Recipe(
        (dist.Normal().expand(fn.event_shape).to_event(2),),
        lambda noise: fn.loc + rows @ noise @ columns,
        lambda value: (jnp.linalg.inv(rows) @ (value - fn.loc) @ jnp.linalg.inv(columns),),
    )


def _multivariate_student(fn: Any) -> Recipe:
    """Return the recipe in which each coordinate, given the earlier ones, is a t with one more degree of freedom."""
    df = jnp.expand_dims(fn.df, -1)
    degrees = df + np.arange(fn.event_shape[-1])
    shift = transforms.LowerCholeskyAffine

    def build(steps: Array) -> Array:
        growth = jnp.log1p(steps**2 / degrees)
        white = steps * jnp.sqrt(df / degrees) * jnp.exp(0.5 * (jnp.cumsum(growth, axis=-1) - growth))
        return fn.loc + jnp.einsum("...ij,...j->...i", fn.scale_tril, white)

    def split(value: Array) -> tuple[Array]:
        white = jnp.vectorize(lambda m, s, x: shift(m, s).inv(x), signature="(n),(n,n),(n)->(n)")(
            fn.loc, fn.scale_tril, value
        )
        return (white * jnp.sqrt(degrees / (df + jnp.cumsum(white**2, axis=-1) - white**2)),)

    return Recipe((dist.StudentT(degrees).to_event(1),), build, split)


def _kumaraswamy(fn: Any) -> Recipe:
    a, b = fn.concentration1, fn.concentration0
    return Recipe(
        (dist.Exponential(b),),
        lambda wait: jnp.clip((-jnp.expm1(-wait)) ** (1 / a), 1e-150, 1 - 2e-16),
        lambda value: (-jnp.log1p(-(value**a)),),
    )


def _projected_normal(fn: Any) -> Recipe:
    part = dist.Normal(fn.concentration, 1.0).to_event(1)
    return Recipe((part,), lambda vector: vector / jnp.linalg.norm(vector, axis=-1, keepdims=True), None)


def _as_multivariate_normal(loc: Array, **matrix: Array) -> Recipe:
    return _through(dist.MultivariateNormal(loc, **matrix), transforms.IdentityTransform())


def _hurdle(fn: Any) -> Recipe:
    def build(level: Array, value: Array) -> Array:
        return jnp.where(level < fn.gate, 0.0, value)

    return Recipe((dist.Uniform(), fn.base_dist), build, None)


def _components(fn: Any) -> list[Any]:
    if isinstance(fn, dist.MixtureGeneral):
        return list(fn.component_distributions)
    return [fn.component_distribution] if isinstance(fn, dist.MixtureSameFamily) else []


def has_atoms(fn: Any) -> bool:
    """Return whether a continuous prior puts mass on single points, which its density alone would lose."""
    parts = [*_components(fn), *filter(None, [getattr(fn, "base_dist", None)])]
    return isinstance(fn, dist.Delta | dist.HurdleProbs) or any(map(has_atoms, parts))


def _chosen_component(fn: Any) -> Recipe:
    """Return the recipe for a mixture with atoms, which draws from every component and lets a uniform pick one."""
    same = isinstance(fn, dist.MixtureSameFamily)
    parts = [fn.component_distribution.to_event(1)] if same else _components(fn)

    def build(level: Array, *values: Array) -> Array:
        axis = -1 - fn.event_dim
        chosen = jnp.sum(jnp.cumsum(fn.mixing_distribution.probs, -1)[..., :-1] < level[..., None], -1)
        stacked = values[0] if same else jnp.stack(values, axis)
        return jnp.take_along_axis(stacked, chosen.reshape(chosen.shape + (1,) * -axis), axis).squeeze(axis)

    return Recipe((dist.Uniform(), *parts), build, None)


class LogitBeta(dist.Beta):
    """Marks a Beta whose draws are wanted as logits."""


_RECIPES: dict[Any, Callable[[Any], Recipe]] = {
    dist.TransformedDistribution: lambda fn: _through(fn.base_dist, transforms.ComposeTransform(fn.transforms)),
    dist.Dirichlet: _dirichlet,
    dist.LKJCholesky: _lkj_cholesky,
    dist.WishartCholesky: _wishart_cholesky,
    dist.MatrixNormal: _matrix_normal,
    dist.MultivariateStudentT: _multivariate_student,
    dist.Kumaraswamy: _kumaraswamy,
    dist.ProjectedNormal: _projected_normal,
    dist.LowRankMultivariateNormal: lambda fn: _as_multivariate_normal(fn.loc, scale_tril=fn.scale_tril),
    dist.HurdleProbs: _hurdle,
    dist.CAR: lambda fn: _as_multivariate_normal(fn.mean, precision_matrix=fn.precision_matrix),
}


def is_gaussian_process(fn: Any) -> bool:
    return type(fn).__module__ == "tinygp.numpyro_support"


def known_recipe(fn: Any) -> Recipe | None:
    """Return the recipe for `fn`, or None if its family has none."""
    if _components(fn) and has_atoms(fn):
        return _chosen_component(fn)
    if is_gaussian_process(fn):
        return _as_multivariate_normal(fn.loc, covariance_matrix=fn.covariance_matrix)
    return next((recipe(fn) for family, recipe in _RECIPES.items() if is_family(fn, family)), None)
