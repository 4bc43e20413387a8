"""The predicted cost of integrating latents out, and the noise of a plan."""

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import special

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.latents.marginal import methods_of
from evidencecv.latents.nodes import NodeRule, origin
from evidencecv.latents.plan import Plan
from evidencecv.reduction.plans import Reduction

UNITS = 30


def hierarchy(counts):
    mean, spread = sample("mean", dist.Normal()), sample("spread", dist.HalfNormal())
    with plate("units", UNITS):
        sample("counts", dist.Binomial(10, logits=sample("effect", dist.Normal(mean, spread))), obs=counts)


def test_an_inner_integral_with_no_noise_still_pays_for_the_outer_draws():
    plan = Plan(0, np.zeros(UNITS), (NodeRule(8, grid=True),))
    reduction = Reduction.of(Joint.of(CompiledModel(hierarchy, np.arange(UNITS) % 11)).problem(), plan)
    loose, tight, tighter = (reduction.costed(0.0, tol).cost for tol in (np.inf, 0.001, 0.0005))
    assert loose < tight < np.inf
    np.testing.assert_allclose(tighter - loose, 4 * (tight - loose))  # half the error takes four times the draws


def rasch(correct):
    scale, easiness = sample("scale", dist.LogNormal()), sample("easiness", dist.Normal(0, 10).expand([5]))
    ability = sample("ability", dist.Normal().expand([len(correct)]))
    sample("correct", dist.Bernoulli(logits=scale * ability[:, None] + easiness), obs=correct)


def test_the_inner_integral_stays_quiet_in_the_tail_of_a_scale():
    """A thousand skewed abilities pull the questions' mean from their mode, and the further the larger the scale."""
    rng = np.random.default_rng(0)
    correct = rng.binomial(1, special.expit(rng.normal(0, 0.8, (1000, 1)) + np.linspace(0.3, 2.7, 5)))
    whole = Joint.of(CompiledModel(rasch, correct)).problem()
    (index,) = [index for index, method in enumerate(methods_of(whole.density.compiled)) if method.split.size == 1005]
    rules = (NodeRule(2), NodeRule(8, grid=True))
    mode, points, plan = Reduction.of(whole, Plan(index, origin(1005), rules)).locate(rng)
    reduction = Reduction.of(whole, plan).with_plan(rules=rules)
    marginal = reduction._with_skew(points).density.marginal()
    tail = mode.gaussian.mean + 2.5 * abs(mode.gaussian.axes[0])
    log_values = marginal.estimates(tail + 1e-13 * np.c_[:200]).log_values
    assert log_values.std() < 0.18  # a skew that ignored the scale would leave 0.26
