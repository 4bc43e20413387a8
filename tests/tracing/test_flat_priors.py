"""A flat site with a density on it. The evidence is divided by that density's own integral."""

from math import log

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.distributions import constraints
from scipy import integrate, stats
from scipy.special import expit

import evidencecv
from evidencecv import ModelError, estimate

COUNTS = np.array([7, 12, 5])
Y = np.array([0.8, -0.1, 1.4, 0.6])


def flat(name, support=constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def agrees(result, truth):
    assert result.reliable and result.std_error <= 0.01
    assert abs(result.log_evidence - truth) < 4 * result.std_error + 1e-6


def ordinal():
    cutpoints = flat("cutpoints", constraints.ordered_vector, (2,))
    sample("cutpoints_prior", dist.Normal(0, 1.5), obs=cutpoints)
    sample("y", dist.OrderedLogistic(0.0, cutpoints), obs=np.repeat(np.arange(3), COUNTS))


def test_ordered_cutpoints_are_recognised():
    def joint(high, low):
        shares = np.diff([0, expit(low), expit(high), 1])
        return 2e10 * stats.norm.pdf([low, high], 0, 1.5).prod() * (shares**COUNTS).prod()

    agrees(estimate(ordinal), log(integrate.dblquad(joint, -6, 6, lambda low: low, 6)[0] / 1e10))


def lattice(side):
    """Return a model for each way to write an ICAR field on a square, and its evidence."""
    cells = np.arange(size := side**2).reshape(side, side)
    one, other = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()], np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    y, differences = np.random.default_rng(side).normal(size=size), np.eye(size)[one] - np.eye(size)[other]

    def model(form, pinned=True):
        field = flat("field", shape=(size,))
        if form == "factor":
            factor("icar", -0.5 * jnp.sum((field[one] - field[other]) ** 2))
        else:
            sample("icar", dist.Normal(), obs=field[one] - field[other])
        if pinned:
            sample("total", dist.Normal(0, 0.001 * size), obs=field.sum())
        sample("y", dist.Normal(sample("scale", dist.Uniform(0, 2)) * field, 0.7), obs=y)

    spread = np.linalg.inv(differences.T @ differences + 1 / (0.001 * size) ** 2)
    scales, weights = np.polynomial.legendre.leggauss(60)
    each = [stats.multivariate_normal.pdf(y, cov=(1 + s) ** 2 * spread + 0.49 * np.eye(size)) for s in scales]
    return model, log(weights @ each / 2)


@pytest.mark.parametrize(("side", "form", "priors"), [(4, "site", None), (10, "factor", ["icar"])])
def test_an_icar_field(side, form, priors):
    model, truth = lattice(side)
    agrees(estimate(model, {"form": form}, priors=priors), truth)


@pytest.mark.parametrize(("pinned", "priors"), [(True, None), (False, "icar")])
def test_an_icar_field_needs_its_factor_named_and_its_level_pinned(pinned, priors):
    with pytest.raises(ModelError, match=r"'field' has an improper prior.*diverges.*`priors=`"):
        estimate(lattice(4)[0], {"form": "factor", "pinned": pinned}, priors=priors)


def by_factor(log_density, support=constraints.real, shape=()):
    def model():
        factor("prior", jnp.sum(log_density(x := flat("x", support, shape))))
        sample("y", dist.Normal(jnp.ravel(x)[0], 1.0), obs=Y)

    return model


@pytest.mark.parametrize(
    ("log_density", "support", "prior"),
    [
        (lambda x: 40 - jnp.log1p(x**2), constraints.real, stats.cauchy()),
        (lambda x: -0.5 * (x / 1000) ** 2, constraints.real, stats.norm(0, 1000)),
        (lambda x: -jnp.abs(x), constraints.real, stats.laplace()),
        (lambda x: -jnp.log1p(x**2), constraints.positive, stats.halfcauchy()),
    ],
)
def test_a_named_factor_is_normalised(log_density, support, prior):
    truth = integrate.quad(lambda x: prior.pdf(x) * stats.norm.pdf(Y, x).prod(), -8, 8, points=[0])[0]
    agrees(estimate(by_factor(log_density, support), priors=["prior"]), log(truth))


@pytest.mark.parametrize(
    ("log_density", "support", "shape"),
    [
        (lambda x: -jnp.log(x), constraints.positive, ()),
        (lambda x: -jnp.exp(x), constraints.real, ()),
        (lambda x: -0.5 * jnp.log1p(x**2), constraints.real, ()),
        (lambda x: -jnp.abs(jnp.diff(x, 2)) - x.sum() ** 2, constraints.real, (6,)),  # flat along a trend
        (lambda x: -(x.prod() ** 2), constraints.real, (2,)),
        (lambda x: -jnp.diff(x), constraints.ordered_vector, (3,)),
    ],
)
def test_a_divergent_prior_is_refused(log_density, support, shape):
    with pytest.raises(ModelError, match=r"'x' has an improper prior.*'prior' diverges"):
        estimate(by_factor(log_density, support, shape), priors="prior")


