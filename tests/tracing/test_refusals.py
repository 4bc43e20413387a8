import re

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from scipy import stats

from evidencecv import EvidenceWarning, ModelError, estimate

Y = np.array([0.5, 1.0, 2.0])


def with_prior(prior):
    return lambda: sample("y", dist.Normal(sample("slope", prior()).sum(), 1.0), obs=1.0)


def subsampled():
    mean = sample("mean", dist.Normal())
    with plate("rows", 3, subsample_size=2) as rows:
        sample("y", dist.Normal(mean), obs=jnp.asarray(Y)[rows])


def regression(x, y):
    sample("y", dist.Normal(sample("slope", dist.Normal()) * x), obs=y)


def counts(y, validate):
    sample("y", dist.Poisson(sample("rate", dist.Exponential()), validate_args=validate), obs=y)


def impossible():
    numpyro.factor("never", jnp.where(sample("x", dist.Uniform()) > 2, 0.0, -jnp.inf))


def branching():
    sample("y", dist.Normal(1.0 if sample("x", dist.Normal()) > 0 else 0.0), obs=1.0)


def coupled_switches():
    with plate("switches", 40):
        on = sample("on", dist.Bernoulli(0.5))
    sample("y", dist.Normal(on.sum() + sample("x", dist.Normal())), obs=20.0)


REFUSALS = {
    "improper": (with_prior(lambda: dist.ImproperUniform(dist.constraints.real, (), ())), None, "'slope'.*proper"),
    "masked": (with_prior(lambda: dist.Normal().mask(False)), None, "'slope'.*mask"),
    "partly masked": (with_prior(lambda: dist.Normal(jnp.zeros(3)).mask(Y > 0.7)), None, "'slope'.*no prior"),
    "too large": (with_prior(lambda: dist.Normal().expand([2**20])), None, "1,048,576.*1,000,000.*'slope'"),
    "subsampled": (subsampled, None, "'rows'.*subsample_size"),
    "NaN": (regression, {"x": Y, "y": np.array([1.0, np.nan, 2.0])}, "'y'.*NaN.*obs_mask"),
    "infinite": (regression, {"x": Y, "y": np.array([1.0, np.inf, 2.0])}, "'y'.*infinite"),
    "NaN covariate": (regression, {"x": np.array([1.0, np.nan, 2.0]), "y": Y}, "'x'.*NaN"),
    "out of support": (counts, {"y": np.array([1, -2]), "validate": True}, "'y'.*outside the support"),
    "unvalidated": (counts, {"y": np.array([1.0, 2.5]), "validate": False}, "'y'.*outside the support"),
    "missing key": (regression, {"x": Y}, "`data`.*'y'"),
    "misspelt key": (regression, {"x": Y, "yy": Y}, "`data`.*'yy'"),
    "no data": (regression, None, "`data`.*'x'"),
    "zero likelihood": (impossible, None, "zero.*'never'"),
    "python branch": (branching, None, r"(?s)`model`.*jnp\.where"),
    "not enumerable": (coupled_switches, None, "'on'.*joint states"),
    "not a model": (None, None, "`model`"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_the_site_and_the_remedy(name):
    model, data, pattern = REFUSALS[name]
    with pytest.raises(ModelError, match=pattern):
        estimate(model, data, progress_bar=False)


def test_a_partly_undefined_likelihood_is_reported_with_its_share_and_an_example():
    def model():
        numpyro.factor("fit", 0.5 * jnp.log(sample("x", dist.Uniform(-1.0, 3.0))))

    with pytest.warns(EvidenceWarning, match="NaN"):
        result = estimate(model)
    share, example = re.search(r"about ([\d.]+)% of the prior.*x=(-?[\d.e-]+\d)", " ".join(result.warnings)).groups()
    assert float(share) == pytest.approx(25, abs=3)
    assert float(example) < 0
    assert abs(result.log_evidence - np.log(3**0.5 / 2)) < 4 * result.std_error


def test_params_are_held_and_named(recovers):
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal()), numpyro.param("noise", 2.0)), obs=1.0)

    with pytest.warns(EvidenceWarning, match="'noise'"):
        recovers(model, None, stats.norm(0, 5**0.5).logpdf(1.0))


def test_a_scaled_prior_is_integrated_as_written_and_named(recovers):
    grid = np.linspace(-8, 8, 2001)
    truth = np.log(np.trapezoid((stats.norm.pdf(grid) * stats.norm.pdf(1 - grid)) ** 2, grid))
    with pytest.warns(EvidenceWarning, match="'slope'"):
        recovers(handlers.scale(with_prior(dist.Normal), 2.0), None, truth)
