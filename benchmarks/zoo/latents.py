"""Families of models with many latents. Each takes a generator and a size, and makes fresh data.

Given the outer parameters, the latents are integrated in closed form or on a fine grid. A family with many of those
falls into independent parts, with at most three each.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from .case import Case, Model
from .reference import log_gaussian, log_integral

Family = Callable[[np.random.Generator, int], Case]
FAMILIES: dict[str, Family] = {}

SCALE, LOCATION = [0, 0.1, 0.3, 0.6, 1, 1.25, 1.5, 2.5, 7], [-6, -2, -1, -0.5, 0, 0.5, 1, 2, 6]
half_normal, normal = stats.halfnorm.logpdf, stats.norm.logpdf


def family(make: Callable[..., tuple[Model, dict[str, Any], Callable[[], float]]]) -> Family:
    name = make.__name__.replace("_", "-")

    def case(rng: np.random.Generator, size: int) -> Case:
        model, data, truth = make(rng, size)
        return Case(name, "latents", model, data, cache(truth), 1e-6)

    FAMILIES[name] = case
    return case


def over_a_scale(log_likelihood: Callable[[float], float]) -> Callable[[], float]:
    """The evidence under a standard half-normal prior."""
    return lambda: log_integral(lambda scale: half_normal(scale) + np.vectorize(log_likelihood)(scale), SCALE)


def grouped(rng: np.random.Generator, size: int, spread: float) -> tuple[Model, dict[str, Any], Callable[[], float]]:
    """Centred group means in long format. The groups are unequal, and some are empty."""

    def model(group, y):
        mean, scale = sample("mean", dist.Normal()), sample("scale", dist.HalfNormal())
        with plate("groups", size):
            effect = sample("effect", dist.Normal(mean, scale))
        sample("y", dist.Normal(effect[group]), obs=y)

    group = rng.integers(size, size=3 * size)
    y = rng.normal(0.3, spread, size)[group] + rng.standard_normal(3 * size)
    counts, totals = np.bincount(group, minlength=size), np.bincount(group, y, size)

    def log_likelihood(scale: float) -> float:  # the overall mean is normal too
        shrunk = 1 / (1 + counts * scale**2)
        precision, pull = 1 + counts @ shrunk, totals @ shrunk
        fit = scale**2 * totals**2 @ shrunk + pull**2 / precision
        return normal(y).sum() + (fit + np.log(shrunk).sum() - np.log(precision)) / 2

    return model, {"group": group, "y": y}, over_a_scale(log_likelihood)


@family
def group_means(rng, size):
    return grouped(rng, size, 0.8)


@family
def scale_at_zero(rng, size):
    return grouped(rng, size, 0.0)


@family
def binary_groups(rng, size):
    """Not centred, and with no plate."""

    def model(successes):
        offsets = sample("offsets", dist.Normal().expand([size]).to_event(1))
        sample("y", dist.Binomial(4, logits=sample("scale", dist.HalfNormal()) * offsets - 0.5), obs=successes)

    successes = rng.binomial(4, special.expit(1.2 * rng.standard_normal(size) - 0.5))
    grid = np.linspace(-10, 10, 801)

    def log_likelihood(scale):
        chances = stats.binom.pmf(np.arange(5)[:, None], 4, special.expit(scale * grid - 0.5))
        return np.bincount(successes, minlength=5) @ np.log(chances @ stats.norm.pdf(grid) * (grid[1] - grid[0]))

    return model, {"successes": successes}, over_a_scale(log_likelihood)


@family
def binary_rows(rng, size):
    """Centred intercepts, with five binary outcomes a group on average, in long format."""

    def model(group, y):
        effect = sample("effect", dist.Normal(-0.5, sample("scale", dist.HalfNormal())).expand([size]))
        sample("y", dist.Bernoulli(logits=effect[group]), obs=y)

    group = rng.integers(size, size=5 * size)
    y = rng.binomial(1, special.expit(rng.normal(-0.5, 1.2, size)[group]))
    outcomes = np.column_stack([np.bincount(group, y == side, size) for side in (1, 0)])
    (kinds, repeats), grid = np.unique(outcomes, axis=0, return_counts=True), np.linspace(-10, 10, 801)

    def log_likelihood(scale):
        chances = np.exp(kinds @ special.log_expit(np.outer([1, -1], scale * grid - 0.5)))
        return repeats @ np.log(chances @ stats.norm.pdf(grid) * (grid[1] - grid[0]))

    return model, {"group": group, "y": y}, over_a_scale(log_likelihood)


@family
def exponential_rates(rng, size):
    """Poisson counts whose rates are far from normal. Each count is geometric."""

    def model(counts):
        scale = sample("scale", dist.HalfNormal())
        with plate("rows", size):
            sample("y", dist.Poisson(sample("rate", dist.Exponential(1 / scale))), obs=counts)

    counts = rng.poisson(rng.exponential(1.3, size))
    return model, {"counts": counts}, over_a_scale(lambda scale: stats.nbinom.logpmf(counts, 1, 1 / (1 + scale)).sum())


@family
def three_slopes(rng, size):
    """Three correlated coefficients a subject, with outcomes that are normal."""
    root = np.linalg.cholesky([[1.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.0]])

    def model(x, y):
        scale = sample("scale", dist.HalfNormal())
        with plate("subjects", len(x)):
            slopes = sample("slopes", dist.MultivariateNormal(jnp.zeros(3), scale_tril=scale * root))
        sample("y", dist.Normal(jnp.einsum("stk,sk->st", x, slopes)), obs=y)

    x = rng.standard_normal((size // 3, 5, 3))
    loadings = x @ root
    y = 0.7 * (loadings @ rng.standard_normal((len(x), 3, 1)))[..., 0] + rng.standard_normal((len(x), 5))
    shared = loadings @ loadings.transpose(0, 2, 1)
    return model, {"x": x, "y": y}, over_a_scale(lambda scale: log_gaussian(y, scale**2 * shared + np.eye(5)).sum())


@family
def two_modes(rng, size):
    """Only each latent's square is seen."""

    def model(y):
        mean = sample("mean", dist.Normal(1.0, 0.25))
        with plate("rows", size):
            sample("y", dist.Normal(sample("root", dist.Normal(mean)) ** 2, 0.4), obs=y)

    y, grid = rng.normal(0.8, 1, size) ** 2 + 0.4 * rng.standard_normal(size), np.linspace(-7, 7, 1401)
    fits = stats.norm.pdf(y[:, None], grid**2, 0.4) * (grid[1] - grid[0])

    def log_joint(mean):
        return normal(mean, 1, 0.25) + np.log(fits @ stats.norm.pdf(grid[:, None], mean)).sum(axis=0)

    return model, {"y": y}, lambda: log_integral(log_joint, [-1, 0, 0.5, 1, 1.5, 3])


