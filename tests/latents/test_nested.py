"""Inner integrals over a tree, at fixed outer latents, against quadrature and dense algebra."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import factor, sample
from scipy import sparse, special, stats

from evidencecv.density.compiled import CompiledModel
from evidencecv.latents.elimination import Elimination
from evidencecv.latents.estimated import Estimated
from evidencecv.latents.marginal import methods_of
from evidencecv.latents.nodes import NodeRule, origin
from evidencecv.latents.ordering import Ordering
from evidencecv.latents.plan import Plan

RNG = np.random.default_rng(0)
SCHOOL = np.r_[np.arange(15), RNG.integers(15, size=25)]  # the last of 16 schools has no class
CLASS = np.r_[np.arange(39), RNG.integers(39, size=30)]  # and the last of 40 classes no pupil
PASSED, X = RNG.integers(2, size=len(CLASS)), RNG.standard_normal((len(CLASS), 4))
POINT = np.array([[-0.3, 0.2]])
DRAWS, GRID = NodeRule(2), NodeRule(8, grid=True)


def effects():
    scales = jnp.exp(sample("logs", dist.Normal().expand([2])))
    school = sample("school", dist.Normal(0, scales[0]).expand([16]))
    return sample("class", dist.Normal(school[SCHOOL], scales[1]))[CLASS]


def nested():
    sample("passed", dist.Bernoulli(logits=effects()), obs=PASSED)


def with_fixed_effects():
    sample("passed", dist.Bernoulli(logits=effects() + X @ sample("slopes", dist.Normal().expand([4]))), obs=PASSED)


def marginal_of(compiled, count, rules, **plan):
    """Of the method that integrates out `count` latents."""
    (index,) = [index for index, method in enumerate(methods_of(compiled)) if method.split.size == count]
    return Estimated.of(compiled, Plan(index, origin(count), rules, **plan)).marginal()


@pytest.fixture(scope="module")
def compiled():
    return CompiledModel(nested, None)


@pytest.fixture(scope="module")
def exact():
    """ln of the inner integral at POINT, and the posterior means of the schools' base normals."""
    grid, (between, within) = np.linspace(-8, 8, 161), np.exp(POINT[0])
    chances, logits = stats.norm.pdf(grid) / 10, between * grid[:, None] + within * grid
    classes = np.zeros((40, *logits.shape))
    np.add.at(classes, CLASS, special.log_expit((2 * PASSED[:, None, None] - 1) * logits))
    schools = np.zeros((16, len(grid)))
    np.add.at(schools, SCHOOL, np.log(np.exp(classes) @ chances))
    totals = np.exp(schools) @ chances
    return np.log(totals).sum() + stats.norm.logpdf(POINT).sum(), np.exp(schools) @ (chances * grid) / totals


def test_the_levels_follow_the_nesting(compiled):
    top, leaves = marginal_of(compiled, 56, (DRAWS,)).method.deep.levels
    assert (len(top.latents), top.width, len(leaves.latents), leaves.width) == (16, 1, 40, 1)
    np.testing.assert_array_equal(leaves.parent[leaves.block[:-1]], top.block[SCHOOL[:-1]])


@pytest.mark.parametrize(
    "rules", [(DRAWS,), (NodeRule(1), DRAWS), (DRAWS, GRID), (NodeRule(4, True), DRAWS), (GRID, GRID)]
)
@pytest.mark.parametrize("skew", [0.0, 0.1])
def test_any_rules_are_unbiased_and_their_draws_are_properly_weighted(compiled, exact, rules, skew):
    marginal = marginal_of(compiled, 56, rules, skew=np.full(56, skew))
    found = marginal.estimates(POINT + 1e-13 * np.c_[:600])
    weights = np.exp(found.log_values - exact[0])
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    errors = weights[:, None] * (found.inner[:, marginal.method.split.blocks["school"]] - exact[1])
    assert (np.abs(errors.mean(axis=0)) < 4.5 * stats.sem(errors)).all()


