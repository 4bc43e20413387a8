"""An effect whose few rows all agree has a one-sided density where its scale is large. Draws must still cover it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import special, stats

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.latents.marginal import methods_of
from evidencecv.latents.nodes import NodeRule, origin
from evidencecv.latents.plan import Plan
from evidencecv.reduction.plans import Reduction

SCHOOL = np.repeat(np.arange(16), 30)  # of each class, which has 40 pupils
PUPILS = np.where(SCHOOL == 0, 1, 40)
PASSED = np.where(SCHOOL == 0, 1, np.random.default_rng(0).binomial(40, 0.5, len(SCHOOL)))
POINT = np.array([[2.5, -2.0]])  # the logarithms of the scales


def schools():
    scales = jnp.exp(sample("logs", dist.Normal().expand([2])))
    school = sample("school", dist.Normal(0, scales[0]).expand([16]))
    effect = sample("class", dist.Normal(0, scales[1]).expand([len(SCHOOL)]))
    sample("passed", dist.Binomial(PUPILS, logits=school[SCHOOL] + effect), obs=PASSED)


def exact_inner_integral():
    (between, within), (nodes, weights) = np.exp(POINT[0]), special.roots_hermitenorm(20)
    total = stats.norm.logpdf(POINT).sum()
    for school in range(16):
        own, grid = school == SCHOOL, np.linspace(-10, 90, 2001) if school == 0 else np.linspace(-1, 1, 201)
        chances = special.expit(grid[:, None, None] + within * nodes)
        classes = stats.binom.pmf(PASSED[own, None], PUPILS[own, None], chances) @ weights / weights.sum()
        total += special.logsumexp(np.log(classes).sum(1) + stats.norm.logpdf(grid, 0, between), b=grid[1] - grid[0])
    return total


@pytest.fixture(scope="module")
def reduction():
    whole = Joint.of(CompiledModel(schools, None)).problem()
    (index,) = [at for at, method in enumerate(methods_of(whole.density.compiled)) if method.split.size == 496]
    return Reduction.of(whole, Plan(index, origin(496), (NodeRule(16),), skew=np.zeros(496)))._stretched(POINT)


def test_only_the_effect_whose_rows_agree_is_stretched(reduction):
    assert np.flatnonzero(reduction.plan.stretch).tolist() == [reduction.method.split.blocks["school"][0]]


def test_the_weights_are_bounded_and_their_mean_is_right(reduction):
    found = reduction.density.marginal().estimates(POINT + 1e-13 * np.c_[:300])
    weights = np.exp(found.log_values - exact_inner_integral())
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) and weights.std() < 0.5  # 0.65 with no stretch
