import numpy as np
import pytest
from scipy import integrate, stats

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.design import DenseDesign, FactoredDesign
from evidencecv.cubature.sequential import Replicated, Rule
from evidencecv.cubature.surrogate import RootBasis, fit_surrogate
from evidencecv.cubature.tails import pareto_shape, tail_length


def log_bumps(points):
    """A product of Beta(2, 3) densities, which integrates to one."""
    return stats.beta(2, 3).logpdf(points).sum(axis=1)


def integral_of(log_integrand, dim, draws, seed=0, surrogate=True, basis=None):
    rule = Rule("lslasso", "sobol", basis or Legendre(4, 2, 4), surrogate)
    integral = Replicated(lambda u: (log_integrand(u), u), dim, rule, np.random.SeedSequence(seed), draws)
    integral.extend(draws, 4096)
    integral.probe()
    return integral.summary()


@pytest.mark.parametrize("offset", [0.0, -1e9, 1e4])
@pytest.mark.parametrize("draws", [1000, 50_001])
def test_any_magnitude_and_any_number_of_draws(offset, draws):
    summary = integral_of(lambda u: log_bumps(u) + offset, 3, draws)
    assert summary.draws == draws
    assert abs(summary.log_value - offset) < 4 * summary.std_error < 0.05
    assert summary.cv2 == pytest.approx((48 / 35) ** 3 - 1, rel=0.1)


@pytest.mark.parametrize("surrogate", [False, True])
def test_errors_match_the_stated_ones(surrogate):
    summaries = [integral_of(log_bumps, 4, 2048, seed, surrogate) for seed in range(60)]
    scores = np.array([summary.log_value / summary.std_error for summary in summaries])
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.3
    assert abs(scores.mean()) < 4 / 60**0.5


def log_thin_rim(points):
    """A correlated normal over a wider one. Its weights vanish at the rim, where a fit to them is free to rise."""
    scores = stats.norm.ppf(points)
    return stats.multivariate_normal(cov=0.3 * np.eye(3) + 0.15).logpdf(scores) - stats.norm.logpdf(scores).sum(axis=1)


def test_controls_fitted_to_few_draws_hide_no_mass_between_them():
    summaries = [integral_of(log_thin_rim, 3, 512, seed, basis=Legendre(8, 3, 8)) for seed in range(120)]
    scores = np.array([summary.log_value / summary.std_error for summary in summaries])
    assert np.median([summary.gain for summary in summaries]) > 2
    assert np.sqrt(np.mean(scores**2)) < 1.2
    assert np.abs(scores).max() < 4


def test_the_surrogates_factored_design_is_its_dense_one():
    points = np.random.default_rng(0).random((300, 6))
    basis = RootBasis(Legendre(4, 2, 4).bind(6), points, np.exp(log_bumps(points)))
    every = np.arange(basis.size)
    np.testing.assert_allclose(FactoredDesign(basis, points).take(every), DenseDesign(basis, points).matrix, atol=1e-8)


def test_the_surrogate_control_integrates_to_zero():
    points = np.random.default_rng(0).random((2000, 1))
    fit = fit_surrogate(Legendre(6).bind(1), points, np.exp(log_bumps(points)), "lslasso")
    scores = np.linspace(-8, 8, 160_001)
    values = fit.correction(stats.norm.cdf(scores)[:, None]) * stats.norm.pdf(scores)
    assert integrate.simpson(values, x=scores) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_pareto_shape_of_known_tails(shape):
    weights = np.sort(stats.genpareto(shape).rvs(200_000, random_state=0))[::-1]
    length = tail_length(len(weights))
    assert pareto_shape(weights[: length + 1]) == pytest.approx(shape, abs=4 * (1 + shape) / length**0.5)


def test_constant_weights_have_no_tail():
    assert pareto_shape(np.ones(100)) == -np.inf
