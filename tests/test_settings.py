"""No setting of the user's process changes an answer, and no call changes a setting."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental import io_callback
from matplotlib import pyplot
from numpyro import sample
from scipy import special, stats

import evidencecv
from evidencecv import EvidenceWarning, ModelError, compare, estimate
from evidencecv.density.programs import compiled_with

X = np.linspace(-2, 2, 20)
Y = 0.5 * X
LINE = stats.multivariate_normal.logpdf(Y, cov=np.eye(20) + 1 + np.outer(X, X))
NORMAL = stats.norm.logpdf(1, 0, 2**0.5)


def line():
    b = sample("b", dist.Normal().expand([2]))
    sample("idle", dist.Poisson(3.0))
    sample("y", dist.Normal(np.column_stack([X**0, X]) @ b), obs=Y)


def test_the_strictest_settings_change_nothing(tmp_path):
    plain = estimate(line)
    with ExitStack() as stack:
        for setting in (jax.debug_nans, jax.debug_infs, jax.disable_jit, jax.check_tracer_leaks):
            stack.enter_context(setting(True))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.transfer_guard("disallow"))
        stack.enter_context(np.errstate(all="raise"))
        stack.enter_context(special.errstate(all="raise"))
        stack.enter_context(warnings.catch_warnings(action="error", category=RuntimeWarning))
        result = estimate(line)
        far = evidencecv.restrict(line, fix={"b": 30.0})
        tail = evidencecv.restrict(line, where=lambda s: 1 < s["b"][0] < 9)
        table = compare({"line": result, "far": far, "tail": tail})
        assert len(evidencecv.average(table.attrs["results"]).posterior_samples(10)["b"]) == 10
        assert result.expectation(lambda s: s["b"][1]).value == pytest.approx(X @ Y / (1 + X @ X), abs=0.01)
        (
            result.to_arviz(predictive=True),
            result.plot(),
            evidencecv.plot_compare(table),
            result.save(tmp_path / "result"),
        )
        assert "reliable" in repr(pickle.loads(pickle.dumps(tail)))
        assert evidencecv.integrate(lambda u: np.exp(-900 * u[:, 0]), 1, 4096).value == pytest.approx(1 / 900, rel=0.9)
        assert jax.config.jax_debug_nans and jax.config.jax_disable_jit and np.geterr()["under"] == "raise"
    pyplot.close("all")
    assert result.log_evidence == plain.log_evidence and abs(result.log_evidence - LINE) < 4 * result.std_error


def test_the_users_compiled_functions_survive_a_call_that_fails_and_one_that_shares_their_arrays(recovers):
    traces, days = [], np.array([2459000.13, 2459000.14])
    scaled = jax.jit(lambda x: (traces.append(x), x * days)[1])
    scaled(1.0)
    with pytest.raises(ModelError, match="32"):
        estimate(lambda: sample("x", dist.Normal().expand([32])) + jnp.zeros(3))
    truth = stats.multivariate_normal.logpdf(days - 2459000, cov=1 + 1e-4 * np.eye(2))
    recovers(lambda: sample("y", dist.Normal(sample("x", dist.Normal()) + 2459000, 0.01), obs=days), None, truth)
    assert scaled(2.0).dtype == np.float32 and len(traces) == 1


def test_a_warning_points_at_the_users_line():
    with pytest.warns(EvidenceWarning) as caught:
        estimate(line, max_evals=200).posterior_samples(5)
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize(
    "report",
    [
        lambda x: jax.debug.print("{}", x),
        lambda x: jax.debug.print("{}", x, ordered=True),
        lambda x: jax.debug.callback(print, x),
        lambda x: io_callback(print, None, x),
    ],
)
@pytest.mark.usefixtures("everything_is_slow")
def test_a_model_may_print(report, recovers, capsys):
    def model():
        report(mean := sample("mean", dist.Normal()) * sample("on", dist.Bernoulli(0.5)))
        sample("y", dist.Normal(mean), obs=1.0)

    result = recovers(model, None, np.logaddexp(NORMAL, stats.norm.logpdf(1)) - np.log(2))
    assert len(result.posterior_samples(5)["on"]) == 5 and capsys.readouterr().out


@pytest.mark.parametrize("count", [1, 9])  # the states of the second would be summed by enumeration
@pytest.mark.usefixtures("everything_is_slow")
def test_a_callback_may_follow_discrete_latents(count, recovers):
    def model():
        total = sum(sample(f"on{index}", dist.Bernoulli(0.5)) for index in range(count)) * 1.0
        sample("y", dist.Normal(jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), total.dtype), total)), obs=1.0)

    totals = np.arange(count + 1)
    recovers(model, None, np.log(stats.binom.pmf(totals, count, 0.5) @ stats.norm.pdf(1, totals**0.5)))


@pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
def test_workers_take_on_the_callers_settings_for_the_length_of_a_job(recovers):
    def model(y):
        sample("y", dist.Normal(jnp.dot(sample("x", dist.HalfNormal().expand([1])), jnp.ones(1))), obs=y)

    with jax.enable_x64(True):
        y = jnp.asarray([0.1])
    truth = np.log(2) + stats.norm.logpdf(0.1, 0, 2**0.5) + stats.norm.logcdf(0.1 / 2**0.5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        recovers(model, y, truth, executor=pool)
        with jax.enable_x64(True), numpyro.validation_enabled(False), jax.default_matmul_precision("highest"):
            recovers(model, y, truth, executor=pool)
            assert compare({"a": model, "b": model}, y, prior=[1, 9], executor=pool)["reliable"].all()
        assert pool.submit(evidencecv.internals.validation_is_on).result()


@pytest.mark.parametrize(
    "said", ["RESOURCE_EXHAUSTED: Out of memory", "Unable to initialize backend 'cuda': CUDA_ERROR_OUT_OF_MEMORY"]
)
def test_a_worker_that_runs_out_of_memory_is_reported_as_that(said, recovers):
    caller = os.getpid()

    def greedy():
        if os.getpid() != caller:
            raise jax.errors.JaxRuntimeError(said)
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=1.0)

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.warns(EvidenceWarning, match="ran out of memory.*XLA_PYTHON_CLIENT_PREALLOCATE"):
            recovers(greedy, None, NORMAL, executor=pool)
        with pytest.warns(EvidenceWarning, match="'greedy' failed.*ran out of memory"):
            compare({"greedy": greedy, "small": lambda: sample("y", dist.Normal(), obs=1.0)}, executor=pool)


def test_an_option_that_xla_does_not_know_costs_none_of_the_others():
    lowered, given = jax.jit(jnp.sin).lower(1.0), []

    class Watched:
        def compile(self, options):
            given.append(options)
            return lowered.compile(options)

    for _ in range(2):
        assert (
            compiled_with(Watched(), {"xla_cpu_not_yet_invented": True, "xla_backend_optimization_level": 0})(0.0) == 0
        )
    assert given[1:] == [{"xla_backend_optimization_level": 0}] * 2


APART = """
import multiprocessing, jax, numpy as np, numpyro, numpyro.distributions as dist, evidencecv
def run(x=1.0):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * x), obs=1.0)
    return evidencecv.estimate(model, progress_bar=False).log_evidence
with multiprocessing.get_context("fork").Pool(1) as pool:  # JAX has not started yet
    print(pool.apply(run))
for device in jax.devices():
    with jax.enable_x64(True):
        x = jax.device_put(np.ones(1), device)
    print(run(x))
    with jax.default_device(device):
        print(run())
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(run).get(60))
"""


def test_a_second_device_serves_and_a_child_forked_from_jax_refuses():
    flags = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    done = subprocess.run([sys.executable, "-c", APART], env=flags, capture_output=True, text=True, timeout=300)
    np.testing.assert_allclose(np.array(done.stdout.split(), float), np.full(5, NORMAL), atol=1e-4, err_msg=done.stderr)
    assert "RuntimeError: This process was forked" in done.stderr and "spawn" in done.stderr
