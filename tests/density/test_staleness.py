"""A run uses the model as it is at that time, in every process and thread."""

import importlib
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import handlers, plate, sample
from scipy import stats

from evidencecv import EvidenceWarning, compare, estimate


def marginal(variance, y=2.0):
    return stats.norm(0, variance**0.5).logpdf(y)


@pytest.mark.parametrize("groups", [1, 100])
def test_a_result_never_runs_its_model_again(groups):
    settings = {"scale": 1.0}

    def model():
        centre = sample("centre", dist.Normal(0.0, settings["scale"]))
        with plate("groups", groups):
            sample("y", dist.Normal(sample("effect", dist.Normal(centre, settings["scale"]))), obs=np.full(groups, 2.0))

    result = estimate(model, progress_bar=False)
    settings.clear()
    mean = result.expectation(lambda sites: sites["centre"])
    assert abs(mean.value - 2 * groups / (groups + 2)) < 5 * mean.std_error + 1e-9


def test_a_callback_that_has_changed_gives_no_further_draws():
    settings = {"shift": 0.0}

    def model():
        x = sample("x", dist.Normal())
        moved = jax.pure_callback(lambda x: np.asarray(x) + settings["shift"], jax.ShapeDtypeStruct((), x.dtype), x)
        sample("y", dist.Normal(moved), obs=2.0)

    result = estimate(model, progress_bar=False)
    settings["shift"] = 1.0
    with pytest.warns(EvidenceWarning, match="changed since|repeat themselves"):
        assert result.posterior_samples(20_000)["x"].mean() == pytest.approx(1, abs=5 * (0.5 / 3000) ** 0.5)


@pytest.mark.usefixtures("everything_is_slow")
def test_callbacks_are_told_apart_by_the_names_of_their_arguments(recovers):
    def simulator(named):
        return np.asarray(named.get("a", 0.0) + 3 * named.get("b", 0.0))

    def model(name):
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(jax.pure_callback(simulator, jax.ShapeDtypeStruct((), x.dtype), {name: x})), obs=2.0)

    recovers(model, "a", marginal(2))
    recovers(model, "b", marginal(10))


class Scaling:
    def __init__(self, settings):
        self.settings = settings

    def __call__(self, x):
        return self.settings["factor"] * x


def by_odeint(function):
    def slope(state, _):
        return jnp.array([0.0, function(state[0])])

    return lambda x: odeint(slope, jnp.array([x, 0.0]), jnp.arange(2.0))[1, 1]


CACHES = {
    "jit": jax.jit,
    "inlined": lambda function: jax.jit(function, inline=True),  # it leaves no equation of its own
    "cond": lambda function: lambda x: jax.lax.cond(x < 99, function, function, x),
    "checkpoint": jax.checkpoint,
    "odeint": by_odeint,
}


@pytest.mark.parametrize("name", CACHES)
def test_a_function_that_jax_has_cached_is_traced_anew(name, recovers):
    scaled = CACHES[name](Scaling(settings := {}))
    for settings["factor"] in (1.0, 3.0):
        truth = marginal(1 + settings["factor"] ** 2)
        recovers(lambda: sample("y", dist.Normal(scaled(sample("x", dist.Normal()))), obs=2.0), None, truth)


@pytest.mark.parametrize("holder", ["distribution", "transform"])
def test_a_cached_function_inside_a_distribution_is_traced_anew(holder, recovers):
    scaled = jax.jit(Scaling(settings := {}))

    class Stretched(dist.Normal):
        def log_prob(self, value):
            return dist.Normal(scaled(self.loc)).log_prob(value)

    class Shift(dist.transforms.AffineTransform):
        def _inverse(self, y):
            return y - scaled(self.loc)

    def model():
        x = sample("x", dist.Normal())
        shifted = dist.TransformedDistribution(dist.Normal(), Shift(x, 1.0))
        sample("y", (Stretched(x) if holder == "distribution" else shifted).expand([1]).to_event(), obs=np.full(1, 2.0))

    for settings["factor"] in (1.0, 3.0):
        recovers(model, None, marginal(1 + settings["factor"] ** 2))


def test_threads_and_enclosing_handlers_do_not_meet(recovers):
    def run(name):
        def model():
            for index in range(8):
                sample(f"y{name}{index}", dist.Normal(sample(f"{name}{index}", dist.Normal())), obs=2.0)

        recovers(model, None, 8 * marginal(2))

    with handlers.trace() as outside, handlers.seed(rng_seed=0):
        run("a")
    assert not outside
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, "bcd"))


MODULE = """
import numpyro, numpyro.distributions as dist
NOISE = 1.0
def model():
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), NOISE), obs=2.0)
def other():
    numpyro.sample("y", dist.Normal(), obs=2.0)
"""


def test_workers_with_another_copy_of_the_model_are_not_used(tmp_path, monkeypatch, recovers):
    (tmp_path / "edited.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("edited")
    module.NOISE = 2.0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.warns(EvidenceWarning, match="worker's model differs"):
            here = recovers(module.model, None, marginal(5), executor=pool)
        with pytest.warns(EvidenceWarning, match="rows are estimated here"):
            table = compare({"edited": module.model, "other": module.other}, executor=pool)
    assert table.loc["edited", "log_evidence"] == pytest.approx(here.log_evidence, abs=1e-3)


SCRIPT = """
import sys, numpy as np, numpyro, numpyro.distributions as dist, evidencecv
from numpyro.contrib.control_flow import scan
def model(y):
    stay = numpyro.sample("stay", dist.Uniform())
    def step(state, value):
        state = numpyro.sample("state", dist.Bernoulli(state * stay + (1 - state) * (1 - stay)))
        numpyro.sample("y", dist.Normal(state, 0.5), obs=value)
        return state, None
    scan(step, 0, y)
print(evidencecv.estimate(model, np.linspace(0, 1, 10), checkpoint=sys.argv[1], progress_bar=False).log_evidence)
"""


def test_a_checkpoint_of_a_scan_is_replayed_under_any_hash_seed(tmp_path):
    found = set()
    for seed in "12":
        command, environment = [sys.executable, "-c", SCRIPT, tmp_path / "run"], os.environ | {"PYTHONHASHSEED": seed}
        answer = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
        found.add((answer, (tmp_path / "run").stat().st_size))
    assert len(found) == 1
