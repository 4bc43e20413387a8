"""Outside a stated support, a density is NumPyro's with its validation on, unless the class means something there."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import integrate, special

from benchmarks.zoo.families import FAMILIES
from evidencecv.tracing.parameters import DEFINED_OUTSIDE_SUPPORT, prepared

YES, NO, SECOND = np.array([True, True]), np.array([False, False]), np.array([False, True])
HALVES = dist.Categorical(np.array([0.5, 0.5]))


class Rounded(dist.Uniform):
    """A user's own: whatever lies above the top is recorded with density 0.1."""

    @dist.util.validate_sample
    def log_prob(self, value):
        return jnp.where(value > self.high, np.log(0.1), -jnp.log(self.high))


def below(top, y):
    return (y < top) / top


# By the top of a uniform: a distribution, its data, and their density.
CASES = {
    "left-censored": (
        lambda top: dist.LeftCensoredDistribution(dist.Uniform(0.0, top), SECOND),
        [0.5, 3.0],
        lambda top: below(top, 0.5) * min(1, 3 / top),
    ),
    "right-censored": (
        lambda top: dist.RightCensoredDistribution(dist.Uniform(top, top + 1), SECOND),
        [2.5, 2.0],
        lambda top: (1.5 < top < 2.5) * min(1, top - 1),
    ),
    "interval-censored": (
        lambda top: dist.IntervalCensoredDistribution(dist.Uniform(0.0, top), NO, NO),
        [[0.5, 0.5], [0.2, 3.0]],
        lambda top: below(top, 0.5) * (min(3, top) - 0.2) / top,
    ),
    "a mixture": (
        lambda top: dist.MixtureGeneral(
            HALVES, [dist.Uniform(0.0, top), dist.Uniform(0.0, 4.0)], support=dist.constraints.real
        ),
        [0.5, 3.0],
        lambda top: (below(top, 0.5) + 0.25) * (below(top, 3) + 0.25) / 4,
    ),
    "a shifted base": (
        lambda top: dist.TransformedDistribution(dist.Exponential(), dist.transforms.AffineTransform(top, 1.0)),
        [2.0, 3.0],
        lambda top: (top < 2) * np.exp(2 * top - 5),
    ),
    "a user's own": (
        lambda top: Rounded(0.0, top, validate_args=False),
        [0.5, 3.0],
        lambda top: (below(top, 0.5) or 0.1) * (below(top, 3) or 0.1),
    ),
    "an angle": (
        lambda top: dist.VonMises(top, 1.0, validate_args=False),
        [0.5, 6.0],
        lambda top: np.exp(np.cos(0.5 - top) + np.cos(6 - top)) / (2 * np.pi * special.i0(1)) ** 2,
    ),
    "an added zero": (
        lambda top: dist.ZeroInflatedProbs(dist.DiscreteUniform(1, 4), top / 5, validate_args=False),
        [0, 2],
        lambda top: top / 5 * (1 - top / 5) / 4,
    ),
}


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("validation", [True, pytest.param(False, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("name", CASES)
def test_a_density_is_the_same_with_validation_on_or_off(name, validation, recovers):
    make, data, density = CASES[name]
    truth = np.log(integrate.quad(density, 0.25, 5, points=[0.5, 1.5, 2, 2.5, 3])[0] / 4.75)
    with numpyro.validation_enabled(validation):
        recovers(lambda: sample("y", make(sample("top", dist.Uniform(0.25, 5.0))), obs=np.array(data)), None, truth)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore")
def test_every_class_of_numpyro_is_as_with_validation_on_wherever_that_is_finite_and_else_zero_or_listed():
    for name, make in FAMILIES.items():

        def densities(make=make):
            with numpyro.validation_enabled(True):
                theirs = make(0.0)
                values = [jnp.full(theirs.shape(), number) for number in (-7.0, -0.5, 0.0, 0.5, 1.0, 7.0)]
                theirs = jax.vmap(theirs.log_prob)(jnp.stack(values))
            with numpyro.validation_enabled(False):
                return theirs, jax.vmap(prepared(make(0.0)).log_prob)(jnp.stack(values))

        with jax.enable_x64(True):
            try:
                theirs, ours = (np.fmax(each, -np.inf) for each in jax.jit(densities)())
            except (TypeError, ImportError):  # it takes whole numbers alone, or a package that NumPyro does not require
                assert name in ("CategoricalLogits", "CategoricalProbs", "OrderedLogistic", "GaussianCopulaBeta")
                continue
        if name == "IntervalCensoredDistribution":  # NumPyro lets its exponential base be negative
            theirs[:3] = -np.inf
        compared = np.isfinite(theirs) | (not issubclass(getattr(dist, name), DEFINED_OUTSIDE_SUPPORT))
        np.testing.assert_allclose(ours[compared], theirs[compared], rtol=1e-12, err_msg=name)
