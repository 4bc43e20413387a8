import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats

from evidencecv import EvidenceWarning, estimate, from_likelihood
from evidencecv.density import timing
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint

X = np.linspace(-2, 2, 60)
Y = 1 + 2 * X + 0.7 * np.random.default_rng(0).normal(size=60)


def conjugate_truth(x, y):
    design = np.c_[np.ones(len(x)), x]
    precision = design.T @ design + np.eye(2) / 25
    shape, rate = 3 + len(y) / 2, 2 + (y @ y - y @ design @ np.linalg.solve(precision, design.T @ y)) / 2
    constant = special.gammaln(shape) - special.gammaln(3) + 3 * np.log(2) - shape * np.log(rate) - np.log(25)
    return constant - (len(y) * np.log(2 * np.pi) + np.linalg.slogdet(precision)[1]) / 2


def log_likelihood(line, variance, x, y, np=jnp):
    return -0.5 * ((y - line[0] - line[1] * x) ** 2 / variance + np.log(2 * np.pi * variance)).sum()


def regression(likelihood):
    def model(x, y):
        variance = sample("variance", dist.InverseGamma(3.0, 2.0))
        factor("y", likelihood(sample("line", dist.Normal(0, 5 * jnp.sqrt(variance)).expand([2])), variance, x, y))

    return model


def behind_a_callback(seconds, calls):
    def slow(*arguments):
        calls.append(None)
        time.sleep(seconds)
        return log_likelihood(*map(np.asarray, arguments), np=np)

    return regression(lambda *args: jax.pure_callback(slow, jax.ShapeDtypeStruct((), args[1].dtype), *args))


def test_a_slow_callback_takes_few_evaluations(recovers):
    calls = []
    result = recovers(behind_a_callback(0.005, calls), (X, Y), conjugate_truth(X, Y))
    assert result.num_evals == len(calls) <= 2500


def test_a_large_data_set_takes_few_evaluations_and_fits_in_that_budget(recovers):
    x = np.linspace(-2, 2, 200_000)
    y = 1 + 2 * x + 0.7 * np.random.default_rng(0).normal(size=len(x))
    recovers(regression(log_likelihood), (x, y), conjugate_truth(x, y), max_evals=2500)


def test_a_resumed_run_keeps_the_timing_of_the_first(tmp_path, monkeypatch):
    model, answers = behind_a_callback(0.0, []), []
    for seconds in (1.0, 1e-6):
        monkeypatch.setattr(timing.Timing, "__call__", lambda self, evaluate, seconds=seconds: np.array([seconds]))
        result = estimate(model, (X, Y), checkpoint=tmp_path / "run", progress_bar=False)
        answers.append((result.log_evidence, result.num_evals))
    assert answers[0] == answers[1]
    assert answers[0][1] <= 2500


def test_max_time_allows_a_very_slow_likelihood_only_the_calls_that_fit():
    calls = []
    with pytest.warns(EvidenceWarning, match="max_time"):
        estimate(behind_a_callback(0.2, calls), (X, Y), max_time=4, progress_bar=False)
    assert len(calls) <= 1.2 * 4 / 0.2


def test_a_product_of_matrices_is_counted_by_its_multiplications():
    def cost(size):
        def model():
            matrix = sample("x", dist.Normal()) + np.eye(size)
            factor("fit", -(matrix @ matrix)[0, 0])

        return timing.cost_of(CompiledModel(model, None).program)

    assert cost(800) / cost(400) > 7


def test_a_callback_is_not_timed_while_its_gradient_is_being_traced():
    events = []

    def cheap(x):
        events.append("evaluated")
        return -np.square(x)

    @jax.custom_jvp
    def likelihood(x):
        return jax.pure_callback(cheap, jax.ShapeDtypeStruct((), x.dtype), x)

    @likelihood.defjvp
    def slow_to_trace(primals, tangents):
        time.sleep(1)
        events.append("traced")
        return likelihood(*primals), -2 * primals[0] * tangents[0]

    problem = Joint.of(CompiledModel(lambda: factor("y", likelihood(sample("x", dist.Normal()))), None)).problem()
    events.clear()
    problem.prepared()
    assert events == ["traced"] + ["evaluated"] * timing.TIMED_EVALS


def test_a_quick_numpy_likelihood_gets_the_starts_that_its_speed_allows(monkeypatch, recovers):
    """Half the mass lies in a narrow mode, to which about a thirtieth of the prior leads."""

    def two_modes(p):
        return np.logaddexp(*stats.norm.logpdf(np.asarray(p["x"])[:, None], [0.4, 0.95], [0.08, 0.002]).T)

    model = from_likelihood(two_modes, {"x": dist.Uniform()}, vectorized=True)
    monkeypatch.setattr(timing.Timing, "__call__", lambda self, evaluate: np.array([1e-5 * self.together]))
    assert recovers(model, None, np.log(2), 1e-6).diagnostics.num_starts >= 64