def test_grids_at_both_levels_leave_hardly_any_noise(compiled, exact):
    found = marginal_of(compiled, 56, (NodeRule(16, True),) * 2).estimates(POINT + 1e-13 * np.c_[:4])
    np.testing.assert_allclose(found.log_values, exact[0], atol=1e-3, rtol=0)


def test_an_estimate_does_not_depend_on_the_rest_of_its_batch(compiled):
    marginal, points = marginal_of(compiled, 56, (DRAWS, GRID)), np.random.default_rng(1).normal(0, 1.5, (9, 2))
    together, alone = marginal.estimates(points), marginal.estimates(points[4:5])
    np.testing.assert_allclose(together.log_values[4], alone.log_values[0], rtol=1e-13)
    np.testing.assert_allclose(together.inner[4], alone.inner[0], atol=1e-11)


def clamped():
    """The second derivative of this term is 0 times infinity."""
    logits = effects()
    factor("never", 1e-3 * jnp.log(dist.util.clamp_probs(0 * jnp.exp(logits))))
    sample("passed", dist.Bernoulli(logits=logits), obs=PASSED)


@pytest.mark.parametrize(("model", "count"), [(nested, 56), (with_fixed_effects, 60), (clamped, 56)])
def test_the_gradient_of_the_laplace_value_is_that_of_its_differences(model, count):
    marginal = marginal_of(CompiledModel(model, None), count, (DRAWS,))
    ahead, behind = (marginal.laplace(POINT + step * np.eye(2))[0] for step in (1e-2, -1e-2))
    np.testing.assert_allclose(marginal.laplace(POINT, gradient=True)[2][0], (ahead - behind) / 2e-2, atol=2e-3)


def test_the_gradient_on_nested_grids_is_that_of_their_differences(compiled):
    marginal = marginal_of(compiled, 56, (NodeRule(16, True),) * 2)
    ahead, behind = (marginal.estimates(POINT + step * np.eye(2)).log_values for step in (2e-2, -2e-2))
    np.testing.assert_allclose(marginal.estimates(POINT, True).slopes[0], (ahead - behind) / 4e-2, atol=0.02)


def factored(seed, dense, shift):
    """A matrix of 40 leaves under 10 parents and a `dense` border, by rank, with its elimination and factor."""
    rng, size = np.random.default_rng(seed), 50 + dense
    linked = np.eye(size + 1, dtype=bool)
    linked[np.arange(40), 40 + rng.integers(10, size=40)] = linked[50:] = True
    linked |= linked.T
    matrix = np.tril(rng.uniform(-1, 1, linked.shape) * linked)
    matrix = matrix + matrix.T + shift * np.eye(size + 1)
    ordering = Ordering.cheapest(sparse.csr_array(linked), [np.arange(40, 50)], first=[np.arange(40)])
    flat, elimination = np.zeros((ordering.size, 1)), Elimination(ordering)
    flat[ordering.places(*ordering.ranks[np.array(linked.nonzero())]), 0] = matrix[linked]
    assert set(ordering.order[:40]) == set(range(40))
    cholesky = elimination.factor(flat, np.full((size, 1), 0.25))
    return matrix[ordering.order][:, ordering.order][:-1, :-1], elimination, cholesky


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 1, 12]))
def test_the_factor_and_its_inverse_are_those_of_the_whole_matrix(seed, dense):
    matrix, elimination, cholesky = factored(seed, dense, shift=60)
    upper, units = np.linalg.cholesky(matrix).T, np.eye(len(matrix) + 1, len(matrix))[:, None]
    np.testing.assert_allclose(elimination.whiten(cholesky, units.copy())[:-1, 0], upper, atol=1e-12)
    np.testing.assert_allclose(elimination.solve(cholesky, units.copy())[:-1, 0], np.linalg.inv(upper), atol=1e-12)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 1, 12]))
def test_an_indefinite_matrix_still_gives_a_gaussian(seed, dense):
    matrix, _, cholesky = factored(seed, dense, shift=0)
    assert np.linalg.eigvalsh(matrix).min() < 0 < cholesky.diagonal.min() and np.isfinite(cholesky.corners).all()
