import subprocess
import sys
import time
from math import log

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from threadpoolctl import threadpool_info

import evidencecv
from benchmarks.zoo.bundled import DIPPER
from evidencecv import EvidenceWarning, estimate
from evidencecv.models import dipper, sonar

BUNDLED = [(dipper, DIPPER.truth(), DIPPER.truth_error), (sonar, -125.99858, 5e-5)]


def coin(heads):
    numpyro.sample("heads", dist.Binomial(10, numpyro.sample("p", dist.Beta(1.0, 1.0))), obs=heads)


def means(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal().expand([3])), 0.5), obs=y)


Y = np.array([0.3, -1.2, 2.0])
MEANS_TRUTH = stats.norm(0, 1.25**0.5).logpdf(Y).sum()


@pytest.mark.parametrize(("module", "truth", "error"), BUNDLED)
def test_bundled_models_to_a_tight_tolerance_from_few_evaluations(module, truth, error, recovers):
    assert recovers(module.model, module.load_data(), truth, error, tol=0.002).num_evals <= 60_000


@pytest.mark.parametrize("module", [dipper, sonar])
def test_prior_draws_are_declared_unreliable_on_real_data(module):
    with pytest.warns(EvidenceWarning, match="effective sample size.*proposal="):
        assert not estimate(module.model, module.load_data(), proposal="prior", progress_bar=False).reliable


def test_the_papers_method_is_exact_on_a_polynomial_likelihood():
    for points in ("sobol", "iid"):
        result = estimate(coin, {"heads": 2}, proposal="prior", num_samples=2000, points=points)
        assert result.reliable
        assert result.diagnostics.num_draws == 2000
        assert result.log_evidence == pytest.approx(-log(11), abs=1e-9)


@pytest.mark.parametrize("method", ["mc", "ols", "lasso", "lslasso", "lslassox"])
@pytest.mark.parametrize("points", ["sobol", "halton", "iid"])
def test_every_method_on_every_kind_of_point(method, points, recovers):
    result = recovers(means, {"y": Y}, MEANS_TRUTH, method=method, points=points)
    assert (result.diagnostics.num_active == 0) == (method == "mc")


def test_controls_on_request_are_the_ones_offered(recovers):
    controls = evidencecv.Legendre(4, interactions=2)
    assert recovers(means, {"y": Y}, MEANS_TRUTH, controls=controls).diagnostics.num_controls == 3 * 4 + 3 * 16


def test_controls_cut_the_actual_error_on_sobol_points():
    errors = {
        method: [estimate(means, {"y": Y}, seed=seed, method=method).log_evidence - MEANS_TRUTH for seed in range(12)]
        for method in ("mc", "lslasso")
    }
    assert np.mean(np.square(errors["mc"])) > 10 * np.mean(np.square(errors["lslasso"]))


@pytest.mark.parametrize("seed", [3, jax.random.key(3), jax.random.PRNGKey(3)])
def test_a_seed_fixes_the_result(seed):
    first, again, other = (estimate(means, {"y": Y}, seed=each) for each in (seed, seed, 4))
    assert (first.log_evidence, first.std_error) == (again.log_evidence, again.std_error)
    assert first.log_evidence != other.log_evidence


def counting_model(seconds=0.0):
    calls = []

    def fit(x):
        calls.append(1)
        time.sleep(seconds)
        return -0.5 * np.asarray(x) ** 2

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("fit", jax.pure_callback(fit, jax.ShapeDtypeStruct((), x.dtype), x))

    return model, calls


def test_num_evals_is_the_number_of_calls_of_the_likelihood(recovers):
    model, calls = counting_model()
    assert recovers(model, None, -0.5 * log(2)).num_evals == len(calls)


def test_max_time_stops_a_slow_likelihood():
    model, calls = counting_model(seconds=0.01)
    with pytest.warns(EvidenceWarning, match="max_time"):
        result = estimate(model, max_time=2.0, tol=1e-9, progress_bar=False)
    assert not result.reliable
    assert len(calls) < 400


def test_an_unreachable_tolerance_is_reported():
    with pytest.warns(EvidenceWarning, match="Raise max_evals or tol"):
        result = estimate(means, {"y": Y}, tol=1e-12, max_evals=50_000)
    assert not result.reliable
    assert abs(result.log_evidence - MEANS_TRUTH) < 4 * result.std_error


def test_a_jump_that_all_replicates_straddle_alike_is_in_the_error_bar():
    edge = 0.5 + 1e-5  # next to a boundary between the strata of Sobol points

    def step():
        numpyro.factor("step", jnp.where(numpyro.sample("x", dist.Uniform()) < edge, log(2), 0.0))

    result = estimate(step, proposal="prior", method="mc")
    assert abs(result.log_evidence - log(1 + edge)) < 2 * result.std_error


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", 0),
        ("tol", float("nan")),
        ("num_samples", 2.5),
        ("max_evals", 3),
        ("max_time", -1),
        ("method", "ridge"),
        ("proposal", "flow"),
        ("points", "grid"),
        ("controls", 4),
        ("seed", "one"),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        estimate(means, {"y": Y}, **{name: value})


def test_global_state_is_left_alone():
    def state():
        threads = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return jax.config.jax_enable_x64, np.random.get_state()[1].tolist(), threads

    before = state()
    estimate(means, {"y": Y})
    assert state() == before


def test_import_is_light():
    check = "import sys, evidencecv; print([m for m in ('arviz', 'matplotlib', 'pandas', 'dask') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout.strip() == "[]"
