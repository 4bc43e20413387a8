"""The exact integral of a linear model, against the marginal normal density of its rows."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import linalg, sparse, stats

from benchmarks.zoo.reference import log_integral
from evidencecv.density.compiled import CompiledModel
from evidencecv.latents.linear.exact import Exact
from evidencecv.latents.linear.forms import Form
from evidencecv.latents.linear.integral import linear_of
from evidencecv.latents.linear.quadratic import Quadratic

RNG, GROUPS, ROWS = np.random.default_rng(0), 40, 150
GROUP, ITEM = RNG.integers(GROUPS - 2, size=ROWS), RNG.integers(9, size=ROWS)  # two groups are empty
X, Y = RNG.standard_normal((2, ROWS))
SAME_GROUP, SAME_ITEM, EYE = GROUP[:, None] == GROUP, ITEM[:, None] == ITEM, np.eye(ROWS)
STEPS = np.arange(1, ROWS + 1)
SEEN = RNG.random(ROWS) < 0.8
WAYS = {}


def way(covariance, mean=lambda a, b: 0.0, y=Y, constant=lambda a, b: 0.0):
    """A model of two positive parameters, given which the rows are normal."""

    def register(body):
        def model():
            body(*jnp.exp(sample("logs", dist.Normal().expand([2]))))

        def truth(logs):
            at = np.exp(logs)
            return stats.multivariate_normal(cov=covariance(*at)).logpdf(y - mean(*at)) + constant(*at)

        WAYS[body.__name__] = model, truth

    return register


def scores(name, *shape):
    return sample(name, dist.Normal().expand(shape))


def intercepts(a, b):
    return 4 + a**2 * SAME_GROUP + b**2 * EYE


@way(intercepts)
def centred(a, b):
    mean = sample("mean", dist.Normal(0, 2))
    with plate("groups", GROUPS):
        effect = sample("effect", dist.Normal(mean, a))
    with plate("rows", ROWS):
        sample("y", dist.Normal(effect[GROUP], b), obs=Y)


@way(intercepts)
def scaled_after_indexing(a, b):
    sample("y", dist.Normal(2 * scores("mean") - scores("z", GROUPS)[GROUP] / (1 / a), b).to_event(1), obs=Y)


@way(intercepts)
def by_a_matrix_and_in_the_observed_value(a, b):
    design, effects = (
        np.c_[np.ones(ROWS), np.eye(GROUPS)[GROUP]],
        jnp.append(2 * scores("mean"), a * scores("z", GROUPS)),
    )
    sample("y", dist.Normal(0, b), obs=Y - design @ effects)


@way(intercepts, constant=lambda a, b: -Y.sum())
def lognormal(a, b):
    sample("y", dist.LogNormal(2 * scores("mean") + (a * scores("z", GROUPS))[GROUP], b), obs=np.exp(Y))


@way(lambda a, b: intercepts(a, b)[SEEN][:, SEEN], y=Y[SEEN])
def masked(a, b):
    mean = 2 * scores("mean") + a * scores("z", GROUPS)[GROUP]
    with handlers.mask(mask=SEEN):
        sample("y", dist.Normal(mean, b), obs=np.where(SEEN, Y, 1e30))


@way(lambda a, b: intercepts(a, b / 2), constant=lambda a, b: -ROWS * np.log(2 * (2 * np.pi * b**2) ** 1.5))
def weighted(a, b):
    mean = 2 * scores("mean") + a * scores("z", GROUPS)[GROUP]
    with handlers.scale(scale=4.0):
        sample("y", dist.Normal(mean, b), obs=Y)


@way(lambda a, b: SAME_GROUP + np.diag(b ** (2 * X)), mean=lambda a, b: a * X + np.sin(a * X))
def with_a_curve_and_unequal_noise(a, b):
    sample("y", dist.Normal(a * X + jnp.sin(a * X) + scores("z", GROUPS)[GROUP], b**X), obs=Y)


@way(lambda a, b: SAME_GROUP * (np.outer(a + b * X, a + b * X) + np.outer(X, X)) + b**2 * SAME_ITEM + EYE)
def crossed_with_correlated_slopes(a, b):
    with plate("groups", GROUPS):
        own = sample("own", dist.MultivariateNormal(jnp.zeros(2), scale_tril=jnp.array([[a, 0], [b, 1]])))
    mean = (np.c_[np.ones(ROWS), X] * own[GROUP]).sum(-1) + b * scores("item", 9)[ITEM]
    sample("y", dist.Normal(mean), obs=Y)


@way(lambda a, b: a**2 * SAME_GROUP + np.kron(np.eye(ROWS // 2), [[1, b], [b, 1 + b**2]]))
def correlated_rows(a, b):
    mean = (a * scores("z", GROUPS))[GROUP.reshape(-1, 2)]
    sample("y", dist.MultivariateNormal(mean, scale_tril=jnp.array([[1, 0], [b, 1]])), obs=Y.reshape(-1, 2))


@way(lambda a, b: a**2 * np.minimum.outer(STEPS, STEPS) + b**2 * EYE)
def walk(a, b):
    sample("y", dist.Normal(sample("level", dist.GaussianRandomWalk(a, ROWS)), b), obs=Y)


@way(lambda a, b: a**2 * np.linalg.inv((m := EYE - np.eye(ROWS, k=-1) / 2 + np.eye(ROWS, k=-2) / 4).T @ m) + b**2 * EYE)
def autoregression_of_order_two(a, b):
    def step(before, y):
        level = sample("level", dist.Normal(before[0] / 2 - before[1] / 4, a))
        sample("y", dist.Normal(level, b), obs=y)
        return (level, before[0]), None

    scan(step, (0.0, 0.0), Y)


@pytest.mark.parametrize("name", WAYS)
def test_the_integral_and_its_gradient_are_those_of_the_marginal_density(name):
    model, truth = WAYS[name]
    linear, points = linear_of(CompiledModel(model, None)), np.array([[0.3, -0.4], [-1.5, 0.2]])
    table = linear.run(points, True)
    np.testing.assert_allclose(table[:, 0], [truth(point) for point in points], rtol=0, atol=1e-8)
    slopes = [(truth(points[0] + step) - truth(points[0] - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(table[0, 1:], slopes, rtol=1e-6, atol=1e-5)


def test_a_shift_past_a_lognormal_row_has_no_likelihood():
    def model():
        sample("y", dist.LogNormal(scores("z", GROUPS)[GROUP]), obs=np.exp(Y) - jnp.tanh(scores("shift")))

    linear = linear_of(CompiledModel(model, None))
    logs = np.log(np.exp(Y) - np.tanh(-1.0))
    truth = stats.multivariate_normal(cov=SAME_GROUP + EYE).logpdf(logs) - logs.sum()
    assert linear.run(np.array([[-1.0], [1.0]]), False) == pytest.approx([truth, -np.inf])


NOT_LINEAR = {
    "clipped far out": lambda z: jnp.clip(z, -30, 30),
    "another slope far out": lambda z: jnp.where(z > 30, 2 * z, z),
    "a product of two of them": lambda z: z + 1e-12 * z * z[::-1],
    "an index that they choose": lambda z: z[(z > 30).astype(int) + np.arange(GROUPS)],
    "with a factor on them": lambda z: (factor("bound", jnp.where(z[0] > 30, -1.0, 0.0)), z)[1],
    "a recursion": lambda z: jax.lax.scan(lambda last, own: (jnp.tanh(last) + own,) * 2, 0.0, z)[1],
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_agreement_at_every_likely_point_is_no_proof(name):
    def model():
        sample("y", dist.Normal(NOT_LINEAR[name](scores("z", GROUPS))[GROUP]), obs=Y)

    assert linear_of(CompiledModel(model, None)) is None


def test_of_two_sites_that_multiply_only_the_larger_is_integrated_out():
    def model():
        sample("y", dist.Normal(scores("load", 9)[ITEM] * scores("z", GROUPS)[GROUP] + scores("mean")), obs=Y)

    assert linear_of(CompiledModel(model, None)).split.sites == ("z", "mean")


@pytest.mark.parametrize(("columns", "word"), [(2, "units"), (10, "units"), (20, "field")])
def test_random_intercepts_are_called_units_unless_many_columns_link_them(columns, word):
    def model():
        mean = np.cos(np.outer(X, range(columns))) @ scores("slopes", columns) + scores("z", GROUPS)[GROUP]
        sample("y", dist.Normal(mean), obs=Y)

    compiled = CompiledModel(model, None)
    assert Exact(compiled, linear_of(compiled).plain_centring).integrated_out["z"] == word


def test_the_cost_of_a_draw_does_not_grow_with_the_rows():
    def model(group, x, y):
        mean = sample("slope", dist.Cauchy()) * x + sample("sd", dist.HalfNormal()) * scores("z", GROUPS)[group]
        sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=y)

    few, many = (
        linear_of(CompiledModel(model, tuple(np.tile([GROUP, X, Y][i], n) for i in range(3)))) for n in (1, 50)
    )
    assert many.cost == few.cost


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**32), st.integers(10, 150), st.integers(0, 60), st.sampled_from([0.02, 0.2, 1.0]), st.booleans()
)
def test_any_sparse_least_squares_problem(seed, leaves, border, density, chain):
    rng, size = np.random.default_rng(seed), leaves + border
    near = np.diag(rng.normal(size=leaves)) + chain * np.eye(leaves, k=1)
    far = rng.normal(size=(leaves, border)) * (rng.random((leaves, border)) < density)
    data = np.c_[rng.normal(size=leaves), near, far]  # times the one factor, beside the prior's rows
    matrix = sparse.csr_array(linalg.block_diag(data, np.eye(size)))
    rows = Form((matrix.shape[0],), matrix, np.repeat([1, 0], [size + 1, size]), np.r_[: size + 1, 1 : size + 1])
    blocks = [own for own in np.split(np.arange(size), [leaves]) if len(own)]
    quadratic, values = Quadratic(rows, Form.constant(np.zeros(())), blocks), np.array([[1.0, 1.7]])

    def truth(scale):
        covariance = np.eye(leaves) + scale**2 * data[:, 1:] @ data[:, 1:].T
        return stats.multivariate_normal(cov=covariance).logpdf(scale * data[:, 0]) + leaves * np.log(2 * np.pi) / 2

    logs, slopes = quadratic.integrate(values, gradient=True)
    assert logs[0] == pytest.approx(truth(1.7), abs=1e-8)
    assert slopes[0, 1] == pytest.approx((truth(1.7001) - truth(1.6999)) / 2e-4, rel=1e-6)
    covariance = np.linalg.inv(np.eye(size) + 1.7**2 * data[:, 1:].T @ data[:, 1:])
    drawn = quadratic.draw(np.tile(values, (size + 1, 1)), np.eye(size + 1, size))[0]
    np.testing.assert_allclose(drawn[-1], -(1.7**2) * covariance @ data[:, 1:].T @ data[:, 0], atol=1e-9)
    np.testing.assert_allclose((drawn[:-1] - drawn[-1]).T @ (drawn[:-1] - drawn[-1]), covariance, atol=1e-9)


def far_from_zero(offset):
    """Balanced groups under a vague prior on their mean, and the evidence by analysis of variance."""
    y = np.random.default_rng(1).normal(size=(GROUPS, 4)) + np.random.default_rng(2).normal(size=(GROUPS, 1)) + offset

    def model():
        mean = sample("mean", dist.Normal(0, offset)) + scores("z", GROUPS, 1)
        sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(2.0))), obs=y)

    def log_joint(noise):
        means = (y - offset).mean(axis=1)
        squares = ((y - offset - means[:, None]) ** 2).sum(), 4 * GROUPS * means.var(), y.size * y.mean() ** 2
        variances = noise**2, noise**2 + 4, noise**2 + 4 + y.size * offset**2
        parts = zip((3 * GROUPS, GROUPS - 1, 1), squares, variances, strict=True)
        return stats.halfnorm.logpdf(noise, 0, 2) - sum(n * np.log(2 * np.pi * v) + s / v for n, s, v in parts) / 2

    return model, log_integral(log_joint, [0.3, 0.8, 1, 1.2, 3])


@pytest.mark.parametrize("offset", [10.0, 1e6])
def test_data_far_from_zero_lose_no_digits(offset, recovers, monkeypatch):
    monkeypatch.setattr("evidencecv.reduction.choice.methods_of", lambda _: pytest.fail("it was not exact"))
    model, truth = far_from_zero(offset)
    assert recovers(model, None, truth, 1e-6).diagnostics.integrated_out == {"z": "units"}


def test_a_walk_whose_steps_vanish_keeps_its_digits():
    def model():
        level = sample("level", dist.GaussianRandomWalk(jnp.exp(scores("log")), ROWS))
        sample("y", dist.Normal(level + 100 * scores("start")), obs=Y + 100)

    linear, logs = linear_of(CompiledModel(model, None)), np.array([-5.0, -10, -15, -20])
    covariances = (np.exp(2 * each) * np.minimum.outer(STEPS, STEPS) + 1e4 + EYE for each in logs)
    truths = [stats.multivariate_normal(cov=each).logpdf(Y + 100) for each in covariances]
    np.testing.assert_allclose(linear.run(logs[:, None], False), truths, rtol=0, atol=1e-6)


def test_an_integral_that_differs_from_the_model_is_never_used(recovers, monkeypatch):
    right = Quadratic.integrate
    monkeypatch.setattr(Quadratic, "integrate", lambda *args: ((found := right(*args))[0] + 0.1, found[1]))
    model, truth = far_from_zero(10.0)
    recovers(model, None, truth, 1e-6)
