"""Generalised and nonlinear mixed models, with 4 to 30 outer parameters and an exact evidence.

Each holds several independent studies in the same arrays, with two parameters each, so that its evidence is a product
of double integrals. `estimate` is not told so.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from scipy.interpolate import CubicSpline

from .latents import family, half_normal, normal, over_two_scales
from .reference import log_gamma_poisson


def midpoints(low: float, high: float, step: float) -> tuple[np.ndarray, float]:
    """Nodes and a log-weight. They give many digits on a smooth function that is even or small at its ends."""
    return np.arange(low + step / 2, high, step), np.log(step)


SCORES, SCORE_WEIGHT = midpoints(-8, 8, 0.1)
SCALES, SCALE_WEIGHT = midpoints(0, 5, 0.04)
MEANS, MEAN_WEIGHT = midpoints(-3, 3, 0.04)
CHANCES = np.exp(normal(SCORES) + SCORE_WEIGHT)


def over_a_mean_and_a_scale(log_likelihood: Callable[[float], np.ndarray]) -> float:
    """The evidence under N(0, 0.5) and a standard half-normal. The function takes a scale, and all of `MEANS`."""
    table = np.array([log_likelihood(scale) + half_normal(scale) for scale in SCALES]) + normal(MEANS, 0, 0.5)
    return float(special.logsumexp(table) + SCALE_WEIGHT + MEAN_WEIGHT)


@cache
def binomial_chances(trials: int, scale: float) -> np.ndarray:
    """ln of the chance of each count, at each of `MEANS`, under a normal logit."""
    outcomes, logits = np.arange(trials + 1)[:, None, None], MEANS[:, None] + scale * SCORES
    logs = np.log(special.comb(trials, outcomes)) + outcomes * logits + trials * special.log_expit(-logits)
    return np.log(np.exp(logs) @ CHANCES)


def binomial_groups(successes: np.ndarray, trials: int) -> float:
    counts = np.bincount(successes, minlength=trials + 1)
    return over_a_mean_and_a_scale(lambda scale: counts @ binomial_chances(trials, scale))


def means_and_scales(count: int) -> tuple[jnp.ndarray, jnp.ndarray]:
    return sample("mean", dist.Normal(0, 0.5).expand([count])), sample("scale", dist.HalfNormal().expand([count]))


@family
def nested_binary(rng, size):
    """Children of mothers in villages, with one or two binary rows a mother. One study has equal villages."""
    villages, mothers = size // 4, 2 * size
    village, mother = rng.integers(villages, size=mothers), np.r_[:mothers, : mothers // 2]

    def model(y):
        between, within = (sample(name, dist.HalfNormal().expand([2])) for name in ("between", "within"))
        upper = sample("village", dist.Normal(0, between).expand([villages, 2]))
        lower = sample("mother", dist.Normal(upper[village], within))
        sample("y", dist.Bernoulli(logits=lower[mother]), obs=y)

    logits = rng.normal(rng.normal(0, [1.0, 0.0], (villages, 2))[village], 1.5)
    y = rng.binomial(1, special.expit(logits[mother]))

    def evidence(own):
        outcomes = np.column_stack([np.bincount(mother, own == side) for side in (1, 0)])
        kinds, kind = np.unique(outcomes, axis=0, return_inverse=True)
        counts = np.zeros((villages, len(kinds)))
        np.add.at(counts, (village, kind.ravel()), 1)
        grid, table = midpoints(-41, 41, 0.1)[0], []
        for within in SCALES[1::3]:
            sides = special.log_expit(np.multiply.outer([1, -1], grid[:, None] + within * SCORES[1::3]))
            logs = np.log(np.exp(np.tensordot(kinds, sides, 1)) @ (3 * CHANCES[1::3]))
            at_the_scores = CubicSpline(grid, logs, axis=1)(SCALES[:, None] * SCORES)
            totals = np.log(np.exp(np.tensordot(counts, at_the_scores, 1)) @ CHANCES).sum(axis=0)
            table.append(totals + half_normal(SCALES) + half_normal(within))
        return special.logsumexp(table) + 2 * SCALE_WEIGHT + np.log(3)

    return model, {"y": y}, lambda: sum(map(evidence, y.T))


@family
def crossed_counts(rng, size):
    """Two tables of counts, whose rows and columns have gamma effects that multiply."""
    rows, columns = size // 3, 16

    def model(y):
        shapes = sample("shapes", dist.LogNormal(1.5, 0.7).expand([2, 2]))
        across = sample("row", dist.Gamma(shapes[0], shapes[0]).expand([rows, 2]))
        down = sample("column", dist.Gamma(shapes[1], shapes[1]).expand([columns, 2]))
        sample("y", dist.Poisson(across[:, None] * down), obs=y)

    y = rng.poisson(rng.gamma(3, 1 / 3, (rows, 1, 2)) * rng.gamma(6, 1 / 6, (columns, 2)))

    def evidence(table):
        """The rows' effects are conjugate. Those of the columns then matter only through their sum."""
        (logs, weight), (sums, sum_weight) = midpoints(-3, 6, 0.05), midpoints(0, 6, 0.01)
        shapes, total = np.exp(logs)[:, None], table.sum()
        across = log_gamma_poisson(table.sum(axis=1)[:, None, None], np.exp(sums), shapes, shapes).sum(axis=0)
        down = log_gamma_poisson(table.sum(axis=0)[:, None, None], 0.0, shapes, shapes).sum(axis=0)
        down = down + stats.gamma.logpdf(np.exp(sums), columns * shapes + total, scale=1 / shapes) + sums
        sides = (special.logsumexp(own + normal(logs, 1.5, 0.7)[:, None] + weight, axis=0) for own in (across, down))
        return special.logsumexp(sum(sides)) + sum_weight - special.gammaln(table + 1).sum()

    return model, {"y": y}, lambda: evidence(y[..., 0]) + evidence(y[..., 1])


