import pickle
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import stats

from evidencecv import EvidenceWarning, ModelError, bayes_factor, estimate, restrict

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
MEANS, NOISE = np.array([0.1, 0.5, 0.4]), 0.3


def close(result, truth, tol=0.01):
    assert result.reliable and result.std_error <= tol
    assert abs(result.log_evidence - truth) < 4 * result.std_error + 1e-6
    return result


def means(y=MEANS, noise=NOISE):
    mean = sample("mean", dist.Normal().expand(np.shape(y)))
    numpyro.deterministic("total", mean.sum())
    sample("y", dist.Normal(mean, noise), obs=y)


def of_means(y=MEANS, noise=NOISE):
    """ln Z, and the posterior of the means."""
    variance = 1 + noise**2
    return stats.norm.logpdf(y, 0, variance**0.5).sum(), stats.norm(y / variance, noise / variance**0.5)


@pytest.mark.parametrize(
    ("where", "low", "high"),
    [
        (lambda s: s["effect"] > -np.inf, -np.inf, np.inf),
        (lambda s: s["effect"] > 0, 0, np.inf),
        (lambda s: s["effect"] < 0, -np.inf, 0),
        (lambda s: -0.02 < s["effect"] < 0.02, -0.02, 0.02),
    ],
)
def test_the_default_t_test(t_test, null_of_the_t_test, where, low, high):
    result = restrict(t_test.model, t_test.data, where=where)
    factor = bayes_factor(result, null_of_the_t_test)
    assert factor.reliable and result.std_error <= 0.01
    assert abs(factor.log_bayes_factor - t_test.log_bayes_factor(low=low, high=high)) < 4 * factor.std_error
    draws = result.posterior_samples(500)
    assert set(draws) == {"effect", "noise"} and low < draws["effect"].min() < draws["effect"].max() < high


def test_a_held_site_is_a_constant_of_the_posterior(null_of_the_t_test):
    assert not null_of_the_t_test.posterior_samples(10)["effect"].any()
    assert null_of_the_t_test.diagnostics.dim == 1


@pytest.mark.parametrize(
    "where",
    [
        lambda s: (s["mean"][0] < s["mean"][1]) & (s["mean"][1] < s["mean"][2]),
        lambda s: jnp.exp(s["mean"][0]) < np.exp(s["mean"][1]) < jnp.exp(s["mean"][2]),
        lambda s: np.all(np.diff(s["mean"]) > 0),
        lambda s: (jnp.argsort(s["mean"]) == jnp.arange(3)).all(),
    ],
)
def test_an_ordering_of_three_means(where):
    whole, posterior = of_means()
    grid = np.linspace(-2, 3, 4001)[:, None]
    share = np.trapezoid(posterior.cdf(grid)[:, 0] * posterior.pdf(grid)[:, 1] * posterior.sf(grid)[:, 2], grid[:, 0])
    close(restrict(means, where=where), whole + np.log(6 * share))
    with pytest.raises(jax.errors.TracerBoolConversionError):
        jax.make_jaxpr(lambda x: 0 < x < 1)(0.5)


def test_an_ordering_that_the_prior_seldom_meets():
    y = np.zeros(7)  # by symmetry, the data say nothing of the order
    result = close(restrict(means, (y,), where=lambda s: jnp.all(jnp.diff(s["mean"]) > 0)), of_means(y)[0])
    assert result.information > 0 and result.num_evals < 100 * factorial(7)


@pytest.mark.parametrize("noise", [0.3, 30.0])  # the second leaves the prior's mass as small
def test_a_region_of_posterior_mass_1e_minus_8(noise):
    whole, posterior = of_means(noise=noise)
    edge = posterior.isf(1e-8)[0]
    result = restrict(means, {"noise": noise}, where=lambda s: s["mean"][0] > edge)
    close(result, whole + np.log(1e-8) - stats.norm.logsf(edge))
    first = result.expectation(lambda s: s["mean"][0])
    expected = posterior.mean()[0] + posterior.std()[0] * stats.norm.pdf(stats.norm.isf(1e-8)) / 1e-8
    assert abs(first.value - expected) < 4 * first.std_error


