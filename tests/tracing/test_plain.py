import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from evidencecv import ModelError, estimate, from_likelihood, restrict

X = np.column_stack([np.linspace(-1, 1, 12), np.cos(np.arange(12))])
Y = 0.3 + X @ [1.0, -0.5] + np.random.default_rng(0).normal(0, 0.5, 12)
PRIORS = {"level": dist.Normal(), "slopes": dist.Normal().expand([2])}
TRUTH = stats.multivariate_normal.logpdf(Y, cov=0.25 * np.eye(12) + 1 + X @ X.T)


class Counted:
    def __init__(self):
        self.sizes = []

    def __call__(self, p):
        level = np.asarray(p["level"])
        assert level.dtype == np.float64
        self.sizes.append(level.size)
        residuals = Y - level[..., None] - p["slopes"] @ X.T
        return -2 * (residuals**2).sum(axis=-1) - 6 * np.log(np.pi / 2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_numpy_is_called_only_for_the_counted_evaluations(vectorized, recovers):
    function = Counted()
    result = recovers(from_likelihood(function, PRIORS, vectorized), None, TRUTH)
    assert result.information > 0 and result.posterior_samples(10)["slopes"].shape == (10, 2)
    assert sum(function.sizes) <= result.num_evals + 8
    assert max(function.sizes) > 100 if vectorized else max(function.sizes) == 1


@pytest.mark.parametrize("vectorized", [False, True])
def test_jax_is_compiled(vectorized, recovers):
    calls = []

    def function(p):
        calls.append(1)
        return dist.Normal(p["level"][..., None] + jnp.dot(p["slopes"], X.T), 0.5).log_prob(Y).sum(axis=-1)

    recovers(from_likelihood(function, PRIORS, vectorized), None, TRUTH)
    assert len(calls) < 20


def test_a_function_that_swallows_the_tracer_s_error_is_not_compiled(recovers):
    def function(p):
        try:
            penalty = float(p["mean"]) ** 2
        except Exception:
            penalty = 0.0
        return -0.5 * (penalty + p["mean"] ** 2)

    recovers(from_likelihood(function, {"mean": dist.Normal()}), None, -0.5 * np.log(3))


def test_branches_discrete_priors_and_restriction(recovers):
    def function(p):
        return -np.inf if p["rate"] > 0.5 else int(p["count"]) * np.log(p["rate"])

    model = from_likelihood(function, {"rate": dist.Uniform(), "count": dist.DiscreteUniform(0, 2)})
    recovers(model, None, np.log((1 / 2 + 1 / 8 + 1 / 24) / 3))
    held = restrict(model, fix={"count": 1})
    assert abs(held.log_evidence - np.log(1 / 8)) < 4 * held.std_error


def test_workers_and_a_checkpoint_give_the_same_answer(tmp_path):
    def function(p):
        return -0.5 * float(p["mean"] - 1) ** 2

    model = from_likelihood(function, {"mean": dist.Normal()})
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        spread = estimate(model, executor=pool, checkpoint=tmp_path / "run")
    assert spread.log_evidence == estimate(model).log_evidence and not spread.warnings
    calls = []
    resumed = from_likelihood(lambda p: (function(p), calls.append(1))[0], {"mean": dist.Normal()})
    assert estimate(resumed, checkpoint=tmp_path / "run").log_evidence == spread.log_evidence
    assert len(calls) < 100


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ((None, PRIORS), "`log_likelihood`"),
        ((Counted(), {}), "`priors`"),
        ((Counted(), {"level": stats.norm()}), r"priors\['level'\].*numpyro.distributions"),
        ((lambda p: Y - p["level"], PRIORS), r"shape \(12,\).*one number"),
        ((lambda p: None, PRIORS), "a NoneType"),
        ((lambda p: np.sum(np.array(p["level"])), PRIORS, True), "for each of the"),
        ((lambda p: p["levle"], PRIORS), "levle"),
    ],
)
def test_bad_input_is_named(arguments, pattern):
    with pytest.raises(ModelError, match=pattern):
        estimate(from_likelihood(*arguments))
