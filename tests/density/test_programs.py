import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import evidencecv
from evidencecv.density.compiled import CompiledModel


@pytest.fixture
def compilations():
    events = []

    def listen(event, seconds, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_changed_data_is_never_stale_and_compiles_nothing(recovers, compilations):
    passed, enclosed, noise = np.array([0.3]), np.array([-0.5]), 1.0

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) + enclosed, noise), obs=y)

    def check():
        recovers(model, {"y": passed}, stats.norm(enclosed[0], np.hypot(1, noise)).logpdf(passed[0]))

    check()
    assert compilations
    compilations.clear()
    passed[0] = 2.0
    check()
    enclosed[0] = 1.5
    check()
    noise = 0.4
    check()
    assert not compilations


def test_models_that_differ_inside_a_loop_do_not_share_a_program():
    def with_rate(rate):
        def model():
            x = numpyro.sample("x", dist.Normal())
            numpyro.factor("fit", jax.lax.scan(lambda value, _: (rate * value, None), x, length=3)[0])

        return CompiledModel(model, None)

    assert [with_rate(rate).program.run(np.ones((1, 1)), np.zeros((2, 1)), False)[0] for rate in (2.0, 3.0)] == [
        8.0,
        27.0,
    ]


@pytest.mark.parametrize("in_closure", [False, True])
def test_32_bit_nuts_works_before_and_after_and_costs_no_digits(in_closure, recovers):
    x = 1e4 + np.linspace(0, 1, 5)  # float32 keeps only three digits of its variation
    y = np.linspace(0, 1, 5)

    def model(covariate=x):
        numpyro.sample("y", dist.Normal(numpyro.sample("shift", dist.Normal()) + covariate - 1e4, 0.001), obs=y)

    data = {} if in_closure else {"covariate": x}

    def run_nuts():
        mcmc = MCMC(NUTS(model), num_warmup=10, num_samples=10, progress_bar=False)
        mcmc.run(jax.random.key(0), **data)
        assert mcmc.get_samples()["shift"].dtype == np.float32
        return mcmc

    before = run_nuts()
    result = recovers(model, data, stats.multivariate_normal(np.zeros(5), 1 + 1e-6 * np.eye(5)).logpdf(np.zeros(5)))
    result.posterior_samples(10)
    assert run_nuts().get_samples().keys() == before.get_samples().keys()


def test_a_live_result_keeps_no_64_bit_copy_of_an_index_that_the_model_closes_over():
    group = np.repeat(np.arange(90), 2)

    def model():
        level = numpyro.sample("level", dist.Normal().expand([90]))
        numpyro.sample("y", dist.Normal(level[group]), obs=np.linspace(-1, 1, 180))

    result = evidencecv.estimate(model, progress_bar=False)
    assert result.diagnostics.integrated_out
    assert numpyro.infer.util.log_density(model, (), {}, {"level": jax.numpy.zeros(90)})[0].dtype == np.float32


@pytest.mark.parametrize("declared", [np.float32, np.float64])
@pytest.mark.usefixtures("everything_is_slow")
def test_a_callback_gets_float64_on_any_thread_and_may_declare_float32(declared, recovers):
    seen = set()

    def fit(x):
        seen.add(x.dtype)
        return -0.5 * np.sum(np.asarray(x, float) ** 2)

    def model():
        for name in "ab":  # independent branches, which XLA may run on threads of its own
            x = numpyro.sample(name, dist.Normal())
            numpyro.factor(
                f"fit {name}", jax.pure_callback(fit, jax.ShapeDtypeStruct((), declared), x * np.ones(400) / 20)
            )

    recovers(model, None, -np.log(2), 1e-6)
    assert seen == {np.dtype(float)}


@pytest.mark.usefixtures("everything_is_slow")
def test_a_callback_with_its_own_derivative(recovers):
    def outside(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x)

    fit = jax.custom_jvp(lambda x: outside(lambda x: -50 * np.square(x), x))
    fit.defjvp(lambda xs, steps: (fit(*xs), outside(lambda x: -100 * np.asarray(x), *xs) * steps[0]))
    recovers(lambda: numpyro.factor("fit", fit(numpyro.sample("x", dist.Normal()))), None, -0.5 * np.log(101))


def test_batched_factorisations_do_not_deadlock():
    script = """
import numpy as np, numpyro, numpyro.distributions as dist
import evidencecv
from evidencecv.density.compiled import CompiledModel

def model(y):
    for name in "ab":
        covariance = numpyro.sample(name, dist.Wishart(12.0, np.eye(8)))
        numpyro.sample("y" + name, dist.MultivariateNormal(np.zeros(8), covariance), obs=y)

rng = np.random.default_rng(0)
compiled = CompiledModel(model, rng.normal(size=(30, 8)))
for gradient in (False, True):
    points = rng.normal(size=(3000, compiled.dim))
    assert np.isfinite(compiled.program.run(points, compiled.plain_centring, gradient)).all()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_an_accelerator_gets_larger_batches_within_the_same_memory(monkeypatch):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    program = CompiledModel(model, np.zeros(100_000)).program
    monkeypatch.setattr(program, "_device", SimpleNamespace(platform="cpu"))
    on_the_cpu = program.batch_size()
    monkeypatch.setattr(program, "_device", SimpleNamespace(platform="gpu"))
    assert 8 * on_the_cpu <= program.batch_size() <= 2**25 / 100_000
