"""Draws that prove their proposal poor."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.target import Target
from evidencecv.options import Options
from evidencecv.sampling.integration import integrate
from evidencecv.sampling.proposal import Proposal
from evidencecv.search.findings import Findings
from evidencecv.search.steps.locate import with_prior_draws
from evidencecv.transport.gaussians import Mixture

WIDTH = 2e-6


def two_signs():
    sample("y", dist.Normal(jnp.abs(sample("x", dist.Normal())), WIDTH), obs=1.0)


@pytest.mark.parametrize(("shares", "unsettled"), [([1 - 2e-5, 2e-5], True), ([0.5, 0.5], False)])
def test_a_refit_that_finds_much_more_mass_unsettles_the_search(shares, unsettled, monkeypatch):
    """The mixture may give one mode so few draws that its pilot is blind to it, and only the final draws are not."""
    mixture = Mixture(np.array(shares), np.array([[1.0], [-1.0]]), np.full((2, 1, 1), WIDTH))
    found = with_prior_draws(Findings(Target.of(CompiledModel(two_signs, None))), 256)
    found = found.with_transport(mixture, ("mixture",), mixture)
    monkeypatch.setattr(Target, "first_draws", 2**18)
    options = Options((0,), 0.01, None, np.inf, np.inf, "lslasso", "auto", "sobol", None)
    run = integrate(Proposal.of(found, found.newest), options, np.random.SeedSequence(0))
    assert abs(run.assessment.summary.log_value - np.log(2 * stats.norm.pdf(1))) < 4 * run.assessment.std_error < 0.04
    assert run.proposal.found.unsettled == unsettled
