"""Small random models, built from NumPyro's parts and handlers, against a sum and a grid in SciPy."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import evidencecv

ROWS, SEEN = 3, np.array([True, False, True])
PRIORS = {
    "normal": (lambda: dist.Normal(0.5, 1.0), stats.norm(0.5, 1)),
    "gamma": (lambda: dist.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    "beta": (lambda: dist.Beta(2.0, 3.0), stats.beta(2, 3)),
    "truncated": (lambda: dist.TruncatedNormal(0.0, 2.0, low=-1.0), stats.truncnorm(-0.5, np.inf, 0, 2)),
}
# Each takes a probability that the continuous latent sets.
COUNTS = {
    "bernoulli": (lambda p: dist.Bernoulli(p), lambda p: stats.bernoulli(p)),
    "binomial": (lambda p: dist.Binomial(3, p), lambda p: stats.binom(3, p)),
    "uniform": (lambda p: dist.DiscreteUniform(1, 3), lambda p: stats.randint(1 + 0 * p, 4)),
    "poisson": (lambda p: dist.Poisson(2 * p), lambda p: stats.poisson(2 * p)),
    "geometric": (lambda p: dist.Geometric(0.5 + p / 2), lambda p: stats.geom(0.5 + p / 2, -1)),
}
LIKELIHOODS = {
    "normal": (lambda m: dist.Normal(m, 0.8), lambda y, m: stats.norm.logpdf(y, m, 0.8)),
    "student": (lambda m: dist.StudentT(4.0, m), lambda y, m: stats.t.logpdf(y, 4, m)),
    "negative binomial": (
        lambda m: dist.NegativeBinomial2(1 + m**2, 2.0),
        lambda y, m: stats.nbinom.logpmf(y, 2, 2 / (3 + m**2)),
    ),
    "censored": (
        lambda m: dist.LeftCensoredDistribution(dist.Logistic(m), np.array(True)),
        lambda y, m: stats.logistic.logcdf(y, m),
    ),
}
RECIPES = st.fixed_dictionaries(
    {
        "prior": st.sampled_from(sorted(PRIORS)),
        "count": st.sampled_from(sorted(COUNTS)),
        "likelihood": st.sampled_from(sorted(LIKELIHOODS)),
        "layout": st.sampled_from(["shared", "plate", "scan", "event"]),
        "handlers": st.sets(st.sampled_from(["mask", "scale", "scope", "condition", "forecast"])),
        "y": st.lists(st.integers(0, 4), min_size=ROWS, max_size=ROWS).map(np.array),
    }
)


def build(recipe):
    count, likelihood, used = COUNTS[recipe["count"]][0], LIKELIHOODS[recipe["likelihood"]][0], recipe["handlers"]
    y, seen = recipe["y"], SEEN | ("mask" not in used)
    data = None if "condition" in used else y

    def observe(fn, value, mask):
        with handlers.scale(scale=0.5 if "scale" in used else 1.0), handlers.mask(mask=mask):
            sample("y", fn, obs=value)

    def model():
        x = sample("x", PRIORS[recipe["prior"]][0]())
        law = count(1 / (1 + jnp.exp(-x)))
        if recipe["layout"] == "scan":

            def step(_, row):
                return None, observe(likelihood(x + sample("k", law)), *row)

            scan(step, None, (data, seen))
        elif recipe["layout"] == "event":
            k = sample("k", law.expand([ROWS]).to_event(1))
            observe(likelihood(x + k).mask(seen).to_event(1), data, True)
        else:
            shared = sample("k", law) if recipe["layout"] == "shared" else None
            with plate("rows", ROWS):
                observe(likelihood(x + (sample("k", law) if shared is None else shared)), data, seen)
        if "forecast" in used:
            sample("next", likelihood(x) if recipe["likelihood"] != "censored" else dist.Poisson(1 + x**2))

    conditioned = handlers.condition(model, {"y": jnp.asarray(y)}) if "condition" in used else model
    return handlers.scope(conditioned, "part") if "scope" in used else conditioned


def brute_force(recipe, nodes):
    prior, used = PRIORS[recipe["prior"]][1], recipe["handlers"]
    ends = prior.ppf([1e-13, 1 - 1e-13])
    points, weights = np.polynomial.legendre.leggauss(nodes)
    x, k = (ends.mean() + points * np.ptp(ends) / 2)[:, None], np.arange(60)
    log_counts = COUNTS[recipe["count"]][1](special.expit(x)).logpmf(k)
    power = (0.5 if "scale" in used else 1.0) * (SEEN | ("mask" not in used))
    rows = [own * LIKELIHOODS[recipe["likelihood"]][1](y, x + k) for own, y in zip(power, recipe["y"], strict=True)]
    groups = [sum(rows)] if recipe["layout"] == "shared" else rows
    logs = sum(special.logsumexp(log_counts + group, axis=1) for group in groups)
    return special.logsumexp(logs + prior.logpdf(x[:, 0]), b=weights * np.ptp(ends) / 2)


def check(recipe):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = evidencecv.estimate(build(recipe), progress_bar=False)
    truth, coarse = brute_force(recipe, 200), brute_force(recipe, 100)
    assert result.reliable, result.warnings
    assert abs(result.log_evidence - truth) < 5 * result.std_error + abs(truth - coarse) + 1e-8


@pytest.mark.sweep
@settings(max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(RECIPES)
def test_a_random_model_agrees_with_brute_force(recipe):
    check(recipe)
