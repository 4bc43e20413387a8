"""A measured ratio pins its two terms to a ridge. On normal scores it bends, and climbs stall all along it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.target import Target
from evidencecv.search.fitted import Fitted, fit_proposal
from evidencecv.search.witnesses import Witness
from evidencecv.transport.gaussians import Mixture


def ratio(noise):
    sample(
        "y", dist.Normal(sample("top", dist.Cauchy()) / sample("bottom", dist.LogUniform(1e-3, 1e5)), noise), obs=1.0
    )


def exact():
    """The density of the ratio at 1, which the noise changes only by its square."""
    return np.log((stats.cauchy.cdf(1e5) - stats.cauchy.cdf(1e-3)) / np.log(1e8))


@pytest.mark.sweep
@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-5])
def test_a_ridge_of_any_width_is_integrated(noise, recovers):
    recovers(ratio, noise, exact(), truth_error=noise**2)


def two_signs():
    sample("y", dist.Normal(jnp.abs(sample("x", dist.Normal())), 1e-5), obs=1.0)


@pytest.mark.parametrize(("covered", "unsettled"), [([1.0], True), ([1.0, -1.0], False)])
def test_a_refit_that_finds_much_more_mass_unsettles_the_search(covered, unsettled):
    """The search is made to forget all but a mixture on the `covered` modes, as if it had been blind to the rest."""
    target = Target.of(CompiledModel(two_signs, None))
    search = fit_proposal(target, np.random.default_rng(0), tol=0.01).search
    view, count = search.views[0], len(covered)
    view.candidates, view.witnesses = [], []
    mixture = Mixture(np.full(count, 1 / count), np.array(covered)[:, None], np.full((count, 1, 1), 1e-5))
    search.judge(view, mixture, ("mixture",), mixture)
    point = np.array([[-1.0]])
    refitted = Fitted.of(search).thickened(Witness(point, target.log_density(point), np.zeros(1)), draws_left=1e7)
    assert refitted.candidate.pilot.log_evidence == pytest.approx(np.log(2 * stats.norm.pdf(1)), abs=0.05)
    assert search.unsettled == unsettled