def test_a_divergence_along_no_line_shows_in_the_draws():
    with pytest.raises(ModelError, match="diverges"):
        estimate(by_factor(lambda x: -jnp.log1p(x @ x), shape=(2,)), priors="prior", tol=0.15)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: factor("term", -(x**2)),
        lambda x: sample("term", dist.Normal(), obs=Y - x),
        lambda x: sample("term", dist.Normal(), obs=COUNTS - x),
        lambda x: sample("term", dist.Normal(), obs=1.3 - x),
        lambda x: sample("term", dist.Normal(Y), obs=x),
        lambda x: sample("term", dist.Normal(Y), obs=jnp.full(4, x)),
    ],
)
def test_what_may_be_a_likelihood_is_never_taken_for_a_prior(term):
    with pytest.raises(ModelError, match="'x' has an improper prior"):
        estimate(lambda: term(flat("x")))


@pytest.mark.parametrize(
    ("support", "shape", "advice"),
    [
        (constraints.positive, (), "HalfNormal"),
        (constraints.ordered_vector, (3,), "OrderedTransform"),
        (constraints.simplex, (3,), "Dirichlet"),
        (constraints.interval(1, 2), (), "Uniform between"),
        (constraints.greater_than(1), (), "TruncatedNormal with its lower"),
    ],
)
def test_the_advice_keeps_the_support(support, shape, advice):
    with pytest.raises(ModelError, match=advice):
        estimate(lambda: flat("x", support, shape))


def stan_style(y=Y, scale=2.0):
    factor("prior", -0.5 * ((mean := sample("mean", dist.Normal().mask(False))) / scale) ** 2)
    sample("y", dist.Normal(mean + sample("shift", dist.Normal().expand([1])), 1.0), obs=y)


def exact(variance, rows=4):
    return stats.multivariate_normal.logpdf(Y[:rows], cov=variance + np.eye(rows))


def test_hypotheses_keep_or_drop_the_prior_with_its_site():
    agrees(evidencecv.restrict(stan_style, fix={"mean": 0.0}, priors="prior"), exact(1))
    agrees(evidencecv.restrict(stan_style, fix={"shift": 0.0}, priors="prior"), exact(4))
    half = integrate.quad(lambda x: stats.halfnorm.pdf(x, 0, 2) * stats.norm.pdf(Y, x).prod(), 0, 9)[0]
    agrees(
        evidencecv.restrict(stan_style, fix={"shift": 0.0}, where=lambda s: s["mean"] > 0, priors="prior"), log(half)
    )


def test_tables_take_priors():
    def close(table, column, truths):
        assert table["reliable"].all() and np.allclose(table[column], truths, rtol=0, atol=0.01)

    def null():
        sample("y", dist.Normal(), obs=Y)

    close(
        evidencecv.compare({"a": stan_style, "b": null}, priors="prior").sort_index(),
        "log_evidence",
        [exact(5), exact(0)],
    )
    close(evidencecv.effects(stan_style, None, "shift", priors="prior"), "log_bayes_factor", exact(5) - exact(4))
    close(evidencecv.sequential(stan_style, rows=[1, 4], priors="prior"), "log_evidence", [exact(5, 1), exact(5)])
    table = evidencecv.sensitivity(stan_style, vary={"scale": (scales := [1.0, 1.1, 1.2, 1.3])}, priors="prior")
    close(table, "log_evidence", [exact(1 + scale**2) for scale in scales])


def test_a_recognised_prior_is_no_row_of_the_data():
    def model():
        sample("prior", dist.Normal(0, 2), obs=(levels := flat("levels", shape=(4,))))
        sample("y", dist.Normal(levels), obs=Y)

    table = evidencecv.sequential(model, rows=[1, 3])
    assert np.allclose(table["log_evidence"], stats.norm.logpdf(Y, 0, 5**0.5).cumsum()[[0, 2]], rtol=0, atol=0.01)


def test_the_prior_is_no_part_of_the_information():
    result = estimate(by_factor(lambda x: 7 - x**2 / 2), priors="prior")
    assert result.information == pytest.approx((0.2 + (Y.sum() / 5) ** 2 - 1 + log(5)) / 2, abs=0.02)


def test_bad_options_are_named():
    with pytest.raises(ModelError, match=r"`priors` names 'yy'.*'y'"):
        estimate(stan_style, priors=["prior", "yy"])
    with pytest.raises(TypeError, match="`priors` is"):
        estimate(stan_style, priors={"mean": dist.Normal()})
    with pytest.raises(ModelError, match="needs draws of the prior"):
        estimate(ordinal, proposal="prior")


@pytest.mark.parametrize(("centre", "width"), [(310.0, 40.0), (-2.4e6, 0.5)])
def test_a_proper_density_far_from_zero_is_normalised(centre, width):
    def model():
        factor("prior", -0.5 * (((x := flat("x")) - centre) / width) ** 2)
        sample("y", dist.Normal(x, width), obs=centre + width)

    agrees(estimate(model, priors=["prior"]), stats.norm.logpdf(width, 0, width * 2**0.5))


def test_data_behind_a_jitted_helper_are_likelihood():
    residuals = jax.jit(lambda mean: jax.jit(jnp.subtract)(Y, mean))

    def model():
        sample("prior", dist.Normal(), obs=(mean := flat("mean")))
        sample("y", dist.Normal(), obs=residuals(mean))

    agrees(estimate(model), stats.multivariate_normal.logpdf(Y, cov=np.eye(4) + 1))
