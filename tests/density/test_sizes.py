"""A model that is too large is refused from its shapes, and memory follows what is asked for."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, plate, sample
from scipy import stats

from evidencecv import ModelError, estimate
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.programs import Program

LONG = np.random.default_rng(0).normal(size=50_000)


def switches(count, states):
    """So many to each of 200 rows, which are too many to draw."""

    def model():
        with plate("rows", 200):
            total = sum(sample(f"on{index}", dist.DiscreteUniform(0, states - 1)) for index in range(count))
            sample("y", dist.Normal(total * 1.0), obs=np.full(200, 3.0))

    return model


TOO_LARGE = {
    "a column": (
        lambda: sample("y", dist.Normal(sample("b", dist.Normal()) * LONG), obs=LONG[:, None]),
        "'y'.*broadcast",
    ),
    "in a factor": (
        lambda: factor("fit", -jnp.sum((sample("b", dist.Normal()) * LONG - LONG[:, None]) ** 2)),
        r"\(50000, 50000\).*broadcasts",
    ),
    "many switches": (switches(21, 2), "'on0'.*512 at most.*table of 419,430,400 numbers"),
    "wide switches": (switches(6, 20), "table of 12,800,000,000 numbers"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_it_is_refused_before_anything_is_compiled(name, monkeypatch):
    monkeypatch.setattr(Program, "compile", lambda *_: pytest.fail("a program was compiled"))
    with pytest.raises(ModelError, match=TOO_LARGE[name][1]):
        estimate(TOO_LARGE[name][0])


def test_a_huge_site_that_the_density_does_not_need_is_no_obstacle():
    def model():
        deterministic("table", (mean := sample("mean", dist.Normal())) * LONG + LONG[:, None])
        sample("y", dist.Normal(mean), obs=1.0)

    assert CompiledModel(model, None).program.run(np.zeros((1, 1)), np.zeros((2, 1)), False) == pytest.approx(
        stats.norm.logpdf(1)
    )


def test_states_are_visited_as_many_at_a_time_as_memory_allows():
    def model():
        sample("y", dist.Normal(sample("level", dist.DiscreteUniform(-500, 499)) * 1.0), obs=LONG)

    compiled = CompiledModel(model, None)
    assert compiled.program.largest <= 2**24
    found = compiled.program.run(np.zeros((1, 0)), np.zeros((2, 0)), False)
    assert found == pytest.approx(stats.norm.logpdf(LONG).sum() - np.log(1000))


def test_to_arviz_copies_the_data_for_few_draws():
    result = estimate(
        lambda y: sample("y", dist.Normal(sample("mean", dist.Normal())), obs=y), LONG, progress_bar=False
    )
    result.to_arviz(4)
    tracemalloc.start()
    returned = result.to_arviz(40).log_likelihood["y"].nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert returned <= peak < 4 * returned


def test_a_limit_that_ends_the_run_of_a_large_model_is_named():
    def model():
        effect = sample("effect", dist.Normal(0, sample("spread", dist.HalfNormal())).expand([7000]))
        sample("y", dist.Poisson(jnp.exp(effect)), obs=np.arange(7000) % 3)

    with pytest.raises(ModelError, match=r"max_time.* ended the run before the model's 7,001 latents"):
        estimate(model, max_time=0.01, progress_bar=False)
