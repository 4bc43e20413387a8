"""NumPyro's distributions as priors. The truth comes from NumPyro's own densities and samplers, never from a chart."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import integrate, special, stats

from evidencecv.density.compiled import CompiledModel

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
ROOT = np.linalg.cholesky(COVARIANCE)
HALVES = np.array([0.3, 0.7])

SCALARS = {
    "AsymmetricLaplace": lambda: dist.AsymmetricLaplace(0.2, 1.0, 2.0),
    "AsymmetricLaplaceQuantile": lambda: dist.AsymmetricLaplaceQuantile(0.2, 1.0, 0.3),
    "Beta": lambda: dist.Beta(0.7, 3.0),
    "BetaProportion": lambda: dist.BetaProportion(0.3, 40.0),
    "Cauchy": lambda: dist.Cauchy(0.5, 2.0),
    "Chi2": lambda: dist.Chi2(3.0),
    "Dagum": lambda: dist.Dagum(2.0, 3.0, 1.5),
    "DoublyTruncatedPowerLaw": lambda: dist.DoublyTruncatedPowerLaw(-1.5, 0.2, 5.0),
    "Exponential": lambda: dist.Exponential(2.0),
    "Folded": lambda: dist.FoldedDistribution(dist.StudentT(3.0, 0.5, 1.0)),
    "Gamma": lambda: dist.Gamma(0.6, 2.0),
    "Gompertz": lambda: dist.Gompertz(0.5, 1.5),
    "Gumbel": lambda: dist.Gumbel(0.3, 0.8),
    "HalfCauchy": lambda: dist.HalfCauchy(2.0),
    "HalfNormal": lambda: dist.HalfNormal(2.0),
    "InverseGamma": lambda: dist.InverseGamma(2.5, 2.0),
    "Kumaraswamy": lambda: dist.Kumaraswamy(2.0, 3.0),
    "Laplace": lambda: dist.Laplace(0.3, 0.8),
    "Levy": lambda: dist.Levy(0.0, 0.5),
    "Logistic": lambda: dist.Logistic(0.3, 0.8),
    "LogNormal": lambda: dist.LogNormal(0.1, 0.7),
    "LogUniform": lambda: dist.LogUniform(0.1, 10.0),
    "LowerTruncatedPowerLaw": lambda: dist.LowerTruncatedPowerLaw(-2.5, 0.3),
    "Mixture": lambda: dist.MixtureSameFamily(dist.Categorical(HALVES), dist.Normal(0.0, np.array([0.05, 3.0]))),
    "MixtureGeneral": lambda: dist.MixtureGeneral(dist.Categorical(HALVES), [dist.Normal(-2.0), dist.Cauchy(1.0)]),
    "Normal": lambda: dist.Normal(0.3, 0.8),
    "Pareto": lambda: dist.Pareto(0.4, 2.0),
    "RelaxedBernoulli": lambda: dist.RelaxedBernoulli(1.5, probs=0.3),
    "SoftLaplace": lambda: dist.SoftLaplace(0.3, 0.8),
    "StudentT": lambda: dist.StudentT(2.5, 0.3, 0.8),
    "TruncatedCauchy": lambda: dist.TruncatedCauchy(0.0, 1.0, high=2.0),
    "TruncatedGamma": lambda: dist.TruncatedGamma(2.0, 1.5, low=0.3, high=4.0),
    "TruncatedNormal": lambda: dist.TruncatedNormal(-1.0, 1.0, low=0.2),
    "Uniform": lambda: dist.Uniform(-1.0, 3.0),
    "VonMises": lambda: dist.VonMises(2.8, 1.5),
    "Weibull": lambda: dist.Weibull(1.5, 2.0),
}
ARRAYS = {
    "affine Exponential": lambda: dist.TransformedDistribution(
        dist.Exponential(), transforms.AffineTransform(1.0, -2.0)
    ),
    "CAR": lambda: dist.CAR(0.0, 0.6, 2.0, np.ones((3, 3)) - np.eye(3)),
    "CirculantNormal": lambda: dist.CirculantNormal(jnp.zeros(4), jnp.array([1.0, 0.4, 0.1, 0.4])),
    "Dirichlet": lambda: dist.Dirichlet(np.array([0.4, 2.0, 1.0])),
    "GaussianCopula": lambda: dist.GaussianCopula(dist.Normal(0.0, 2.0), np.array([[1.0, 0.5], [0.5, 1.0]])),
    "GaussianRandomWalk": lambda: dist.GaussianRandomWalk(0.7, 3),
    "GaussianStateSpace": lambda: dist.GaussianStateSpace(2, 0.5 * jnp.eye(2), covariance_matrix=COVARIANCE),
    "InverseWishart": lambda: dist.InverseWishart(6.0, COVARIANCE),
    "InverseWishartCholesky": lambda: dist.InverseWishartCholesky(6.0, COVARIANCE),
    "LKJ": lambda: dist.LKJ(3, 0.8),
    "LKJCholesky": lambda: dist.LKJCholesky(4, 2.0),
    "LowRank": lambda: dist.LowRankMultivariateNormal(jnp.zeros(2), ROOT[:, :1], jnp.ones(2)),
    "MatrixNormal": lambda: dist.MatrixNormal(jnp.zeros((2, 2)), ROOT, 0.5 * ROOT),
    "MultivariateNormal": lambda: dist.MultivariateNormal(HALVES, COVARIANCE),
    "MultivariateStudentT": lambda: dist.MultivariateStudentT(3.0, HALVES, ROOT),
    "ordered": lambda: dist.TransformedDistribution(dist.Normal().expand([3]), transforms.OrderedTransform()),
    "ProjectedNormal": lambda: dist.ProjectedNormal(np.array([1.0, -0.5, 0.3])),
    "SineBivariateVonMises": lambda: dist.SineBivariateVonMises(0.3, -0.2, 2.0, 3.0, correlation=1.0),
    "Wishart": lambda: dist.Wishart(3.0, 0.3 * COVARIANCE),
    "WishartCholesky": lambda: dist.WishartCholesky(3.0, COVARIANCE),
    "ZeroSumNormal": lambda: dist.ZeroSumNormal(0.8, (3,)),
}


def log_likelihood(value):
    return -0.5 * ((value - 0.6) ** 2).sum() / np.size(value)


def model_with(prior):
    return lambda: numpyro.factor("fit", log_likelihood(numpyro.sample("x", prior())))


def by_quadrature(prior):
    with jax.enable_x64(True):
        fn = prior()
        low, high = getattr(fn.support, "lower_bound", -12.0), getattr(fn.support, "upper_bound", 12.0)
        density = jax.jit(lambda x: jnp.exp(fn.log_prob(x) + log_likelihood(x)))
        breaks = [point for point in (0.0, 0.2, 0.3, 1.0) if low < point < high]
        value, error = integrate.quad(lambda x: float(density(x)), float(low), float(high), points=breaks, limit=200)
    return np.log(value), error / value + 1e-7


def by_sampling(prior, count=200_000):
    with jax.enable_x64(True):
        draw = jax.jit(lambda key: jax.vmap(log_likelihood)(prior().sample(key, (200,))))
        values = np.exp([draw(key) for key in jax.random.split(jax.random.key(0), count // 200)])
    return np.log(values.mean()), values.std() / values.mean() / count**0.5


@pytest.mark.parametrize("name", SCALARS | ARRAYS)
@pytest.mark.sweep
def test_each_prior_under_both_proposals(name, recovers):
    prior = (SCALARS | ARRAYS)[name]
    truth, error = by_quadrature(prior) if name in SCALARS else by_sampling(prior)
    recovers(model_with(prior), None, truth, error)
    result = recovers(model_with(prior), None, truth, error, proposal="prior")
    assert result.diagnostics.route == "prior"


def test_a_vague_gamma_prior_whose_draws_underflow(recovers):
    def model(y):
        numpyro.sample("y", dist.Normal(0.0, numpyro.sample("precision", dist.Gamma(1e-3, 1e-3)) ** -0.5), obs=y)

    y = np.array([0.5, -1.5, 2.0, 0.1])
    truth = stats.multivariate_t(np.zeros(4), np.eye(4), df=2e-3).logpdf(y)
    assert not recovers(model, {"y": y}, truth).warnings


@pytest.mark.parametrize("size", [1e-2, 1.0, 50.0, 1e14])
def test_charts_keep_the_mass_of_a_prior_at_any_concentration(size):
    def model(size):
        numpyro.sample("x", dist.Gamma(size, 2.0))
        numpyro.sample("y", dist.Beta(size, 3 * size))

    compiled, grid = CompiledModel(model, {"size": size}), np.linspace(-9, 9, 1201)
    scores = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    log_density = compiled.program.run(scores, compiled.plain_centring, False) + stats.norm.logpdf(scores).sum(axis=1)
    assert special.logsumexp(log_density) + 2 * np.log(grid[1] - grid[0]) == pytest.approx(0, abs=1e-5)
