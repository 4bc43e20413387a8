"""Constructs of NumPyro that hide a trap, beyond those of the zoo."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import CircularReparam, LocScaleReparam, ProjectedNormalReparam
from scipy import integrate, special, stats

Y = np.array([0.4, -0.3, 1.5, 0.9])


def gaussian(y, covariance):
    return stats.multivariate_normal(np.zeros(len(y)), covariance).logpdf(y)


def located(y, noise=1.0):
    sample("y", dist.Normal(sample("mean", dist.Normal()), noise), obs=y)


@pytest.mark.parametrize(
    "data",
    [{"y": Y}, (Y,), Y, list(Y), jnp.asarray(Y), pd.Series(Y), pd.DataFrame({"y": Y, "unused": list("abcd")})],
    ids=["dict", "tuple", "array", "list", "jax", "series", "table"],
)
def test_data_is_passed_as_people_expect(data, recovers):
    recovers(located, data, gaussian(Y, 1 + np.eye(4)))


def test_a_mapping_that_fits_no_parameter_is_the_single_argument(recovers):
    recovers(lambda table: located(table["y"]), {"y": Y}, gaussian(Y, 1 + np.eye(4)))


def test_circular_reparam_counts_one_period(recovers):
    @handlers.reparam(config={"angle": CircularReparam()})
    def model():
        sample("y", dist.VonMises(sample("angle", dist.VonMises(0.0, 2.0)), 3.0), obs=1.0)

    joint = abs(2 + 3 * np.exp(1j))
    recovers(model, None, np.log(special.i0(joint) / (2 * np.pi * special.i0(2) * special.i0(3))))


def test_projected_normal_reparam(recovers):
    @handlers.reparam(config={"direction": ProjectedNormalReparam()})
    def model():
        numpyro.factor("fit", 2 * sample("direction", dist.ProjectedNormal(jnp.zeros(3)))[0])

    recovers(model, None, np.log(np.sinh(2) / 2))


def test_the_param_of_a_loc_scale_reparam_is_no_cause_for_a_warning(recovers):
    model = handlers.reparam(located, config={"mean": LocScaleReparam()})
    assert not recovers(model, Y, gaussian(Y, 1 + np.eye(4))).warnings


def test_many_masked_rows_add_no_dimensions(recovers):
    def model(y, seen):
        mean = sample("mean", dist.Normal())
        with plate("rows", len(y)):
            sample("y", dist.Normal(mean), obs=y, obs_mask=seen)

    y = np.random.default_rng(0).normal(size=6000)
    y[:2] = np.nan
    n, total = 5998, y[2:].sum()
    truth = stats.norm.logpdf(y[2:]).sum() + 0.5 * total**2 / (n + 1) - 0.5 * np.log(n + 1)
    assert recovers(model, {"y": y, "seen": ~np.isnan(y)}, truth).diagnostics.dim == 3


@pytest.mark.parametrize("family", ["Poisson", "Bernoulli"])
def test_missing_discrete_observations_sum_to_one(family, recovers):
    def model(y, seen):
        with plate("rows", len(y)):
            sample("y", getattr(dist, family)(0.3), obs=y, obs_mask=seen)

    y, seen = np.arange(30) % 2, np.arange(30) % 3 > 0
    law = stats.poisson(0.3) if family == "Poisson" else stats.bernoulli(0.3)
    recovers(model, {"y": y, "seen": seen}, law.logpmf(y[seen]).sum())


@pytest.mark.parametrize("rows", [3, 12])
def test_a_continuous_prior_that_follows_discrete_labels(rows, recovers):
    def model(y):
        with plate("rows", len(y)):
            centre = 2.0 * sample("label", dist.Bernoulli(0.3))
            sample("y", dist.Normal(sample("x", dist.Normal(centre)), 0.5), obs=y)

    y, scale = np.linspace(-1, 3, rows), 1.25**0.5
    recovers(model, y, np.log(0.7 * stats.norm.pdf(y, 0, scale) + 0.3 * stats.norm.pdf(y, 2, scale)).sum())


def test_discrete_latents_that_do_not_broadcast_are_visited_one_by_one(recovers):
    def model():
        with plate("switches", 9):
            on = sample("on", dist.Bernoulli(0.3))
        sample("y", dist.Normal(on.sum() + sample("x", dist.Normal())), obs=5.0)

    counts = np.arange(10)
    recovers(model, None, np.log(stats.binom.pmf(counts, 9, 0.3) @ stats.norm.pdf(5, counts, 2**0.5)))


def test_a_hidden_markov_model_with_padded_sequences(recovers):
    moves, lengths = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([6, 4])
    y = np.random.default_rng(0).normal(1, 1, (6, 2))

    def model():
        def step(carry, observed):
            time, state = carry
            with plate("sequences", 2), handlers.mask(mask=time < lengths):
                state = sample("state", dist.Categorical(jnp.asarray(moves)[state]))
                sample("y", dist.Normal(2.0 * state), obs=observed)
            return (time + 1, state), None

        scan(step, (0, jnp.zeros(2, int)), y)

    def evidence(series):
        paths = np.array(list(product((0, 1), repeat=len(series))))
        chances = moves[np.c_[np.zeros(len(paths), int), paths[:, :-1]], paths]
        return (chances * stats.norm.pdf(series, 2 * paths)).prod(axis=1).sum()

    recovers(model, None, np.log(evidence(y[:, 0]) * evidence(y[:4, 1])))


def test_a_float32_carry_and_a_mask_in_a_scan(recovers):
    start, seen = jnp.zeros(()), np.array([True, False, True, True])

    def model(y):
        def step(level, row):
            level = sample("level", dist.Normal(level))
            sample("y", dist.Normal(level).mask(row[1]), obs=row[0])
            return level, None

        scan(step, start, (y, seen))

    times = np.flatnonzero(seen) + 1
    recovers(model, np.where(seen, Y, np.nan), gaussian(Y[seen], np.minimum.outer(times, times) + np.eye(3)))


def test_sites_inside_cond(recovers):
    def model():
        def branch(centre):
            return lambda _: sample("x", dist.Normal(centre))

        sample("y", dist.Normal(cond(sample("u", dist.Uniform()) < 0.3, branch(2.0), branch(0.0), None)), obs=1.5)

    recovers(model, None, np.log(np.array([0.3, 0.7]) @ stats.norm.pdf(1.5, [2, 0], 2**0.5)))


def test_numpy_data_under_a_latent_bound(recovers):
    def model(y):
        sample("y", dist.Uniform(0.0, sample("top", dist.Exponential())), obs=y)

    recovers(model, abs(Y), np.log(integrate.quad(lambda top: np.exp(-top) / top**4, 1.5, np.inf)[0]))


def test_a_masked_nan_that_spoils_only_the_gradient(recovers):
    x, seen = np.array([1.0, np.nan, 1.0, 1.0]), np.array([True, False, True, True])

    def model():
        sample("y", dist.Normal(sample("slope", dist.Normal()) * x, 0.01).mask(seen), obs=np.ones(4))

    recovers(model, None, gaussian(np.ones(3), 1 + 1e-4 * np.eye(3)))
