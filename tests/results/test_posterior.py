import pickle
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import evidencecv
from evidencecv.errors import EvidenceWarning
from evidencecv.results import posterior
from evidencecv.results.draws import Draws


def test_samples_follow_the_posterior(result):
    samples = result.posterior_samples(1000)
    assert {name: values.shape for name, values in samples.items()} == {
        "x": (1000, 2),
        "total": (1000,),
        "sign/of x": (1000, 2),
    }
    assert stats.kstest(samples["x"][:, 0], stats.norm(0.5, 0.8).cdf).pvalue > 1e-3
    assert stats.kstest(samples["x"][:100, 1], stats.norm(-0.25, 0.8).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(samples["total"], samples["x"].sum(axis=1))


def test_the_seed_decides_the_samples(result):
    def first(seed):
        return result.posterior_samples(5, seed=seed)["total"].tolist()

    assert first(1) == first(1) != first(2)
    assert first(jax.random.key(1)) == first(jax.random.PRNGKey(1)) != first(jax.random.key(2))


def test_a_live_result_draws_more_only_when_it_must(make_result):
    small = make_result(512)
    small.posterior_samples(100)
    assert small._posterior.source.drawn == 512
    samples = small.posterior_samples(20_000)["total"]
    assert len(np.unique(samples)) > 18_000
    assert abs(samples.mean() - 0.25) < 4 * 0.8 * np.sqrt(2 * 2 / 20_000)


def test_a_pickled_result_gives_the_same_samples_and_admits_repeats(result):
    copy = pickle.loads(pickle.dumps(result))
    assert copy._posterior.source is None
    np.testing.assert_equal(copy.posterior_samples(500), result.posterior_samples(500))
    with pytest.warns(EvidenceWarning, match="repeat themselves"):
        assert len(copy.posterior_samples(20_000)["total"]) == 20_000


def test_changing_the_samples_does_not_change_the_result(result):
    before = result.posterior_samples(10)["total"].copy()
    result.posterior_samples(10)["total"][:] = 0
    np.testing.assert_array_equal(result.posterior_samples(10)["total"], before)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(-30, 0) | st.just(-np.inf), max_size=30), st.integers(1, 200), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:These .* repeat")
def test_each_draw_is_repeated_in_proportion_to_its_weight(log_weights, count, seed):
    log_weights = np.array([0.0, *log_weights])
    rows, empty = np.arange(len(log_weights)), np.empty((len(log_weights), 0))
    pool = posterior.Posterior(Draws(empty, empty, log_weights, rows), sites={"row": rows})
    repeats = np.bincount(pool.resample(count, seed)["row"], minlength=len(rows))
    assert np.abs(repeats - count * np.exp(log_weights) / np.exp(log_weights).sum()).max() < 1 + 1e-9
    assert not repeats[log_weights == -np.inf].any()


def test_large_sites_are_stored_for_fewer_draws(make_result, monkeypatch):
    monkeypatch.setattr(posterior, "_STORED_NUMBERS", 2**17)
    stored = make_result(8192, width=40)._posterior.stored
    assert stored.sites["wide"].shape == (2048, 40)
    assert set(np.bincount(stored.draws.replicates)) == {64}


def test_a_huge_site_is_left_out_of_storage_but_not_of_a_live_result(make_result):
    live = make_result(2048, width=9000)
    assert live.posterior_samples(10)["wide"].shape == (10, 9000)
    with pytest.warns(EvidenceWarning, match="leaves out 'wide'"):
        assert set(pickle.loads(pickle.dumps(live)).posterior_samples(10)) == {"x", "total", "sign/of x"}


def test_bad_requests_name_their_argument(result):
    with pytest.raises(ValueError, match="n must be"):
        result.posterior_samples(0)
    with pytest.raises(ValueError, match="`seed`"):
        result.posterior_samples(5, seed="a")
    draws = replace(result._posterior.draws, log_weights=np.full(4096, -np.inf))
    with pytest.raises(ValueError, match="no posterior"):
        replace(result, _posterior=replace(result._posterior, draws=draws)).posterior_samples(5)


def test_an_estimate_gives_sites_in_the_models_shapes():
    def model(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.deterministic("table", shares[:, None] * shares[:2])
        numpyro.sample("counts", dist.Multinomial(10, shares), obs=counts)

    result = evidencecv.estimate(model, np.array([6, 3, 1]), progress_bar=False)
    samples = result.posterior_samples(2000)
    assert {name: values.shape for name, values in samples.items()} == {"shares": (2000, 3), "table": (2000, 3, 2)}
    assert stats.kstest(samples["shares"][:, 0], stats.beta(7, 6).cdf).pvalue > 1e-3
    mean = result.expectation(lambda sites: sites["shares"])
    assert (np.abs(mean.value - np.array([7, 4, 2]) / 13) < 4 * mean.std_error).all()


def test_a_model_with_only_a_discrete_latent_has_a_posterior():
    def model():
        coin = numpyro.sample("coin", dist.Bernoulli(0.5))
        numpyro.sample("seen", dist.Bernoulli(0.2 + 0.4 * coin), obs=1)

    result = evidencecv.estimate(model, progress_bar=False)
    for version in (result, pickle.loads(pickle.dumps(result))):
        assert abs(version.posterior_samples(1000)["coin"].mean() - 0.75) < 4 * np.sqrt(2 * 0.75 * 0.25 / 1000)
        mean = version.expectation(lambda sites: sites["coin"])
        assert abs(mean.value - 0.75) < 4 * mean.std_error < 0.1