@family
def classes(rng, size):
    """A discrete latent beside each continuous one."""

    def model(y):
        share = sample("share", dist.Uniform())
        with plate("rows", size):
            level = sample("level", dist.Normal(3.0 * sample("high", dist.Bernoulli(share))))
            sample("y", dist.Normal(level, 0.75), obs=y)

    y = rng.normal(3.0 * (rng.random(size) < 0.3), 1.25)
    low, high = stats.norm.pdf(y, [[0.0], [3.0]], 1.25)[:, :, None]

    def log_joint(share):
        return np.log(share * high + (1 - share) * low).sum(axis=0)

    return model, {"y": y}, lambda: log_integral(log_joint, np.linspace(0, 1, 6))


@family
def coupled_in_a_corner(rng, size):
    """Two units depend on each other only where both are large, as their data make them half of the time."""
    edge, bonus = 3.0, 1.5

    def model(y):
        mean = sample("mean", dist.Normal())
        level = sample("level", dist.Normal(mean).expand([size]))
        factor("corner", jnp.where((level[0] > edge) & (level[1] > edge), bonus, 0.0))
        sample("y", dist.Normal(level), obs=y)

    y = np.r_[6.5, 6.5, rng.normal(0.2, 2**0.5, size - 2)]

    def log_joint(mean):
        inside = stats.norm.sf(edge, (mean + y[0]) / 2, 0.5**0.5) ** 2
        return normal(mean) + normal(y[:, None], mean, 2**0.5).sum(axis=0) + np.log1p(np.expm1(bonus) * inside)

    return model, {"y": y}, lambda: log_integral(log_joint, LOCATION)


def normal_field(y: np.ndarray, covariance: np.ndarray) -> Callable[[], float]:
    """The evidence of y ~ N(0, scale^2 covariance + I)."""
    values, vectors = np.linalg.eigh(covariance)
    return over_a_scale(lambda scale: normal(y @ vectors, 0, np.sqrt(1 + scale**2 * values.clip(0))).sum())


