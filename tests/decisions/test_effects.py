"""Single elements in `restrict`, and `effects`, against the closed forms of linear models."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

from evidencecv import EvidenceWarning, ModelError, effects, restrict
from evidencecv.density import programs

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
X = np.random.default_rng(0).normal(size=(40, 3))
Y = X @ [4.0, 0.3, 0.0] + np.random.default_rng(1).normal(size=40)
LINKED = np.array([[1.0, 0.6, 0.2], [0.6, 2.0, -0.5], [0.2, -0.5, 1.0]])


def regression(y=Y):
    with numpyro.plate("columns", 3):
        b = sample("b", dist.Normal())
    sample("y", dist.Normal(X @ b), obs=y)


def linked(y=Y):
    sample("y", dist.Normal(X @ sample("b", dist.MultivariateNormal(np.ones(3), LINKED))), obs=y)


def evidence(held, mean=(0.0,) * 3, covariance=None):
    """Of the regression, under its prior given the `held` values by index."""
    covariance, at = np.eye(3) if covariance is None else covariance, list(held)
    slopes = covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)])
    mean, covariance = mean + slopes @ (list(held.values()) - np.array(mean)[at]), covariance - slopes @ covariance[at]
    return stats.multivariate_normal.logpdf(Y, X @ mean, np.eye(40) + X @ covariance @ X.T)


def close(value, error, truth):
    assert np.all(abs(np.subtract(value, truth)) < 4 * np.asarray(error) + 1e-6) and np.all(np.less(error, 0.015))


def test_each_coefficient_even_far_in_the_tail_with_one_compilation(monkeypatch):
    effects(regression, None, "b[0]")
    compiled, compile_ = [], programs.compiled_with
    monkeypatch.setattr(programs, "compiled_with", lambda *given: compiled.append(given) or compile_(*given))
    table, truths = effects(regression, None, "b"), [evidence({}) - evidence({at: 0.0}) for at in range(3)]
    assert list(table.index) == ["b[0]", "b[1]", "b[2]"] and table["reliable"].all() and truths[0] > 100
    assert list(table) == ["log_bayes_factor", "log_bayes_factor_error", "reliable"] and not compiled
    close(table["log_bayes_factor"], table["log_bayes_factor_error"], truths)


def test_the_other_elements_of_a_multivariate_normal_are_conditioned():
    table, prior = effects(linked, None, ["b[2]", "b[1]"], null=0.25), (np.ones(3), LINKED)
    truths = [evidence({}, *prior) - evidence({at: 0.25}, *prior) for at in (2, 1)]
    close(table["log_bayes_factor"], table["log_bayes_factor_error"], truths)
    both = restrict(linked, fix={"b[1]": 0.5, "b[2]": -1})
    close(both.log_evidence, both.std_error, evidence({1: 0.5, 2: -1.0}, *prior))


def test_a_slope_and_a_spread_of_a_mixed_model(mixed):
    table, gain = effects(mixed.model, None, ["slope", "spread"]), mixed.slope()[1]
    assert list(table.index) == ["slope", "spread"] and table["reliable"].all()
    close(table["log_bayes_factor"], table["log_bayes_factor_error"], [gain, mixed.null() - mixed.null(spread=0.0)])


def test_a_held_element_shows_in_the_draws_and_in_a_region():
    result = restrict(regression, fix={"b[2]": 0.5}, where=lambda sites: sites["b"][1] < sites["b"][2])
    draws = result.posterior_samples(200)
    assert list(draws) == ["b"] and (draws["b"][:, 2] == 0.5).all() and (draws["b"][:, 1] < 0.5).all()
    covariance = np.linalg.inv(np.eye(2) + X[:, :2].T @ X[:, :2])
    mean = covariance @ X[:, :2].T @ (Y - 0.5 * X[:, 2])
    gain = stats.norm.logcdf(0.5, mean[1], covariance[1, 1] ** 0.5) - stats.norm.logcdf(0.5)
    close(result.log_evidence, result.std_error, evidence({2: 0.5}) + gain)
    data = result.to_arviz()
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, data.posterior["b"].values @ X.T))


def test_one_scale_of_a_matrix_at_zero_and_one_indicator():
    y = np.array([[0.3, -1.0], [2.0, 0.4]])

    def model():
        sd = sample("sd", dist.HalfNormal().expand([2, 2]))
        on = sample("on", dist.Bernoulli(0.3).expand([2]))
        sample("y", dist.Normal(sample("u", dist.Normal(0, sd)) + on), obs=y)

    result = restrict(model, fix={"sd[1, 0]": 0.0, "on[0]": 1})
    scales = np.arange(0.005, 7, 0.01)[:, None, None]
    off, on = (0.01 * (stats.norm.pdf(y, at, np.hypot(1, scales)) * stats.halfnorm.pdf(scales)).sum(0) for at in (0, 1))
    second = logsumexp(np.log([off[:, 1], on[:, 1]]).sum(axis=1), b=[0.7, 0.3])
    close(result.log_evidence, result.std_error, np.log(on[0, 0]) + stats.norm.logpdf(2.0, 1) + second)


def test_a_site_whose_own_name_has_brackets_is_held_whole():
    result = restrict(lambda: sample("y", dist.Normal(sample("b[1]", dist.Normal())), obs=0.3), fix={"b[1]": 1.0})
    close(result.log_evidence, result.std_error, stats.norm.logpdf(0.3, 1.0))


def test_an_element_whose_run_fails_loses_no_other_row():
    def model():
        sample("y", dist.Poisson(sample("rate", dist.Exponential().expand([2]))), obs=np.array([2, 0]))

    with pytest.warns(EvidenceWarning, match=r"For rate\[0\]: It failed"):
        table = effects(model, None, "rate")
    assert np.isnan(table["log_bayes_factor"].iloc[0]) and list(table["reliable"]) == [False, True]
    close(*table.iloc[1, :2], np.log(0.5))


def awkward():
    shares, scales = sample("shares", dist.Dirichlet(np.ones(2))), sample("scales", dist.HalfNormal().expand([2]))
    steps = scan(lambda _, __: (None, sample("steps", dist.Normal())), None, jnp.zeros(2))[1]
    sample("y", dist.Normal(shares + steps, scales), obs=np.zeros(2))


@pytest.mark.parametrize(
    ("fix", "message"),
    [
        ({"shares[0]": 0.5}, "Dirichlet prior of site 'shares' ties"),
        ({"steps[0]": 0.0}, "'steps' is in a scan"),
        ({"scales[2]": 1.0}, r"scales\[2\] is no element.*\(2,\)"),
        ({"scales[0]": -1.0}, r"'scales\[0\]' at -1.0, outside"),
        ({"scales[0]": [1.0, 2.0]}, "one number"),
        ({"scales[0]": 1.0, "scales": 2.0}, "twice"),
        ({"y[0]": 0.0}, "'y', which is observed"),
        ({"scale[0]": 0.0}, r"'scale\[0\]', which is no latent site"),
    ],
)
def test_an_element_that_cannot_be_held_is_named(fix, message):
    with pytest.raises(ModelError, match=message):
        restrict(awkward, fix=fix)


@pytest.mark.parametrize(
    ("sites", "null", "message"),
    [("y", 0.0, "`sites` names 'y'"), ([], 0.0, "`sites` is"), ("scales", -1, "`null` holds"), ("scales", "0", "null")],
)
def test_bad_arguments_of_effects_are_named(sites, null, message):
    with pytest.raises((ModelError, ValueError), match=message):
        effects(awkward, None, sites, null)


def test_a_site_that_is_named_like_an_element_is_held_alone():
    def model():
        b = jnp.append(sample("b", dist.Normal().expand([2])), sample("b[0]", dist.Normal()))
        sample("y", dist.Normal(X @ b), obs=Y)

    held = restrict(model, fix={"b[0]": 0.0}, progress_bar=False)
    truth = stats.multivariate_normal.logpdf(Y, cov=np.eye(40) + X[:, :2] @ X[:, :2].T)
    assert abs(held.log_evidence - truth) < 4 * held.std_error + 1e-7
    with pytest.raises(ModelError, match=r"two elements that are named 'b\[0\]'"):
        effects(model, None, ["b", "b[0]"])
