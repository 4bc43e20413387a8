"""A main mode in the prior's far tail is found, and a lucky weight does not decline a right answer."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats

from evidencecv import from_likelihood
from evidencecv.search.references import Coverage, Reference

GRID = np.linspace(-12, 12, 24001)


def contaminated(centre, y, xp=np):
    """Each reading is precise or wild, so the likelihood is flat between clusters of readings."""
    return xp.logaddexp(-0.5 * ((y - centre[..., None]) / 0.15) ** 2, -8.0).sum(-1)


def readings(far):
    return np.r_[np.linspace(-0.1, 0.1, 4), far + np.linspace(-0.1, 0.1, 9)]


def truth(y):
    return special.logsumexp(contaminated(GRID, y) + stats.norm.logpdf(GRID), b=1e-3)


@pytest.mark.parametrize("far", [-7.5, 5.0, 6.5])
def test_one_parameter(far, recovers):
    def model(y):
        factor("y", contaminated(sample("centre", dist.Normal()), y, jnp))

    recovers(model, readings(far), truth(readings(far)))


def test_one_parameter_among_others(recovers):
    def model(y):
        sample("others", dist.Normal(sample("b", dist.Normal().expand([4]))), obs=np.zeros(4))
        factor("y", contaminated(sample("centre", dist.Normal()), y, jnp))

    recovers(model, readings(6.0), truth(readings(6.0)) + 4 * stats.norm.logpdf(0, 0, 2**0.5))


def test_behind_a_callback(recovers):
    model = from_likelihood(lambda p: contaminated(np.asarray(p["centre"]), readings(6.0)), {"centre": dist.Normal()})
    recovers(model, None, truth(readings(6.0)))


@pytest.mark.parametrize("far", [90, 400])
def test_a_count_beyond_the_states_that_were_summed(far, recovers):
    def log_likelihood(count, xp):
        return xp.logaddexp(-0.5 * (count - 2.0) ** 2, 0.25 * far - 0.5 * (count - far) ** 2)

    def model():
        factor("y", log_likelihood(sample("count", dist.Geometric(0.2)), jnp))

    counts = np.arange(1000)
    recovers(model, None, special.logsumexp(log_likelihood(counts, np) + stats.geom.logpmf(counts + 1, 0.2)))


@pytest.mark.parametrize(("weight", "stands"), [(30.0, False), (1e12, True)])
def test_more_draws_settle_a_high_pilot_only_if_they_reach_its_points(weight, stands):
    """One of 100 points holds twice the ln Z = 0 of the run, whose proposal gives it this weight."""
    reference = Reference(np.zeros((100, 1)), np.zeros(100), np.r_[np.log(200), np.zeros(99)], None, np.log(2.5))
    coverage = Coverage(reference, np.r_[np.log(weight), np.full(99, np.log(1e3))])
    assert coverage.floor(0.0, 1) > 0.8
    assert (coverage.floor(0.0, 10_000) > 0) == stands
