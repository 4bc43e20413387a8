"""The one table from PyMC's distributions to NumPyro's, `FAMILIES`, and the distributions that NumPyro lacks.

A key is the class name of a random variable's PyTensor operation, less any "RV". Its function takes that operation's
parameters, which are often not those that the user wrote. A parameter that is itself a distribution comes converted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial, log
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, SigmoidTransform
from numpyro.distributions.util import validate_sample
from scipy import stats
from scipy.integrate import cumulative_simpson
from scipy.sparse import csgraph

from evidencecv.tracing.sites import peeled

Shape = tuple[int, ...]
# The grid on which `ordered` integrates normals.
_REACH = 9.0  # standard deviations on each side of an element's mean, beyond which lies a mass of about 1e-19
_NODES = 2001  # for each element, within that range


class NoConversion(Exception):
    """A variable cannot be converted. The message completes the sentence "variable 'name' ..."."""


@dataclass(frozen=True)
class Composite:
    """A variable that is sampled as several sites, in a form whose structure the search can use."""

    parts: Callable[[Shape], dict[str, Any]]  # from a batch shape to the parts' distributions, by suffix of site name
    join: Callable[..., tuple[Array, Any]]  # from the parts' values to the variable's value and the log-Jacobian


class Trials(dist.Distribution):
    """The number of trials up to and including the first success: PyMC's geometric. NumPyro's counts the failures."""

    arg_constraints: ClassVar = {"probs": constraints.unit_interval}
    support = constraints.positive_integer

    def __init__(self, probs: Any) -> None:
        self.probs = probs
        super().__init__(jnp.shape(probs))

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        return 1 + dist.Geometric(self.probs).sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        return dist.Geometric(self.probs).log_prob(value - 1)


class Ordered(dist.Distribution):
    """Independent elements, conditioned to rise along the last axis. `log_mass` is the log-probability that they do."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("base", "log_mass")
    support: Any = constraints.ordered_vector

    def __init__(self, base: Any, log_mass: Any) -> None:
        self.base, self.log_mass = base, log_mass
        super().__init__(base.batch_shape[:-1], base.batch_shape[-1:])

    @property
    def mean(self) -> Array:
        """Return a rising vector near the mean, not the mean itself. The prior's chart is centred on it."""
        base, places = self.base, stats.norm.ppf((np.arange(self.event_shape[0]) + 0.5) / self.event_shape[0])
        return jnp.sort(base.mean + jnp.sqrt(base.variance) * places / self.event_shape[0])

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        return self.base.log_prob(value).sum(-1) - self.log_mass


class PositiveOrdered(Ordered):
    support = constraints.positive_ordered_vector


def ordered(fn: Any, parameters: list[Any]) -> Ordered:
    """Return the prior `fn` under PyMC's `ordered` transform, normalised. `parameters` are the arguments of `fn`.

    PyMC leaves out the probability that n independent elements rise. If they are identically distributed, it is 1 / n!.
    For normals with constant parameters and densities f_k, it is G_n(inf), where G_0 = 1 and G_k(x) is the integral of
    f_k G_(k-1) up to x. Simpson's rule computes that on a grid.
    """
    base, count = peeled(fn)[0], fn.shape()[-1]
    if fn.event_shape or base.support not in (constraints.real, constraints.positive, constraints.nonnegative):
        raise NoConversion("is ordered, which is converted only for independent real or positive elements.")
    kind = Ordered if base.support is constraints.real else PositiveOrdered
    if all(map(_is_alike, parameters)):
        return kind(fn, -log(factorial(count)))
    if not (type(base) is dist.Normal and len(fn.shape()) == 1 and all(map(_is_known, parameters))):
        raise NoConversion(
            "is ordered, and PyMC does not normalise such a prior. Give all its elements the same prior, or make it "
            "one Normal vector with constant parameters."
        )
    means, scales = (np.broadcast_to(own, count) for own in parameters)
    grid = np.sort(np.linspace(means - _REACH * scales, means + _REACH * scales, _NODES), axis=None)
    grid, below = grid[np.r_[True, np.diff(grid) > 1e-9 * scales.min()]], 1.0
    for mean, scale in zip(means, scales, strict=True):
        below = cumulative_simpson(below * stats.norm.pdf(grid, mean, scale), x=grid, initial=0)
    return kind(fn, np.log(np.asarray(below)[-1]))