@family
def crossed(rng, size):
    def model(row, column, y):
        scale = sample("scale", dist.HalfNormal())
        rows = sample("rows", dist.Normal(0, scale).expand([size]))
        columns = sample("columns", dist.Normal().expand([size // 5]))
        sample("y", dist.Normal(rows[row] + scale / 2 * columns[column]), obs=y)

    row, column = rng.integers(size, size=4 * size), rng.integers(size // 5, size=4 * size)
    y = rng.normal(0, 0.8, size)[row] + rng.normal(0, 0.4, size // 5)[column] + rng.standard_normal(4 * size)
    covariance = (row[:, None] == row) + (column[:, None] == column) / 4
    return model, {"row": row, "column": column, "y": y}, normal_field(y, covariance)


@family
def random_walk(rng, size):
    def model(y):
        walk = sample("walk", dist.GaussianRandomWalk(sample("scale", dist.HalfNormal()), size))
        sample("y", dist.Normal(walk), obs=y)

    y, steps = np.cumsum(rng.normal(0, 0.4, size)) + rng.standard_normal(size), np.arange(1, size + 1)
    return model, {"y": y}, normal_field(y, np.minimum.outer(steps, steps))


def over_two_scales(log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
    """The evidence under standard half-normal priors. Their arguments get a last axis."""

    def log_joint(one, other):
        return half_normal(one) + half_normal(other) + log_likelihood(one[..., None], other[..., None])

    return log_integral(log_joint, SCALE, SCALE)


@family
def six_outcomes(rng, size):
    """Each has its own spread between groups and its own noise. Two spreads are zero, and some groups are empty."""
    count, spreads = size // 4, np.array([0.0, 0.0, 0.2, 0.5, 1.0, 1.5])

    def model(group, y):
        spread, noise = (sample(name, dist.HalfNormal().expand([6])) for name in ("spread", "noise"))
        effect = spread * sample("offsets", dist.Normal().expand([count, 6]))
        sample("y", dist.Normal(effect[group], noise), obs=y)

    group = rng.integers(count, size=3 * count)
    y = rng.normal(0, spreads, (count, 6))[group] + 0.7 * rng.standard_normal((len(group), 6))

    def evidence(own):
        values, vectors = np.linalg.eigh(1.0 * (group[:, None] == group))
        values, squares = values.round().astype(int), (own @ vectors) ** 2
        repeats, squares, sizes = np.bincount(values), np.bincount(values, squares), np.arange(values.max() + 1)

        def log_likelihood(spread, noise):
            variances = noise**2 + sizes * spread**2
            return -(repeats * np.log(2 * np.pi * variances) + squares / variances).sum(-1) / 2

        return over_two_scales(log_likelihood)

    return model, {"group": group, "y": y}, lambda: sum(map(evidence, y.T))


@family
def correlation_near_one(rng, size):
    """Two studies, each with correlated pairs of effects that are seen with a known noise: six outer parameters."""
    count, noise = size // 4, 0.3

    def model(y):
        with plate("studies", 2):
            spreads = sample("spreads", dist.HalfNormal().expand([2]).to_event(1))
            root = spreads[..., None] * sample("correlation", dist.LKJCholesky(2, 1.0))
            with plate("subjects", count):
                effect = sample("effect", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root))
                sample("y", dist.Normal(effect, noise).to_event(1), obs=y)

    y = rng.standard_normal((count, 2, 1)) * [[1.0, 0.8], [0.6, -0.9]] + noise * rng.standard_normal((count, 2, 2))

    def evidence(own):
        (first, both), (_, second) = own.T @ own

        def log_joint(one, other, correlation):
            a, b, c = one**2 + noise**2, other**2 + noise**2, correlation * one * other
            fit = (b * first + a * second - 2 * c * both) / (determinant := a * b - c**2)
            return (
                half_normal(one)
                + half_normal(other)
                - np.log(2)
                - (count * np.log(4 * np.pi**2 * determinant) + fit) / 2
            )

        spread = [0, 0.5, 1, 2, 7]
        return log_integral(log_joint, spread, spread, [-1, -0.9, 0, 0.9, 1])

    return model, {"y": y}, lambda: evidence(y[:, 0]) + evidence(y[:, 1])


@family
def two_levels(rng, size):
    """A state of two local levels, with four scales. One level hardly moves, and one has hardly any noise."""

    def model(y):
        steps, noise = (sample(name, dist.HalfNormal().expand([2])) for name in ("steps", "noise"))

        def step(last, seen):
            level = sample("level", dist.Normal(last, steps).to_event(1))
            sample("y", dist.Normal(level, noise).to_event(1), obs=seen)
            return level, None

        scan(step, jnp.zeros(2), y)

    y = np.cumsum(rng.normal(0, [0.02, 0.8], (size // 2, 2)), axis=0) + rng.normal(0, [1.0, 0.05], (size // 2, 2))
    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, len(y) + 1)] * 2))

    def evidence(own):
        return over_two_scales(lambda steps, noise: normal(own, 0, np.sqrt(noise**2 + steps**2 * values)).sum(-1))

    return model, {"y": y}, lambda: sum(map(evidence, y.T @ vectors))


@family
def count_series(rng, size):
    """Sparse Poisson counts on an autoregression, written with `scan`."""

    def model(counts):
        scale = sample("scale", dist.HalfNormal())

        def step(last, count):
            state = sample("state", dist.Normal(0.7 * last, scale))
            sample("y", dist.Poisson(jnp.exp(state - 1)), obs=count)
            return state, None

        scan(step, 0.0, counts)

    states = np.zeros(size + 1)
    for step in range(size):
        states[step + 1] = 0.7 * states[step] + rng.normal(0, 0.8)
    counts, grid = rng.poisson(np.exp(states[1:] - 1)), np.linspace(-10, 10, 301)

    def log_likelihood(scale):  # a filter on the states over the scale
        moves = stats.norm.pdf(grid, 0.7 * grid[:, None]) * (grid[1] - grid[0])
        total, belief = 0.0, 1.0 * (np.arange(len(grid)) == len(grid) // 2)
        for fit in stats.poisson.pmf(counts[:, None], np.exp(scale * grid - 1)):
            belief = belief @ moves * fit + 1e-300
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
        return total

    return model, {"counts": counts}, over_a_scale(log_likelihood)
