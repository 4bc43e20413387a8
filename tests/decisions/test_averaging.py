from dataclasses import replace
from itertools import product
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

import evidencecv
from evidencecv import EvidenceWarning, average, estimate, restrict

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
X = np.random.default_rng(0).normal(size=(40, 4))
Y = X @ [0.8, 0.3, 0.0, 0.15] + np.random.default_rng(1).normal(size=40)
SUBSETS, NAMES = np.array(list(product([False, True], repeat=4))), np.array(list("abcd"))
TRUTHS = np.array([stats.multivariate_normal.logpdf(Y, cov=np.eye(40) + X[:, s] @ X[:, s].T) for s in SUBSETS])


def regression(subset):
    def model():
        slopes = [numpyro.sample(str(name), dist.Normal()) for name in NAMES[subset]]
        mean = numpyro.deterministic("mean", X[:, subset] @ jnp.array(slopes))
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=Y)

    return model


@pytest.fixture(scope="module")
def results():
    return {"".join(NAMES[subset]): estimate(regression(subset)) for subset in SUBSETS}


@pytest.mark.parametrize("share", [0.5, 0.2])
def test_inclusion_over_all_sixteen_subsets(results, share):
    prior = np.where(SUBSETS, share, 1 - share).prod(axis=1)
    table = average(results, None if share == 0.5 else 7 * prior).inclusion
    assert list(table) == ["prior_probability", "probability", "log_bayes_factor", "log_bayes_factor_error"]
    assert sorted(table.index) == list(NAMES)
    table, probability = table.loc[NAMES], softmax(TRUTHS + np.log(prior)) @ SUBSETS
    factor = stats.logistic.ppf(probability) - stats.logistic.ppf(share)
    np.testing.assert_allclose(table["prior_probability"], share)
    assert (abs(table["log_bayes_factor"] - factor) < 4 * table["log_bayes_factor_error"] + 1e-6).all()
    assert (abs(table["probability"] - probability) < table["log_bayes_factor_error"] + 1e-6).all()


def test_groups_of_models_get_rows_after_the_sites(results):
    members = {"several": SUBSETS.sum(axis=1) > 1, ("c", "d"): SUBSETS[:, 2:].any(axis=1)}
    mixed = average(results, groups={group: np.array(list(results))[own] for group, own in members.items()})
    assert list(mixed.inclusion.index[4:]) == list(members) and "several" in repr(mixed)
    for (_, row), own in zip(mixed.inclusion[4:].iterrows(), members.values(), strict=True):
        factor = stats.logistic.ppf(softmax(TRUTHS) @ own) - stats.logistic.ppf(own.mean())
        assert row["prior_probability"] == pytest.approx(own.mean())
        assert abs(row["log_bayes_factor"] - factor) < 4 * row["log_bayes_factor_error"] + 1e-6


@pytest.mark.parametrize(
    ("groups", "message"),
    [({"two": "ab"}, "list of model names"), ({"two": ["ab", "ba"]}, "names 'ba'"), ({"a": ["ab"]}, "Rename")],
)
def test_bad_groups_are_named(results, groups, message):
    with pytest.raises(ValueError, match=message):
        average(results, groups=groups)


def test_the_error_of_a_factor_matches_a_simulation(results):
    noise = np.random.default_rng(0).normal(0, 0.02, (300, 16))
    tables = [
        average(
            {
                name: replace(r, log_evidence=v, std_error=0.02)
                for (name, r), v in zip(results.items(), row, strict=True)
            }
        ).inclusion
        for row in TRUTHS + noise
    ]
    spread = np.std([table["log_bayes_factor"] for table in tables], axis=0)
    np.testing.assert_allclose(tables[0]["log_bayes_factor_error"], spread, rtol=0.17)


def test_the_draws_have_the_mixture_s_mean_and_its_spikes(results):
    mixed, probabilities, means = average(results), softmax(TRUTHS), np.zeros((16, 4))
    for row, subset in zip(means, SUBSETS, strict=True):
        row[subset] = np.linalg.solve(X[:, subset].T @ X[:, subset] + np.eye(subset.sum()), X[:, subset].T @ Y)
    draws, marked = mixed.posterior_samples(4000), mixed.posterior_samples(4000, absent=np.nan)
    assert draws["mean"].shape == (4000, 40)
    np.testing.assert_allclose(draws["mean"], np.column_stack([draws[name] for name in NAMES]) @ X.T, atol=1e-9)
    for name, mean, included in zip(NAMES, probabilities @ means, probabilities @ SUBSETS, strict=True):
        assert abs(draws[name].mean() - mean) < 4 * draws[name].std() / 4000**0.5
        assert abs(np.isfinite(marked[name]).mean() - included) < 0.005


def test_a_held_site_is_not_included_even_after_storage(mixed, tmp_path):
    restrict(mixed.model, fix={"slope": 0.0}).save(tmp_path / "null")
    both = average({"null": evidencecv.load(tmp_path / "null"), "slope": estimate(mixed.model)})
    slope, level = both.inclusion.loc["slope"], both.inclusion.loc["level"]
    assert abs(slope["log_bayes_factor"] - mixed.slope()[1]) < 4 * slope["log_bayes_factor_error"]
    assert level["probability"] == 1 and np.isnan(level["log_bayes_factor"])
    assert both.posterior_samples(20)["level"].shape == (20, 100)


def test_an_unreliable_member_warns(results):
    with pytest.warns(EvidenceWarning, match="'a' is unreliable"):
        mixed = average(results | {"a": replace(results["a"], reliable=False)})
    with pytest.warns(EvidenceWarning, match="'a' is unreliable"):
        mixed.posterior_samples(5)
    assert "NOT RELIABLE" in repr(mixed)


def test_a_result_stored_without_its_latents_says_so():
    old = evidencecv.load(Path(__file__).parents[1] / "results" / "fixtures" / "result-v1.npz")
    with pytest.warns(EvidenceWarning, match="without the names of their latent sites"):
        assert len(average({"old": old}).inclusion)


def test_bad_input_is_named(results):
    def longer():
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal().expand([2])).sum(), 1.0), obs=Y)

    with pytest.raises(ValueError, match="'a' has different shapes"):
        average({"one": results["a"], "two": estimate(longer)}).posterior_samples(10)
    with pytest.raises(TypeError, match=r"results\['a'\]"):
        average({"a": longer})
    with pytest.raises(ValueError, match="`prior`"):
        average(results, [1, 2])
