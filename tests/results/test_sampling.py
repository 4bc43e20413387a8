"""How many draws the integral starts with."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.target import Target
from evidencecv.options import Options
from evidencecv.results.sampling import _start
from evidencecv.search.integrand import Weights
from evidencecv.transport.flow import Flow


@pytest.mark.parametrize("dim", [2, 12, 40])
@pytest.mark.parametrize(("search", "growth"), [(0, 1), (2, 1), (4, 2), (8, 4), (1000, 4)])
def test_the_first_draws_grow_with_the_search_in_any_dimension(dim, search, growth):
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal().expand([dim]))), obs=y)

    target = Target.of(CompiledModel(model, np.zeros(dim)))
    target.budget.spend(search * target.first_draws)
    options = Options((0,), 0.01, None, np.inf, np.inf, "lslasso", "auto", "sobol", None)
    assert _start(Weights(target, Flow(dim)), options, np.random.SeedSequence(0))[1] == growth * target.first_draws
