"""Every transport must report the density that it draws from."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from evidencecv.transport.autoregressive import Triangular, fit_layers, fit_triangular
from evidencecv.transport.boxed import fit_boxed
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture, fit_mixture

seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)


def random_flow(rng, dim):
    axes, order = rng.normal(size=(dim, dim + 3)) * 0.3, rng.permutation(dim)
    mean = rng.normal(size=dim) * 0.5
    first = Affine.from_axes(mean, axes, order)
    if rng.random() < 0.5:
        first = fit_boxed(mean, np.linalg.inv(axes @ axes.T) + 3 * np.eye(dim), rng.random(dim) < 0.7, order)
    kinds, coordinates = rng.integers(4, size=8), rng.integers(dim, size=8)
    left, right = rng.integers(coordinates + 1, size=(2, 8)) * (kinds < 2)
    terms = np.unique([kinds, coordinates, left, right], axis=1)
    return Flow(dim, (first, Triangular(*terms, rng.normal(size=terms.shape[1]) * 0.1)), rng.choice([1.0, 4.0]))


@seeded
@given(st.integers(0, 10**6), st.integers(1, 11))
def test_a_flows_density_is_the_inverse_jacobian_of_its_map(seed, dim):
    rng = np.random.default_rng(seed)
    flow, cube, step = random_flow(rng, dim), rng.uniform(0.05, 0.95, (1, dim)), 1e-6
    point, log_density = flow.draw(cube)
    jacobian = (flow.draw(cube + step * np.eye(dim))[0] - flow.draw(cube - step * np.eye(dim))[0]) / (2 * step)
    assert log_density[0] == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-4)
    assert flow.log_density(point)[0] == pytest.approx(log_density[0], abs=1e-6)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_importance_weights_from_a_mixture_integrate_a_normal_to_one(seed, dim):
    rng = np.random.default_rng(seed)
    factors = np.tril(rng.normal(size=(3, dim, dim)), -1) * 0.3 + np.eye(dim) * rng.uniform(0.7, 1.5, (3, 1, 1))
    mixture = Mixture(rng.dirichlet([3, 3, 3]), rng.normal(size=(3, dim)), factors).defended()
    points, log_density = mixture.draw(rng.random((20_000, dim + 1)))
    weights = np.exp(stats.norm.logpdf(points).sum(axis=1) - log_density)
    assert abs(weights.mean() - 1) < 4.5 * stats.sem(weights)


def test_truncated_conditionals_are_exact_for_a_gaussian_likelihood_on_an_interval():
    centre, width = 0.9, 0.2  # of the likelihood, on a uniform prior
    scores = np.linspace(-4, 4, 400_001)
    log_posterior = stats.norm.logpdf(special.ndtr(scores), centre, width) + stats.norm.logpdf(scores)
    top = log_posterior.argmax()
    curvature = -np.diff(log_posterior[top - 100 : top + 101 : 100], 2) / (scores[100] - scores[0]) ** 2
    boxed = fit_boxed(scores[top : top + 1], curvature[None], np.array([True]), np.arange(1))
    levels = np.linspace(0.01, 0.99, 9)
    expected = stats.truncnorm.ppf(levels, -centre / width, (1 - centre) / width, centre, width)
    np.testing.assert_allclose(special.ndtr(boxed.push(special.ndtri(levels)[:, None])[0][:, 0]), expected, atol=1e-4)


def test_a_layer_straightens_a_banana():
    def bent(noise):
        return np.c_[noise[:, 0], 0.3 * (noise[:, 0] ** 2 - 1) + 0.7 * noise[:, 1]]

    training, fresh = np.random.default_rng(0).normal(size=(2, 8000, 2))
    layer = fit_triangular(bent(training), np.full(8000, 1 / 8000), None)
    assert np.std(layer.pull(bent(fresh))[0] - fresh) < 0.05


def test_further_layers_from_the_same_draws_fit_fresh_ones_better():
    """The target is a normal, bent twice over."""

    def log_target(x):
        return stats.norm.logpdf([x[:, 0], x[:, 1] - np.sin(x[:, 0]), x[:, 2] - 0.5 * np.tanh(x[:, 0] * x[:, 1])]).sum(
            0
        )

    draws, fresh = np.random.default_rng(0).normal(size=(2, 4000, 3))
    log_sampler = stats.norm.logpdf(draws).sum(axis=1)
    layers = fit_layers(draws, special.softmax(log_target(draws) - log_sampler), log_sampler)

    def misfit(some):
        points, log_volume = Flow(3, tuple(some)).push(fresh)
        return np.var(log_target(points) + log_volume - stats.norm.logpdf(fresh).sum(axis=1))

    assert misfit(layers) < misfit(layers[:1]) < misfit([]) / 2


def test_a_mixture_finds_separate_clusters_and_their_shares():
    rng = np.random.default_rng(0)
    centres = rng.choice([-3.0, 0.0, 4.0], 4000, p=[0.1, 0.3, 0.6])
    mixture = fit_mixture(centres[:, None] + 0.1 * rng.normal(size=(4000, 2)), rng)
    shares = [mixture.shares[abs(mixture.means[:, 0] - centre) < 1].sum() for centre in (-3, 0, 4)]
    np.testing.assert_allclose(shares, [0.1, 0.3, 0.6], atol=0.03)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 11))
def test_a_gaussian_from_its_precision_is_triangular_in_the_order_given(seed, dim):
    rng = np.random.default_rng(seed)
    root, order = rng.normal(size=(dim, dim + 3)), rng.permutation(dim)
    gaussian = Affine.from_precision(np.zeros(dim), root @ root.T, order)
    covariance = np.linalg.inv(root @ root.T)
    assert gaussian.lower == pytest.approx(np.linalg.cholesky(covariance[np.ix_(order, order)]), abs=1e-9)
