"""A measured ratio pins its two terms to a ridge. On normal scores it bends, and climbs stall all along it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats


def ratio(noise):
    sample(
        "y", dist.Normal(sample("top", dist.Cauchy()) / sample("bottom", dist.LogUniform(1e-3, 1e5)), noise), obs=1.0
    )


def exact():
    """The density of the ratio at 1, which the noise changes only by its square."""
    return np.log((stats.cauchy.cdf(1e5) - stats.cauchy.cdf(1e-3)) / np.log(1e8))


@pytest.mark.sweep
@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-5])
def test_a_ridge_of_any_width_is_integrated(noise, recovers):
    recovers(ratio, noise, exact(), truth_error=noise**2)


@pytest.mark.sweep
def test_a_ridge_that_maps_can_follow_is_left_to_them(recovers):
    """A distance modulus. Whatever the Hubble constant, the magnitude that fits lies well inside its flat prior."""

    def model():
        modulus = sample("magnitude", dist.Uniform(-25, -15)) - 5 * jnp.log10(sample("hubble", dist.Uniform(20, 100)))
        sample("y", dist.Normal(modulus, 0.003), obs=-28.5)

    assert not recovers(model, None, np.log(0.1)).diagnostics.integrated_out