def test_a_region_in_two_far_pieces_and_of_a_deterministic_site():
    y = np.array([0.1, -0.05, 0.0])
    whole, posterior = of_means(y)
    total = stats.norm(posterior.mean().sum(), np.sqrt(posterior.var().sum()))
    share = (total.sf(2.5) + total.cdf(-2.5)) / (2 * stats.norm.sf(2.5, 0, 3**0.5))
    close(restrict(means, (y,), where=lambda s: s["total"] > 2.5 or not s["total"] > -2.5), whole + np.log(share))


def test_discrete_sites_are_held_and_cut():
    def model():
        count = sample("count", dist.Binomial(8, 0.3))
        sample("y", dist.Normal(count + sample("shift", dist.Normal(0.0, 0.6)), 0.8), obs=1.0)

    each, prior = stats.norm.pdf(1.0, np.arange(9)), stats.binom.pmf(np.arange(9), 8, 0.3)
    close(restrict(model, fix={"count": 3}), np.log(each[3]))
    result = close(restrict(model, where=lambda s: s["count"] >= 6), np.log(each[6:] @ prior[6:] / prior[6:].sum()))
    assert pickle.loads(pickle.dumps(result)).posterior_samples(500)["count"].min() == 6
    both = restrict(model, fix={"shift": 0.0}, where=lambda s: s["count"] != 1)
    close(both, np.log(np.delete(stats.norm.pdf(1.0, np.arange(9), 0.8) * prior, 1).sum() / (1 - prior[1])))


def test_a_site_of_a_scoped_scan_is_held_at_each_step():
    y, steps = np.array([0.3, -0.2, 1.0]), np.array([0.1, 0.2, 0.3])

    def step(level, datum):
        level = level + sample("step", dist.Normal())
        sample("y", dist.Normal(level, 1.0), obs=datum)
        return level, None

    def model():
        start = sample("start", dist.Normal())
        with numpyro.handlers.scope(prefix="walk"):
            scan(step, start, y)

    result = restrict(model, fix={"walk/step": steps})
    close(result, stats.multivariate_normal.logpdf(y, steps.cumsum(), np.eye(3) + 1))
    np.testing.assert_array_equal(result.posterior_samples(2)["walk/step"][1], steps)


def test_latents_that_are_integrated_out(mixed):
    posterior, factor = mixed.slope()
    assert close(restrict(mixed.model, fix={"slope": 0}), mixed.null()).diagnostics.integrated_out
    close(restrict(mixed.model, fix={"spread": 0}), mixed.null(np.zeros(1)) + factor)
    edge = posterior.ppf(1e-8)
    result = restrict(mixed.model, where=lambda s: s["slope"] < edge, tol=0.02)
    close(result, mixed.null() + factor + np.log(1e-8) - stats.norm.logcdf(edge), 0.02)
    assert result.diagnostics.integrated_out and result.posterior_samples(50)["slope"].max() < edge


def test_a_region_where_the_inner_integrals_are_estimates(mixed, nothing_is_linear):
    posterior, factor = mixed.slope()
    edge = posterior.ppf(0.1)
    result = restrict(mixed.model, where=lambda s: s["slope"] < edge, tol=0.02)
    close(result, mixed.null() + factor + np.log(0.1) - stats.norm.logcdf(edge), 0.02)
    assert result.diagnostics.integrated_out


def test_a_region_of_an_integrated_latent(mixed):
    mean = mixed.y[:3].mean()
    share = stats.norm.sf(0, 0.75 * mean, 0.5)
    result = restrict(mixed.model, fix={"spread": 1.0}, where=lambda s: s["level"][0] > 0, tol=0.05)
    close(result, mixed.null(np.ones(1)) + mixed.slope()[1] + np.log(2 * share), 0.05)
    assert result.posterior_samples(50)["level"][:, 0].min() > 0


def test_a_region_that_cannot_be_reached_is_unreliable():
    with pytest.warns(EvidenceWarning, match="unreliable"):
        assert not restrict(means, where=lambda s: s["mean"][0] > 2, proposal="prior", max_evals=20_000).reliable
    with pytest.warns(EvidenceWarning, match="max_evals"):
        result = restrict(means, where=lambda s: s["mean"][0] > 2, max_evals=300)
    assert not result.reliable and result.num_evals <= 300


def test_a_tilted_run_resumes_from_its_checkpoint(tmp_path):
    runs = [restrict(means, where=lambda s: s["mean"][0] > 2, checkpoint=tmp_path / "run") for _ in range(2)]
    assert runs[0].reliable and runs[0].log_evidence == runs[1].log_evidence


