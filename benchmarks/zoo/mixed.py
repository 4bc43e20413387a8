"""A logistic mixed model of 150 groups, with three parameters besides their intercepts."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import interpolate, special, stats

from .case import Case

GROUPS, TRIALS = 150, 8
_rng = np.random.default_rng(0)
GROUP, CUE = np.repeat(np.arange(GROUPS), TRIALS), np.tile([-0.5, 0.5], GROUPS * TRIALS // 2)
Y = _rng.binomial(1, special.expit(_rng.normal(0.4, 1.0, GROUPS)[GROUP] + 0.5 * CUE))
_AXES = np.linspace(-0.3, 1.2, 41), np.linspace(-0.4, 1.4, 49), np.linspace(0.1, 1.8, 69)


def model(effect_scale=0.5, spread_scale=1.0):
    mean = numpyro.sample("mean", dist.Normal(0, 1.5))
    effect = numpyro.sample("effect", dist.Normal(0, effect_scale))
    spread = numpyro.sample("spread", dist.HalfNormal(spread_scale))
    with numpyro.plate("groups", GROUPS):
        skill = numpyro.sample("skill", dist.Normal(mean, spread))
    numpyro.sample("y", dist.Bernoulli(logits=skill[GROUP] + effect * CUE), obs=Y)


@cache
def _log_likelihood():
    """On a grid of the three parameters, with Gauss-Hermite nodes in each group."""
    (mean, effect, spread), (nodes, weights) = np.meshgrid(*_AXES, indexing="ij"), special.roots_hermitenorm(40)
    counts, repeats = np.unique(Y.reshape(GROUPS, -1, 2).sum(axis=1), axis=0, return_counts=True)
    skill, total = mean[..., None] + spread[..., None] * nodes, 0.0
    logits = [skill + cue * effect[..., None] for cue in (-0.5, 0.5)]
    normalisers = TRIALS / 2 * sum(special.log_expit(-x) for x in logits)
    for pair, times in zip(counts, repeats, strict=True):
        terms = normalisers + pair[0] * logits[0] + pair[1] * logits[1]
        total += times * special.logsumexp(terms, axis=-1, b=weights / weights.sum())
    return total


@cache
def truth(effect_scale=0.5, spread_scale=1.0):
    mean, effect, spread = np.ix_(*_AXES)
    prior = stats.norm.logpdf(mean, 0, 1.5) + stats.norm.logpdf(effect, 0, effect_scale)
    prior = prior + stats.halfnorm.logpdf(spread, 0, spread_scale)
    return special.logsumexp(_log_likelihood() + prior) + sum(np.log(axis[1] - axis[0]) for axis in _AXES)


def truth_with_no_effect():
    mean, _, spread = np.ix_(*_AXES)
    joint = _log_likelihood() + stats.norm.logpdf(mean, 0, 1.5) + stats.halfnorm.logpdf(spread)
    at_zero = interpolate.CubicSpline(_AXES[1], special.logsumexp(joint, axis=(0, 2)))(0.0)
    return at_zero + sum(np.log(axis[1] - axis[0]) for axis in _AXES[::2])


CASE = Case("mixed", "latents", model, {}, truth, 1e-6)
