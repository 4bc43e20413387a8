"""Data in float32 decide what they decide in NumPyro, although the likelihood is computed in 64 bits."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars
import pytest
from numpyro import sample
from scipy import stats

DOSE = np.tile(np.float32([0.1, 0.7, 0.3]), 4)
Y = np.random.default_rng(0).normal(3.0 * (DOSE > 0.2))


def evidence(x):
    return stats.multivariate_normal.logpdf(Y, cov=np.eye(12) + np.outer(x * 1.0, x * 1.0))


def regression(x):
    sample("y", dist.Normal(sample("b", dist.Normal()) * x), obs=Y)


TESTS = {
    "above": lambda dose: dose > 0.1,
    "equal": lambda dose: dose == 0.7,
    "floor": lambda dose: dose * 10 // 1,
}


@pytest.mark.parametrize("container", [np.asarray, jnp.asarray, pd.Series, polars.Series])
@pytest.mark.parametrize("name", TESTS)
def test_an_argument_in_float32(container, name, recovers):
    def model(dose):
        found = TESTS[name](dose)
        regression(found if container is jnp.asarray else np.asarray(found))

    assert not np.array_equal(TESTS[name](DOSE), TESTS[name](DOSE.astype(float)))
    recovers(model, {"dose": container(DOSE)}, evidence(TESTS[name](DOSE)))


@pytest.mark.parametrize("container", [np.asarray, jnp.asarray])
def test_an_array_that_the_model_closes_over(container, recovers):
    dose = container(DOSE)
    recovers(lambda: regression(jnp.where(jnp.asarray(dose) > 0.1, 1.0, 0.0)), None, evidence(DOSE > 0.2))


def test_data_that_were_clipped_at_an_edge_stay_in_the_support(recovers):
    def model(y):
        sample("y", dist.TruncatedNormal(sample("mean", dist.Normal()), high=0.1), obs=y)

    grid = np.linspace(-9, 9, 2001)
    joint = stats.norm.pdf(0.1, grid) / stats.norm.cdf(0.1, grid) * stats.norm.pdf(grid)
    recovers(model, np.float32([0.1]), np.log(np.trapezoid(joint, grid)))
