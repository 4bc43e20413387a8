"""What a result and the options do when latents are integrated out, on a model whose posterior is normal."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, plate, sample
from scipy import stats

from evidencecv import estimate, load
from evidencecv.latents.linear.integral import Linear
from evidencecv.latents.marginal import Marginal
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import NodeRule

SIZE = 80
Y = np.random.default_rng(0).normal(0.5, 1.2, SIZE)
PRIOR = np.ones((SIZE + 1, SIZE + 1)) + np.diag(np.r_[0, np.ones(SIZE)])  # of the mean, and then the effects
SEEN = PRIOR[1:, 1:] + 0.25 * np.eye(SIZE)
TRUTH = stats.multivariate_normal(cov=SEEN).logpdf(Y)
MEAN = PRIOR[:, 1:] @ np.linalg.solve(SEEN, Y)
COVARIANCE = PRIOR - PRIOR[:, 1:] @ np.linalg.solve(SEEN, PRIOR[1:])


@pytest.fixture(scope="module", params=["exact", "estimated"])
def model(request):
    """The factor changes nothing, but no proof can see that the rest is linear."""
    estimated = request.param == "estimated"

    def effects(y):
        mean = sample("mean", dist.Normal())
        with plate("rows", len(y)):
            effect = sample("effect", dist.Normal(mean))
            if estimated:
                factor("nothing", 0 * jnp.sin(effect))
            deterministic("residual", y - effect)
            sample("y", dist.Normal(effect, 0.5), obs=y)

    return effects


@pytest.fixture(scope="module")
def result(model):
    return estimate(model, Y, progress_bar=False)


def test_the_result_says_what_was_integrated_out(result):
    assert result.reliable
    assert abs(result.log_evidence - TRUTH) < 4 * result.std_error
    assert result.diagnostics.integrated_out == {"effect": "field"}
    assert "effect" in str(result)


def test_inner_draws_count_as_evaluations_and_an_exact_integral_as_one(result, request):
    exact = request.node.callspec.params["model"] == "exact"
    assert result.diagnostics.evals_per_draw == 1 if exact else result.num_evals > 4 * result.diagnostics.num_draws


@pytest.mark.parametrize("how", ["field", "stored", "units"])
def test_means_and_deviations_of_the_integrated_latents_match_the_closed_form(
    model, result, how, tmp_path, monkeypatch
):
    if how == "stored":
        result.save(tmp_path / "result")
        result = load(tmp_path / "result")
    if how == "units":
        monkeypatch.setattr("evidencecv.reduction.exact.linear_of", lambda _: None)
        monkeypatch.setattr(Nested, "first_rules", lambda *_: [(NodeRule(8, grid=True),)])
        result = estimate(model, Y, progress_bar=False)
    assert result.diagnostics.integrated_out == {"effect": "units" if how == "units" else "field"}
    mean = result.expectation(lambda sites: sites["effect"])
    variance = result.expectation(lambda sites: (sites["effect"] - MEAN[1:]) ** 2)
    assert (np.abs(mean.value - MEAN[1:]) < 5 * mean.std_error).all()
    assert (np.abs(variance.value - COVARIANCE.diagonal()[1:]) < 5 * variance.std_error).all()
    assert abs(variance.value.mean() - COVARIANCE[1, 1]) < 4 * variance.std_error.mean() / SIZE**0.5
    draws = result.posterior_samples(400)
    assert set(draws) == {"mean", "effect", "residual"}
    np.testing.assert_allclose(draws["residual"], Y - draws["effect"])


def test_arviz_gets_every_site(result):
    assert result.to_arviz().posterior["effect"].shape[-1] == SIZE


def test_it_starts_from_given_draws(model, recovers):
    draws = np.random.default_rng(1).multivariate_normal(MEAN, COVARIANCE, 500)
    found = recovers(model, Y, TRUTH, posterior={"mean": draws[:, 0], "effect": draws[:, 1:]}).diagnostics
    assert found.integrated_out == {"effect": "field"}


def test_workers_and_a_checkpoint_change_no_bit(model, result, tmp_path, monkeypatch):
    def answer(**options):
        again = estimate(model, Y, progress_bar=False, checkpoint=tmp_path / "run", **options)
        return again.log_evidence, again.std_error, again.num_evals

    expected = result.log_evidence, result.std_error, result.num_evals
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as processes:
        assert answer(executor=processes) == expected
    for kind, method in ((Marginal, "log_ratios"), (Linear, "run")):
        monkeypatch.setattr(kind, method, lambda *_: pytest.fail("an integral was repeated"))
    assert answer() == expected


@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
@pytest.mark.parametrize("max_evals", [5000, 30_000])
def test_max_evals_counts_the_inner_nodes(model, max_evals):
    limited = estimate(model, Y, max_evals=max_evals, progress_bar=False)
    assert limited.num_evals <= max_evals
    assert abs(limited.log_evidence - TRUTH) < 4 * limited.std_error or "max_evals" in " ".join(limited.warnings)