def rotated_units(rng: np.random.Generator, count: int, width: int, trials: int) -> tuple[Callable, dict, Callable]:
    """Every term depends on all the latents of its unit, through a rotation that leaves their prior as it is."""
    rotation = stats.ortho_group.rvs(width, random_state=rng)

    def model(y):
        mean, scale = means_and_scales(width)
        logits = mean + scale * (sample("z", dist.Normal().expand([count, width])) @ rotation)
        sample("y", dist.Binomial(trials, logits=logits), obs=y)

    y = rng.binomial(trials, special.expit(rng.normal(0.3, np.linspace(0.3, 1.0, width), (count, width))))
    return model, {"y": y}, lambda: sum(binomial_groups(own, trials) for own in y.T)


@family
def wide_units(rng, size):
    """Six linked latents a unit, and twelve outer parameters."""
    return rotated_units(rng, size // 4, 6, 20)


@family
def fifteen_outcomes(rng, size):
    """Thirty outer parameters."""

    def model(y):
        mean, scale = means_and_scales(15)
        sample("y", dist.Binomial(8, logits=sample("effect", dist.Normal(mean, scale).expand(y.shape))), obs=y)

    y = rng.binomial(8, special.expit(rng.normal(0.3, np.linspace(0.6, 1.4, 15), (size // 2, 15))))
    return model, {"y": y}, lambda: sum(binomial_groups(own, 8) for own in y.T)


@family
def partly_linear(rng, size):
    """Normal rows whose mean is an effect where that is positive, and zero elsewhere."""
    noise = 0.7

    def model(y):
        mean, scale = means_and_scales(2)
        effect = sample("effect", dist.Normal(mean + 1, scale).expand(y.shape))
        sample("y", dist.Normal(jnp.maximum(effect, 0), noise), obs=y)

    y = rng.normal(np.maximum(rng.normal([1.0, 1.4], [0.8, 0.5], (size // 2, 2)), 0), noise)

    def evidence(own):
        def log_likelihood(scale):
            mean, total = MEANS + 1, np.hypot(scale, noise)
            given_the_row = (own * scale**2 + mean * noise**2) / (total * scale * noise)
            above = normal(own, mean, total) + special.log_ndtr(given_the_row)
            return np.logaddexp(above, normal(own, 0, noise) + special.log_ndtr(-mean / scale)).sum(axis=0)

        return over_a_mean_and_a_scale(log_likelihood)

    return model, {"y": y}, lambda: sum(map(evidence, y.T[..., None]))


@family
def summed_steps(rng, size):
    """Two walks that are written with `cumsum`."""

    def model(y):
        steps, noise = (sample(name, dist.HalfNormal().expand([2])) for name in ("steps", "noise"))
        level = jnp.cumsum(steps * sample("z", dist.Normal().expand(y.shape)), axis=0)
        sample("y", dist.Normal(level, noise), obs=y)

    y = np.cumsum(rng.normal(0, [0.1, 0.6], (size, 2)), axis=0) + rng.normal(0, [1.0, 0.4], (size, 2))
    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, size + 1)] * 2))

    def evidence(own):
        return over_two_scales(lambda steps, noise: normal(own, 0, np.sqrt(noise**2 + steps**2 * values)).sum(-1))

    return model, {"y": y}, lambda: sum(map(evidence, y.T @ vectors))


@family
def marked_animals(rng, size):
    """Each has its own chance of surviving a year, and is alive or not in each of five, in a `scan`."""
    detection = 0.7

    def model(seen):
        (mean,), (scale,) = means_and_scales(1)
        with plate("animals", size):
            survival = jax.nn.sigmoid(1 + mean + scale * sample("own", dist.Normal()))

        def year(alive, observed):
            with plate("animals", size):
                alive = sample("alive", dist.Bernoulli(dist.util.clamp_probs(survival * alive)))
                sample("seen", dist.Bernoulli(dist.util.clamp_probs(detection * alive)), obs=observed)
            return alive, None

        scan(year, jnp.ones(size, int), seen)

    alive = np.cumprod(rng.random((5, size)) < special.expit(rng.normal(1.2, 0.8, size)), axis=0)
    seen = alive * (rng.random((5, size)) < detection)

    def log_likelihood(scale):
        """A sum over the years lived."""
        survival, lived = special.expit(1 + MEANS[:, None] + scale * SCORES), np.arange(6)[:, None, None]
        chances = (survival**lived * (1 - survival) ** (lived < 5)) @ CHANCES
        return np.log(stats.bernoulli.pmf(seen, detection * (np.arange(5)[:, None] < lived)).prod(1).T @ chances).sum(0)

    return model, {"seen": seen}, lambda: over_a_mean_and_a_scale(log_likelihood)
