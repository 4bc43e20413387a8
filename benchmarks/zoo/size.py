"""Many parameters, or many rows."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import special, stats

from .case import Case, collector
from .reference import log_conjugate_regression, log_gamma_poisson, log_integral

CASES: list[Case] = []
case = collector("size", CASES)
_rng = np.random.default_rng(4)

_DESIGN = _rng.normal(size=(250, 99)) + 0.7 * _rng.normal(size=(250, 1))


@case(
    lambda X, y: log_conjugate_regression(X, y, np.full(X.shape[1], 0.5), 3.0, 2.0),
    X=_DESIGN,
    y=_DESIGN @ _rng.normal(0, 0.5, 99) + _rng.normal(size=250),
)
def hundred_coefficients(X, y):
    noise = jnp.sqrt(sample("variance", dist.InverseGamma(3.0, 2.0)))
    slopes = sample("slopes", dist.Normal(0.0, 0.5 * noise).expand([X.shape[1]]).to_event(1))
    sample("y", dist.Normal(jnp.dot(X, slopes), noise), obs=y)


def _rates(counts):
    def integrand(decay):
        return -decay + log_gamma_poisson(counts, 1.0, 2.0, decay[:, None]).sum(-1)

    return log_integral(integrand, [0.1, 1.5]) - special.gammaln(counts + 1).sum()


@case(_rates, counts=_rng.poisson(_rng.gamma(2.0, 2.0, 99)))
def hundred_rates(counts):
    decay = sample("decay", dist.Exponential(1.0))
    with plate("machines", len(counts)):
        sample("counts", dist.Poisson(sample("rate", dist.Gamma(2.0, decay))), obs=counts)


def _doses(dose, responded):
    levels, index = np.unique(dose, return_inverse=True)
    trials, successes = np.bincount(index), np.bincount(index, responded)

    def integrand(intercept, slope):
        logits = intercept[..., None] + slope[..., None] * levels
        prior = stats.norm.logpdf(intercept, 0, 2) + stats.norm.logpdf(slope, 0, 2)
        return prior + (successes * logits - trials * np.logaddexp(0, logits)).sum(-1)

    return log_integral(integrand, [-0.6, -0.4], [0.7, 0.9])


_DOSE = _rng.integers(-2, 3, 100_000).astype(float)


@case(_doses, dose=_DOSE, responded=_rng.binomial(1, special.expit(0.8 * _DOSE - 0.5)))
def many_rows(dose, responded):
    logits = sample("intercept", dist.Normal(0.0, 2.0)) + sample("slope", dist.Normal(0.0, 2.0)) * dose
    sample("responded", dist.Bernoulli(logits=logits), obs=responded)
