"""Likelihoods whose arithmetic breaks down somewhere in the prior."""

from decimal import Decimal, getcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from numpyro import factor, sample
from scipy import special, stats

from evidencecv import EvidenceWarning, estimate
from evidencecv.tracing.stable import stabilised

Y = np.random.default_rng(3).normal(size=60)
COUNTS = np.array([3, 0, 2])


def log_trapezoid(logs, grid):
    return special.logsumexp(logs) + np.log(grid[1] - grid[0])


def log_prob(make, value):
    with jax.enable_x64(True):
        return float(stabilised(make())[0].log_prob(jnp.asarray(value)))


HUGE = 1e18
LIMITS = {
    "StudentT": (lambda: dist.StudentT(HUGE, 1.0, 2.0), 0.3, stats.norm(1, 2).logpdf(0.3)),
    "folded": (lambda: dist.FoldedDistribution(dist.StudentT(HUGE)), 0.3, stats.halfnorm.logpdf(0.3)),
    "multivariate": (
        lambda: dist.MultivariateStudentT(HUGE, 0.0, 2 * np.eye(2)),
        Y[:2],
        stats.norm(0, 2).logpdf(Y[:2]).sum(),
    ),
    "NegativeBinomial2": (lambda: dist.NegativeBinomial2(2.0, HUGE), 3, stats.poisson(2).logpmf(3)),
    "logits": (lambda: dist.NegativeBinomialLogits(HUGE, np.log(2 / HUGE)), 3, stats.poisson(2).logpmf(3)),
    "inflated": (
        lambda: dist.ZeroInflatedNegativeBinomial2(2.0, HUGE, gate=0.25),
        3,
        np.log(0.75) + stats.poisson(2).logpmf(3),
    ),
    "BetaBinomial": (lambda: dist.BetaBinomial(HUGE, 3 * HUGE, 9), 4, stats.binom(9, 0.25).logpmf(4)),
    "BetaNegativeBinomial": (
        lambda: dist.BetaNegativeBinomial(HUGE, 3 * HUGE, 2.0),
        4,
        stats.nbinom(2, 0.75).logpmf(4),
    ),
    "DirichletMultinomial": (
        lambda: dist.DirichletMultinomial(HUGE * np.array([1, 1, 2]), 5),
        COUNTS,
        stats.multinomial(5, [0.25, 0.25, 0.5]).logpmf(COUNTS),
    ),
    "above": (lambda: dist.TruncatedNormal(-60.0, low=0.0), 0.01, stats.truncnorm(60, np.inf, -60).logpdf(0.01)),
    "below": (lambda: dist.TruncatedNormal(60.0, high=0.0), -0.01, stats.truncnorm(-np.inf, -60, 60).logpdf(-0.01)),
    "between": (
        lambda: dist.TruncatedNormal(-60.0, low=0.0, high=0.02),
        0.01,
        stats.truncnorm(60, 60.02, -60).logpdf(0.01),
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_stable_form_reaches_its_limit(name):
    make, value, limit = LIMITS[name]
    assert log_prob(make, value) == pytest.approx(limit, abs=1e-8)


@pytest.mark.parametrize("shape", [1e-3, 7.5, 999.0, 1001.0, 1e6, 1e11])
def test_a_stable_form_keeps_its_digits_on_the_way(shape):
    getcontext().prec = 60
    own, mean = Decimal(shape), Decimal(2)
    exact = (own * (own + 1) * (own + 2) / 6).ln() + own * (own / (own + mean)).ln() + 3 * (mean / (own + mean)).ln()
    assert log_prob(lambda: dist.NegativeBinomial2(2.0, shape), 3) == pytest.approx(float(exact), abs=1e-10)


def student_truth(log_prior):
    grid = np.linspace(-6, 200, 4000)
    df = np.exp(grid)
    constant = np.where(df > 1e5, -0.5 * np.log(2 * np.pi) - 0.25 / df, -special.betaln(0.5, df / 2) - grid / 2)
    logs = len(Y) * constant - (df + 1) / 2 * np.log1p(Y[:, None] ** 2 / df).sum(axis=0)
    return log_trapezoid(logs + log_prior(df) + grid, grid)


def by_hand(prior):
    def model():
        df = sample("df", prior)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(np.pi * df)
        factor("y", constant - (df + 1) / 2 * jnp.log1p(Y**2 / df))

    return model


def test_a_student_likelihood_with_most_of_its_prior_in_the_noise(recovers):
    def model():
        sample("y", dist.StudentT(sample("df", dist.LogNormal(30.0, 20.0))), obs=Y)

    assert not recovers(model, None, student_truth(stats.lognorm(20, 0, np.exp(30)).logpdf)).warnings


def test_noise_in_any_likelihood_is_cut_off_and_named(recovers):
    truth, enough_to_reach_it = student_truth(stats.halfcauchy(0, 5).logpdf), 2**16
    with pytest.warns(EvidenceWarning, match="rounding noise for 'df' above"):
        recovers(by_hand(dist.HalfCauchy(5.0)), None, truth, num_samples=enough_to_reach_it)


def test_noise_that_holds_posterior_mass_is_unreliable():
    with pytest.warns(EvidenceWarning, match="unreliable.*noise"):
        estimate(by_hand(dist.LogNormal(10.0, 20.0)), progress_bar=False)


def test_an_undefined_region_counts_by_the_mass_that_it_could_hold(recovers):
    def model(edge, power):
        x = sample("x", dist.Normal())
        factor("fit", power * jnp.log(edge - x))

    grid = np.linspace(-9, 1, 20000, endpoint=False)
    with pytest.warns(EvidenceWarning, match="NaN"):  # the likelihood has fallen to zero where it ends
        recovers(model, (1.0, 2.0), log_trapezoid(stats.norm.logpdf(grid) + 2 * np.log(1 - grid), grid))
    with pytest.warns(EvidenceWarning, match="unreliable.*NaN"):
        estimate(model, (1.0, 0.0), progress_bar=False)


@pytest.mark.parametrize("floor", [-1e300, -1e10])
def test_a_stand_in_for_minus_infinity_does_not_end_the_search(floor, recovers):
    def model():
        x = sample("x", dist.Normal().expand([2]))
        factor("fit", jnp.where(x[0] > 4.2, 0.0, floor) + dist.Normal(x[1]).log_prob(1.0))

    recovers(model, None, stats.norm.logsf(4.2) + stats.norm(0, 2**0.5).logpdf(1))


def test_a_large_constant_is_no_stand_in(recovers):
    def model():
        factor("fit", dist.Normal(sample("x", dist.Normal())).log_prob(1.0) - 3e9)

    recovers(model, None, stats.norm(0, 2**0.5).logpdf(1) - 3e9, truth_error=1e-6)


@pytest.mark.parametrize("family", ["HalfNormal", "Exponential", "Gamma"])
def test_a_scale_far_in_the_tail_of_its_prior(family, recovers):
    prior, law = {
        "HalfNormal": (dist.HalfNormal(), stats.halfnorm),
        "Exponential": (dist.Exponential(), stats.expon),
        "Gamma": (dist.Gamma(2.0), stats.gamma(2)),
    }[family]
    y, grid = 3e4 * Y, np.linspace(100, 6000, 60000)
    truth = log_trapezoid(law.logpdf(grid) + stats.norm.logpdf(y[:, None], 0, grid).sum(axis=0), grid)
    recovers(lambda: sample("y", dist.Normal(0.0, sample("scale", prior)), obs=y), None, truth, 1e-6)


def test_a_thin_curved_ridge_is_integrated_across(recovers):
    def model():
        sample("y", dist.Normal(sample("a", dist.LogNormal()) * sample("b", dist.Normal(0.0, 2.0)), 1e-6), obs=1.0)

    grid = np.linspace(-8, 8, 2000)
    truth = log_trapezoid(stats.norm.logpdf(grid) + stats.norm.logpdf(1, 0, 2 * np.exp(grid)), grid)
    result = recovers(model, None, truth)
    assert list(result.diagnostics.integrated_out.values()) == ["ridge"]
    draws = result.posterior_samples(100)
    np.testing.assert_allclose(draws["a"] * draws["b"], 1, atol=1e-5)
