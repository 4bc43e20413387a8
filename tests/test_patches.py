"""What the stand-ins for private functions of JAX are there for. tests/density/test_staleness.py has more."""

import gc
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import sample
from scipy import stats

from evidencecv import ModelError, estimate, patches
from evidencecv.settings import jax_scope


def test_no_copy_of_an_array_passes_between_the_two_precisions(recovers):
    stamps = 1.7e9 + np.arange(5.0)  # all equal in float32

    def model():
        sample("y", dist.Normal(sample("b", dist.Normal()) * (jnp.asarray(stamps) - 1.7e9)), obs=np.arange(5.0))

    before = jax.jit(lambda x: x + jnp.asarray(stamps))
    before(0.0)
    gc.freeze()
    try:
        covariance = np.eye(5) + np.outer(range(5), range(5))
        result = recovers(model, None, stats.multivariate_normal.logpdf(range(5), cov=covariance))
    finally:
        gc.unfreeze()
    assert before(0.0).dtype == jax.jit(lambda x: x * jnp.asarray(stamps))(1.0).dtype == jnp.float32 and result


def test_a_jitted_function_that_runs_at_once_is_not_stale(recovers):
    settings = {}
    scale = jax.jit(lambda x: x * settings["scale"])

    def model():
        with jax.ensure_compile_time_eval():
            width = float(scale(np.ones(())))
        sample("y", dist.Normal(sample("x", dist.Normal(0, width))), obs=2.0)

    for settings["scale"] in (1.0, 3.0):
        recovers(model, None, stats.norm.logpdf(2, 0, np.hypot(1, settings["scale"])))


def decay(state, _, rate):
    return -rate * state


LINKS = {
    "covariance": lambda: sample("b", dist.MultivariateNormal(np.zeros(2), np.eye(2) + 1)).sum(),
    "jit": lambda: jax.jit(lambda x: 2 * x)(sample("b", dist.Normal())),
    "odeint": lambda: odeint(decay, 1.0, jnp.arange(2.0), sample("b", dist.Normal()))[1],
}


@pytest.mark.parametrize("name", LINKS)
def test_later_calls_leave_no_objects_behind(name):
    def objects_after(count):
        for y in np.linspace(0.5, 1, count):
            estimate(lambda y: sample("y", dist.Normal(LINKS[name]()), obs=y), np.array([y]), progress_bar=False)
        gc.collect()
        return len(gc.get_objects())

    objects_after(4)  # the first calls compile, and import
    before = objects_after(4)
    assert objects_after(4) - before < 4 * 100  # a trace that stayed in a cache would be about 1,000


def test_the_originals_are_put_back_even_after_an_error():
    with pytest.raises(ModelError):
        estimate(lambda: sample("x", dist.Normal()) / "text", progress_bar=False)
    assert all(getattr(owner, name) is original for owner, name, original, _ in patches._PATCHES)


def test_another_thread_keeps_numpyro_s_own_density():
    found = []

    def outside_the_range():
        found.append(jax.jit(lambda rate: dist.Poisson(rate).log_prob(0))(-1.0))

    with jax_scope(), patches.running(patches.Edition(lambda _: jnp.ones((), bool))):
        outside_the_range()
        (thread := threading.Thread(target=outside_the_range)).start()
        thread.join()
    assert found == [-np.inf, pytest.approx(1.0)]
