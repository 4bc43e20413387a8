import pickle
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import evidencecv
from evidencecv import estimate, restrict

FIXTURES = Path(__file__).parent / "fixtures"


def gaussian(mean, variance):
    """The divergence from a standard normal."""
    return 0.5 * np.sum(variance + mean**2 - 1 - np.log(variance))


def means(y, noise=0.5):
    with numpyro.plate("units", len(y)):
        sample("y", dist.Normal(sample("mean", dist.Normal()), noise), obs=y)


def test_it_is_shown_and_stored(tmp_path):
    y = np.array([1.0, -2.0])
    result = estimate(means, y)
    assert result.information == pytest.approx(gaussian(0.8 * y, 0.2), abs=0.01)
    assert f"information   {result.information:.2f} nats" in repr(result)
    result.save(tmp_path / "result")
    for copy in (evidencecv.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert copy.information == result.information


def test_it_does_not_depend_on_the_prior_s_chart():
    result = estimate(lambda: sample("y", dist.Binomial(20, sample("p", dist.Beta(2.0, 3.0))), obs=15))
    truth = stats.beta(17, 8).expect(lambda p: stats.beta.logpdf(p, 17, 8) - stats.beta.logpdf(p, 2, 3))
    assert result.information == pytest.approx(truth, abs=0.01)


def test_it_counts_latents_that_are_integrated_or_summed_out():
    y = np.random.default_rng(0).normal(size=200)
    result = estimate(means, y)
    assert result.diagnostics.integrated_out
    assert result.information == pytest.approx(gaussian(0.8 * y, 0.2), rel=0.015)

    result = estimate(lambda: sample("y", dist.Normal(2.0 * sample("z", dist.Bernoulli(0.5))), obs=2.0))
    assert result.information == pytest.approx(np.log(2) - stats.bernoulli(stats.logistic.cdf(2)).entropy(), abs=0.03)


def test_a_region_is_held_against_its_own_prior():
    result = restrict(means, (np.zeros(1),), where=lambda s: s["mean"][0] > 1.5, tol=0.003)
    posterior, prior = stats.truncnorm(1.5 / 0.2**0.5, np.inf, 0, 0.2**0.5), stats.truncnorm(1.5, np.inf)
    assert result.information == pytest.approx(
        posterior.expect(lambda x: posterior.logpdf(x) - prior.logpdf(x)), abs=0.02
    )


def test_older_results_read_as_nan():
    pickled = pickle.loads((FIXTURES / "pickled-v1.pkl").read_bytes())["result"]
    for old in (evidencecv.load(FIXTURES / "result-v1.npz"), pickled):
        assert np.isnan(old.information) and "information" not in repr(old)
