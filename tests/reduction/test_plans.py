"""The predicted cost of integrating latents out."""

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.target import Target
from evidencecv.latents.nodes import NodeRule
from evidencecv.latents.plan import Plan
from evidencecv.reduction.plans import Reduction

UNITS = 30


def hierarchy(counts):
    mean, spread = sample("mean", dist.Normal()), sample("spread", dist.HalfNormal())
    with plate("units", UNITS):
        sample("counts", dist.Binomial(10, logits=sample("effect", dist.Normal(mean, spread))), obs=counts)


def test_an_inner_integral_with_no_noise_still_pays_for_the_outer_draws():
    plan = Plan(0, np.zeros(UNITS), (NodeRule(8, grid=True),))
    reduction = Reduction(Target.of(CompiledModel(hierarchy, np.arange(UNITS) % 11)), plan)
    loose, tight, tighter = (reduction.costed(0.0, tol).cost for tol in (np.inf, 0.001, 0.0005))
    assert loose < tight < np.inf
    np.testing.assert_allclose(tighter - loose, 4 * (tight - loose))  # half the error takes four times the draws