def lowered(fn: Any, shift: Array) -> Any:
    """Return the distribution of x - `shift`, where x has the distribution `fn`."""
    if isinstance(fn, dist.ImproperUniform) and fn.support is constraints.real:
        return fn
    if type(fn) is dist.Normal:  # it stays one, so that it can be integrated out
        return dist.Normal(fn.loc - shift, fn.scale)
    return dist.TransformedDistribution(fn, AffineTransform(-shift, 1.0))


def _is_known(value: Any) -> bool:
    """Return whether a parameter is a constant. One that depends on latents is a JAX array."""
    return isinstance(value, np.ndarray)


def _is_alike(parameter: Any) -> bool:
    """Return whether a parameter is known to be the same all along its last axis."""
    if isinstance(parameter, dist.Distribution):
        return False
    return np.shape(parameter)[-1:] in ((), (1,)) or (_is_known(parameter) and not np.ptp(parameter, axis=-1).any())


def _truncated_normal(mu: Any, sigma: Any, *bounds: Any) -> Any:
    low, high = (None if _is_known(bound) and np.isinf(bound).all() else bound for bound in bounds)
    return dist.TruncatedNormal(mu, sigma, low=low, high=high, validate_args=True)


def _mixture(weights: Any, *components: Any) -> Any:
    first = components[0]
    at_zero = isinstance(first, dist.Delta) and _is_known(first.v) and not first.v.any()
    if at_zero and len(components) == 2 and components[1].is_discrete:
        return dist.ZeroInflatedDistribution(components[1], gate=weights[..., 0])
    if any(isinstance(each, dist.Delta | Composite) or each.support != first.support for each in components):
        raise NoConversion("is a mixture whose components have different supports, or a point mass.")
    if len(components) == 1:
        shape = np.broadcast_shapes(weights.shape, first.batch_shape)
        return dist.MixtureSameFamily(dist.Categorical(jnp.broadcast_to(weights, shape)), first.expand(shape))
    shape = np.broadcast_shapes(weights.shape[:-1], *(each.batch_shape for each in components))
    shares = dist.Categorical(jnp.broadcast_to(weights, (*shape, len(components))))
    return dist.MixtureGeneral(shares, [each.expand(shape) for each in components])


def _zero_sum_normal(sigma: Any, event_shape: np.ndarray) -> Any:
    event = tuple(event_shape.reshape(-1, event_shape.shape[-1])[0].tolist())
    return dist.ZeroSumNormal(sigma[(..., *(0,) * len(event))], event)


def _cholesky_covariance(order: np.ndarray, eta: Any, scales: Any) -> Composite:
    """Return PyMC's packed Cholesky factor of a covariance, as standard deviations times an LKJ correlation factor."""
    if scales.support not in (constraints.positive, constraints.nonnegative):
        raise NoConversion("has an `sd_dist` that is not positive. Use one such as pm.HalfNormal.dist.")
    rows, columns = np.tril_indices(count := int(order.flat[0]))

    def join(deviations: Array, correlation: Array) -> tuple[Array, Array]:
        log_volume = np.arange(count) * jnp.log(deviations) - jnp.log(jnp.diagonal(correlation, 0, -2, -1))
        return (deviations[..., None] * correlation)[..., rows, columns], log_volume.sum()

    correlations = dist.LKJCholesky(count, eta)
    return Composite(lambda batch: {"sd": scales.expand((*batch, count)), "factor": correlations.expand(batch)}, join)


def _intrinsic_field(links: Any, sigma: Any, sum_scale: Any) -> Any:
    """Return PyMC's ICAR prior as a multivariate normal. `links` is the adjacency matrix of the areas.

    PyMC's soft constraint on the sum makes the field a proper Gaussian, provided that the areas are all connected.
    """
    if not all(map(_is_known, (links, sigma, sum_scale))):
        raise NoConversion(
            "is an ICAR with a latent parameter, whose part in the normalising constant PyMC leaves out. "
            "Give it sigma=1, and multiply it by the scale."
        )
    links = np.tril(links == 1, -1)
    if csgraph.connected_components(links, directed=False)[0] > 1:
        raise NoConversion("is an ICAR on a map of several parts, whose prior is improper. Give each part its own.")
    precision = csgraph.laplacian(1.0 * (links | links.T)) / sigma**2 + 1 / (sum_scale * len(links)) ** 2
    return dist.MultivariateNormal(np.zeros(len(links)), scale_tril=np.linalg.cholesky(np.linalg.inv(precision)))