@pytest.mark.parametrize(
    ("hypothesis", "pattern"),
    [
        ({"fix": {"efect": 0.0}}, "'efect', which is no latent site.*'effect'"),
        ({"fix": {"y": 0.0}}, "'y', which is observed"),
        ({"fix": {"noise": -1.0}}, "'noise' at -1.0, outside"),
        ({"fix": {"noise": 101}}, "'noise' at 101.0, outside"),
        ({"fix": {"noise": np.nan}}, "'noise' at nan"),
        ({"fix": {"effect": [0.0, 1.0]}}, r"shape \(2,\) for site 'effect'"),
        ({"where": lambda s: s["efect"] > 0}, "'efect', which is no latent.*'effect'"),
        ({"where": lambda s: s["noise"] < 0}, "empty"),
        ({"where": lambda s: (s["effect"] > 1) & (s["effect"] < 0)}, "empty"),
        ({"where": lambda s: s["effect"] == 0}, "empty.*fix="),
        ({"where": lambda s: s["effect"]}, "True or False"),
        ({"where": lambda s: s["effect"] > jnp.zeros(2)}, "one truth value"),
        ({"where": lambda s: float(s["effect"]) > 0}, "`where` raised"),
    ],
)
def test_a_bad_hypothesis_is_named(t_test, hypothesis, pattern):
    with pytest.raises(ModelError, match=pattern):
        restrict(t_test.model, t_test.data, **hypothesis)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="needs a hypothesis"):
        restrict(means)
    with pytest.raises(TypeError, match="'toll'"):
        restrict(means, fix={"mean": 0}, toll=0.1)


def test_a_prior_that_numpyro_turns_into_a_factor_is_no_likelihood():
    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def model():
        angle = sample("angle", dist.VonMises(0.0, 4.0))
        sample("y", dist.VonMises(angle + sample("bias", dist.VonMises(0.0, 1e8)), 2.0), obs=0.3)

    grid = np.linspace(-np.pi, np.pi, 6000, endpoint=False) + np.pi / 6000
    prior, likelihood = stats.vonmises.pdf(grid, 4), stats.vonmises.pdf(0.3 - grid, 2)
    whole, inside = np.log(np.average(likelihood, weights=prior)), np.abs(grid) < np.pi / 3
    result = close(estimate(model), whole)
    assert result.information == pytest.approx(
        np.average(np.log(likelihood), weights=prior * likelihood) - whole, abs=0.01
    )
    assert list(result.to_arviz(8).log_likelihood) == ["y"]
    region = restrict(model, where=lambda s: jnp.abs(s["angle"]) < np.pi / 3)
    close(region, np.log(np.average(likelihood, weights=prior * inside)))
    close(restrict(model, fix={"angle_unwrapped": 1.0}), stats.vonmises.logpdf(0.7, 2))


def test_a_held_value_that_breaks_another_site_is_named():
    def model():
        spread = sample("spread", dist.Exponential())
        own = sample("own", dist.Gamma(1 / spread, 1 / spread))
        sample("y", dist.Normal(own, sample("noise", dist.HalfNormal())), obs=0.5)

    with pytest.raises(ModelError, match=r"'spread' at 0.*prior of site 'own'.*Hold 'own' too"):
        restrict(model, fix={"spread": 0.0})
    with pytest.raises(ModelError, match=r"'noise' at 0.*site 'y'"):
        restrict(model, fix={"noise": 0.0})
    close(restrict(model, fix={"spread": 0.0, "own": 1.0, "noise": 1.0}), stats.norm.logpdf(0.5))


def test_a_plain_condition_may_call_any_jax_code_and_leaves_other_tracers_alone():
    def where(sites):
        with pytest.raises(jax.errors.TracerBoolConversionError):
            jax.make_jaxpr(bool)(0.5)
        total = jax.lax.scan(lambda total, each: (total + each, None), 0.0, sites["mean"])[0]
        return 0 < jax.nn.relu(total) < np.inf

    whole, posterior = of_means()
    share = stats.norm.sf(0, posterior.mean().sum(), np.sqrt(posterior.var().sum()))
    close(restrict(means, where=where), whole + np.log(2 * share))
