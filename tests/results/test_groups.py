"""The groups beside the posterior. These tests run on ArviZ 0.23 and on 1.x."""

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

import evidencecv
from evidencecv import EvidenceWarning, ModelError, estimate

IS_OLD = arviz.__version__.startswith("0.")
GROUP = np.repeat(np.arange(90), 4)
Y = np.random.default_rng(0).normal(0, 0.7, 90)[GROUP] + np.random.default_rng(1).normal(size=360)


def mixed(y):
    spread, noise = sample("spread", dist.HalfNormal()), sample("noise", dist.HalfNormal())
    with plate("group", 90):
        level = sample("level", dist.Normal(0.0, spread))
    with plate("row", len(y)):
        sample("y", dist.Normal(numpyro.deterministic("mean", level[GROUP]), noise), obs=y)


def pooled(y):
    noise = sample("noise", dist.HalfNormal())
    with plate("row", len(y)):
        sample("y", dist.Normal(0.0, noise), obs=y)


def loo(data):
    found = arviz.loo(data, pointwise=True)
    return (found.elpd_loo, found.loo_i.values) if IS_OLD else (found.elpd, found.elpd_i.values)


@pytest.fixture(scope="module")
def fitted():
    result = estimate(mixed, Y, progress_bar=False)
    assert result.diagnostics.integrated_out
    return result, result.to_arviz(2000, predictive=True)


def test_the_groups_hold_the_model_s_terms_under_its_plates(fitted):
    data = fitted[1]
    assert data.posterior["level"].dims == ("chain", "draw", "group")
    assert data.posterior["mean"].dims == data.log_likelihood["y"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    mean, noise = data.posterior["mean"].values, data.posterior["noise"].values[..., None]
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, mean, noise))
    assert stats.kstest(((data.posterior_predictive["y"].values - mean) / noise).ravel(), "norm").pvalue > 1e-4


def exact_loo_terms():
    """ln p(y | the other rows), by quadrature over the two scales. Given them, each group's rows are jointly normal."""
    spread, noise = (
        each.reshape(-1, 1, 1) for each in np.meshgrid(np.linspace(0.1, 1.2, 56), np.linspace(0.7, 1.3, 31))
    )
    rows = Y.reshape(90, 4)
    log_posterior = -0.5 * (spread**2 + noise**2)

    def given(total, count):
        variance = 1 / (spread**-2 + count / noise**2)
        return stats.norm(variance * total / noise**2, np.sqrt(variance + noise**2)).logpdf(rows)

    log_posterior += given(rows.cumsum(1) - rows, np.arange(4)).sum((1, 2), keepdims=True)
    left_out = given(rows.sum(1, keepdims=True) - rows, 3)
    return (logsumexp(log_posterior) - logsumexp(log_posterior - left_out, axis=0)).ravel()


def test_loo_agrees_with_quadrature(fitted):
    (total, terms), exact = loo(fitted[1]), exact_loo_terms()
    # The Monte Carlo errors, by the delta method: each term is -ln of a mean of inverse likelihoods.
    inverses = np.exp(-fitted[1].log_likelihood["y"].values.reshape(2000, -1))
    influence = inverses / inverses.mean(0) / 2000**0.5
    assert abs(total - exact.sum()) < 4 * influence.sum(1).std()
    assert np.abs(terms - exact).mean() < influence.std(0).mean()


def test_arviz_compares_and_plots(fitted):
    table = arviz.compare({"pooled": estimate(pooled, Y, progress_bar=False).to_arviz(), "mixed": fitted[1]})
    assert list(table.index) == ["mixed", "pooled"]
    if IS_OLD:
        arviz.plot_ppc(fitted[1], num_pp_samples=10)
    else:
        arviz.plot_ppc_dist(fitted[1], num_samples=10, backend="matplotlib")
    assert any(ax.has_data() for ax in pyplot.gcf().axes)
    pyplot.close("all")


def test_a_loaded_result_keeps_its_plates_and_says_what_it_lacks(fitted, tmp_path):
    fitted[0].save(tmp_path / "result")
    loaded = evidencecv.load(tmp_path / "result")
    with pytest.warns(EvidenceWarning, match="cannot give log_likelihood"):
        assert loaded.to_arviz().posterior["level"].dims == ("chain", "draw", "group")
    with pytest.raises(ValueError, match="cannot give the posterior predictive"):
        loaded.to_arviz(predictive=True)


def test_masks_scans_events_factors_and_awkward_names():
    seen, pairs = np.array([True, False, True]), np.array([[0.1, 0.2], [0.3, -0.4]])

    def model():
        draw = sample("draw", dist.Normal())
        numpyro.factor("penalty", -(draw**2))
        with plate("chain", 3), numpyro.handlers.mask(mask=seen):
            sample("gappy", dist.Normal(draw), obs=np.array([1.0, 9.0, 2.0]))
        with plate("pair", 2):
            sample("pairs", dist.Normal(draw * np.ones(2)).to_event(1), obs=pairs)
        scan(lambda last, y: (sample("walk", dist.Normal(last + draw, 0.01), obs=y), None), 0.0, np.array([0.5, 1.0]))

    result = estimate(model, progress_bar=False)
    data = result.to_arviz(400, predictive=True)
    assert set(data.log_likelihood.data_vars) == {"gappy", "pairs", "walk"} and "draw_" in data.posterior.data_vars
    assert data.observed_data["gappy"].values.tolist() == [1, 2] and data.log_likelihood["gappy"].shape == (4, 100, 2)
    assert data.log_likelihood["pairs"].dims[2:] == ("pair",)
    assert data.posterior_predictive["pairs"].dims[2:] == ("pair", "pairs_dim_1")
    np.testing.assert_allclose(data.posterior_predictive["walk"].mean(("chain", "draw")), [0.5, 1.0], atol=0.005)
    again = estimate(model, posterior={"draw": data.posterior["draw_"].values}, progress_bar=False)
    assert abs(again.log_evidence - result.log_evidence) < 4 * np.hypot(again.std_error, result.std_error)


def test_the_output_of_extract_serves_as_a_posterior():
    result = estimate(pooled, Y, progress_bar=False)
    again = estimate(pooled, Y, posterior=arviz.extract(result.to_arviz()), progress_bar=False)
    assert abs(again.log_evidence - result.log_evidence) < 4 * np.hypot(again.std_error, result.std_error)


def test_a_model_that_has_changed_keeps_its_terms_and_predicts_nothing():
    noise = np.ones(1)
    result = estimate(lambda: sample("y", dist.Normal(sample("x", dist.Normal()), noise), obs=np.ones(1)))
    noise[:] = 2.0
    data = result.to_arviz()
    np.testing.assert_allclose(data.log_likelihood["y"][..., 0], stats.norm.logpdf(1.0, data.posterior["x"]))
    with pytest.raises(ModelError, match="has changed"):
        result.to_arviz(predictive=True)
