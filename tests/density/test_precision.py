"""Narrow numbers that never pass through `data`: closed over, made by the model, or held by a prior built earlier."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy.special import gammaln
from numpyro import factor, sample
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import evidencecv
from evidencecv import EvidenceWarning, estimate, from_likelihood, restrict
from evidencecv.density.programs import traced
from evidencecv.tracing.jaxprs import all_equations

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")


def binomial_truth(trials, hits):
    trials, hits = np.asarray(trials, float), np.asarray(hits, float)
    ways = special.gammaln(trials + 1) - special.gammaln(hits + 1) - special.gammaln(trials - hits + 1)
    return ways.sum() + special.betaln(hits.sum() + 1, (trials - hits).sum() + 1)


def binomial(trials, hits):
    sample("hits", dist.Binomial(trials, sample("rate", dist.Uniform())), obs=hits)


def by_hand(trials, hits):
    rate, trials, hits = sample("rate", dist.Uniform()), jnp.asarray(trials), jnp.asarray(hits)
    ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)
    factor("hits", ways + hits * jnp.log(rate) + (trials - hits) * jnp.log1p(-rate))


HOLDERS = [("int8", np.array), ("uint16", pd.Series), ("int32", jnp.asarray)]


@pytest.mark.parametrize(
    ("model", "kind", "hold"),
    [(model, *each) for model in (binomial, by_hand) for each in HOLDERS] + [(by_hand, "uint32", pl.Series)],
)
def test_closed_over_counts_at_the_top_of_their_type(model, kind, hold, recovers):
    trials = np.full(5, min(np.iinfo(kind).max, 900_000))
    hits = np.random.default_rng(0).binomial(trials, 0.3)
    held = hold(trials.astype(kind)), hold(hits.astype(kind))
    recovers(lambda: model(*held), None, binomial_truth(trials, hits))


def test_nuts_works_before_and_after_on_arrays_that_a_loop_body_closes_over(recovers):
    trials, hits = np.array([40, 70]), np.array([12, 30])

    def step(rate, _):
        return rate, dist.Binomial(trials, rate).log_prob(hits)

    def model():
        factor("hits", lax.scan(step, sample("rate", dist.Uniform()), length=1)[1])

    runs = [MCMC(NUTS(model), num_warmup=5, num_samples=5, progress_bar=False) for _ in range(2)]
    runs[0].run(jax.random.key(0))
    result = recovers(model, None, binomial_truth(trials, hits))
    runs[1].run(jax.random.key(0))
    assert result.reliable and np.array_equal(*(run.get_samples()["rate"] for run in runs))


COMPUTATIONS = {
    "integers": lambda x, n: x * (jnp.square(n) - jnp.cumsum(n) * n - 7 * n) + jnp.log(n),
    "an index": lambda x, n: jnp.sqrt(n)[jnp.argsort(n)] * x + jnp.arange(127.0)[n - 1],
    "a scatter": lambda x, n: x * jax.ops.segment_sum(jnp.log(n), n % 2, 2),
    "a scan": lambda x, n: lax.scan(lambda total, each: (total + jnp.log(each * each), total), jnp.log(n[0]), n)[1] * x,
    "a cond": lambda x, n: lax.cond(n[0] > n[1], jnp.exp, jnp.sin, jnp.log(n)) * x,
    "a while": lambda x, n: lax.while_loop(lambda own: own < 999, lambda own: own * own, jnp.log(n[0])) * x,
    "a solve": lambda x, n: jnp.linalg.solve(jnp.diag(jnp.log(n)) + 1, jnp.sqrt(n)) * x,
    "a custom derivative": lambda x, n: jax.scipy.special.xlogy(n, jnp.sqrt(n)) * jax.nn.relu(x),
    "a checkpoint": lambda x, n: jax.checkpoint(jnp.log)(n) * x,
    "a transform": lambda x, n: jnp.abs(jnp.fft.fft(jnp.log(n))) * x,
}


@pytest.mark.parametrize("kind", ["int8", "uint32"])
@pytest.mark.parametrize("name", COMPUTATIONS)
def test_a_trace_on_narrow_data_computes_what_one_on_wide_data_does(name, kind):
    numbers, compute = np.array([127, 31, 90]), COMPUTATIONS[name]
    with jax.enable_x64(True):
        closed = traced(lambda x: compute(x, jnp.asarray(numbers.astype(kind))).sum(), np.ones(()))[0]
        found = jax.value_and_grad(lambda x: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x)[0])(np.float64(0.3))
        wide = jax.value_and_grad(lambda x: compute(x, jnp.asarray(numbers)).sum())(np.float64(0.3))
    np.testing.assert_allclose(found, wide, rtol=1e-13)
    assert not any(var.aval.dtype == np.float32 for each, _ in all_equations(closed.jaxpr) for var in each.outvars)


def test_random_bits_are_left_as_they_are():
    key = np.array([0, 7], np.uint32)

    def draws(x):
        return x * jax.random.randint(key, (5,), 0, 10**9, np.int32), x * jax.random.uniform(key, (5,), np.float32)

    with jax.enable_x64(True):
        closed = traced(draws, np.ones(()))[0]
        np.testing.assert_array_equal(jax.core.eval_jaxpr(closed.jaxpr, closed.consts, np.ones(())), draws(np.ones(())))


TIMES = jnp.arange(3.0)


def test_a_solver_on_float32_times(recovers):
    curve = np.exp(-np.arange(3) / 2)

    def model():
        sample("y", dist.Normal(odeint(lambda z, _: -z / 2, sample("z", dist.Normal()), TIMES), 0.1), obs=curve)

    recovers(model, None, stats.multivariate_normal.logpdf(curve, cov=0.01 * np.eye(3) + np.outer(curve, curve)), 1e-6)


DAY = 2459000.13  # float32 holds it to a quarter of a day
NEARLY_SINGULAR = np.array([[1.0, 1 - 1e-7], [1 - 1e-7, 1.0]])


@pytest.mark.parametrize(
    ("prior", "log_likelihood", "truth"),
    [
        (dist.LogUniform(DAY, DAY + 1), lambda x: -50 * (x - DAY - 0.5) ** 2, np.log(np.pi / 50) / 2),
        (dist.Pareto(DAY, 1e8), lambda x: -1e8 * jnp.log(x / DAY), -np.log(2)),
        (dist.Beta(1e7 + 0.3, 2e7 + 0.3), jnp.log, -np.log(3)),
        (dist.MultivariateNormal(np.zeros(2), NEARLY_SINGULAR), lambda x: -7.5e6 * (x[0] - x[1]) ** 2, -np.log(2)),
    ],
)
def test_a_prior_that_was_built_in_32_bits_is_built_again(prior, log_likelihood, truth, recovers):
    recovers(from_likelihood(lambda p: log_likelihood(p["x"]), {"x": prior}), None, truth, 1e-6)


def test_a_prior_that_has_lost_digits_for_good_is_named_where_that_matters(recovers):
    def with_centre(centre):
        prior = dist.MultivariateNormal(np.array([centre, 3.0]), 0.05**2 * np.eye(2))
        return from_likelihood(
            lambda p: dist.Normal(np.array([centre, 3.0]), 0.02).log_prob(p["t"]).sum(), {"t": prior}
        )

    truth = 2 * stats.norm.logpdf(0, 0, np.hypot(0.05, 0.02))
    with pytest.warns(EvidenceWarning, match="unreliable.*'t' was built in float32.*enable_x64"):
        result = estimate(with_centre(DAY))
    assert abs(result.log_evidence - truth) < 4 * result.std_error
    recovers(with_centre(0.13), None, truth)
    with jax.enable_x64(True):
        model = with_centre(DAY)
    recovers(model, None, truth)


def in_a_scan(trials, hits):
    from numpyro.contrib.control_flow import scan

    rate = sample("rate", dist.Uniform())
    scan(lambda _, own: (None, sample("hits", dist.Binomial(trials, rate), obs=own)), None, np.array([hits]))


@pytest.mark.parametrize("model", [binomial, by_hand, in_a_scan])
def test_the_error_bar_holds_the_rounding_of_huge_terms(model, recovers):
    result = recovers(model, (10**10, 4 * 10**9), -np.log(1e10 + 1), 0.0)
    assert result.std_error < 1e-3
    with pytest.warns(EvidenceWarning, match="unreliable.*Rounding.*'hits'"):
        result = estimate(model, (10**13, 4 * 10**12))
    assert abs(result.log_evidence + np.log(1e13 + 1)) < 4 * result.std_error


def test_a_region_carries_that_rounding_too():
    result = restrict(binomial, (10**11, 4 * 10**10), where=lambda s: s["rate"] < 0.5)
    assert result.std_error > estimate(binomial, (10**11, 4 * 10**10)).std_error > 1e-4


def test_large_data_whose_rounding_averages_out_cost_no_error(recovers):
    seconds = 1.7e9 + 0.01 * np.cos(np.arange(50))

    def model():
        sample("y", dist.Normal(sample("start", dist.Normal(1.7e9, 1.0)), 0.01), obs=seconds)

    recovers(model, None, stats.multivariate_normal.logpdf(seconds - 1.7e9, cov=1 + 1e-4 * np.eye(50)), tol=1e-3)


def test_a_prior_that_float32_has_flattened_is_rebuilt_or_named(recovers):
    def log_likelihood(values):
        return stats.norm.logpdf(values["mass"], 3e-50, 1e-52)

    model = evidencecv.from_likelihood(log_likelihood, {"mass": dist.LogUniform(1e-52, 1e-47)})
    recovers(model, None, -np.log(3e-50 * np.log(1e5)), truth_error=2e-5)
    flattened = dist.Uniform(jnp.float32(1e-52), jnp.float32(1e-47))
    with pytest.raises(evidencecv.ModelError, match=r"'mass'.*64"):
        evidencecv.estimate(evidencecv.from_likelihood(log_likelihood, {"mass": flattened}))