def _random_walk(first: Any, step: Any, count: np.ndarray) -> Composite:
    def join(start: Array, steps: Array) -> tuple[Array, float]:
        return jnp.moveaxis(jnp.cumsum(jnp.concatenate([start, steps]), axis=0), 0, -1 - step.event_dim), 0.0

    def parts(batch: Shape) -> dict[str, Any]:
        return {"start": first.expand((1, *batch)), "steps": step.expand((int(count.flat[0]), *batch))}

    return Composite(parts, join)


# Where a parameter bounds the support, validation gives a value beyond it no density, as PyMC does.
FAMILIES: dict[str, Callable[..., Any]] = {
    "AsymmetricLaplace": lambda b, kappa, mu: dist.AsymmetricLaplace(mu, 1 / b, kappa),
    "Beta": dist.Beta,
    "Cauchy": dist.Cauchy,
    "Exponential": lambda scale: dist.Exponential(1 / scale),
    "Flat": lambda: dist.ImproperUniform(constraints.real, (), ()),
    "Gamma": lambda alpha, scale: dist.Gamma(alpha, 1 / scale),
    "Gumbel": dist.Gumbel,
    "HalfCauchy": dist.HalfCauchy,
    "HalfFlat": lambda: dist.ImproperUniform(constraints.positive, (), ()),
    "HalfNormal": lambda _, sigma: dist.HalfNormal(sigma),
    "HalfStudentT": lambda nu, sigma: dist.FoldedDistribution(dist.StudentT(nu, 0.0, sigma)),
    "InvGamma": dist.InverseGamma,
    "Kumaraswamy": dist.Kumaraswamy,
    "Laplace": dist.Laplace,
    "Logistic": dist.Logistic,
    "LogitNormal": lambda mu, sigma: dist.TransformedDistribution(dist.Normal(mu, sigma), SigmoidTransform()),
    "LogNormal": dist.LogNormal,
    "Normal": dist.Normal,
    "Pareto": lambda alpha, m: dist.Pareto(m, alpha, validate_args=True),
    "StudentT": dist.StudentT,
    "TruncatedNormal": _truncated_normal,
    "Uniform": lambda low, high: dist.Uniform(low, high, validate_args=True),
    "VonMises": dist.VonMises,
    "WeibullBeta": lambda alpha, beta: dist.Weibull(beta, alpha),
    # Counts.
    "Bernoulli": dist.BernoulliProbs,
    "BernoulliLogits": dist.BernoulliLogits,
    "BetaBinomial": lambda n, alpha, beta: dist.BetaBinomial(alpha, beta, n, validate_args=True),
    "Binomial": lambda n, p: dist.BinomialProbs(p, n, validate_args=True),
    "BinomialLogits": lambda n, logits: dist.BinomialLogits(logits, n, validate_args=True),
    "Categorical": dist.CategoricalProbs,
    "DiracDelta": dist.Delta,
    "DiscreteUniform": lambda low, high: dist.DiscreteUniform(low.astype(int), high.astype(int), validate_args=True),
    "Geometric": Trials,
    "NegBinomial": lambda n, p: dist.GammaPoisson(n, p / (1 - p)),
    "Poisson": dist.Poisson,
    # Vectors. A covariance comes as its Cholesky factor.
    "Dirichlet": dist.Dirichlet,
    "DirichletMultinomial": lambda n, alpha: dist.DirichletMultinomial(alpha, n),
    "ICAR": _intrinsic_field,
    "LKJCholeskyCov": _cholesky_covariance,
    "Mixture": _mixture,
    "Multinomial": lambda n, p: dist.MultinomialProbs(p, n),
    "MvNormal": lambda mu, factor: dist.MultivariateNormal(mu, scale_tril=factor),
    "MvStudentT": dist.MultivariateStudentT,
    "RandomWalk": _random_walk,
    "ZeroSumNormal": _zero_sum_normal,
}
