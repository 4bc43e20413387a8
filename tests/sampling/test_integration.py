"""Draws that prove their proposal poor."""

import numpy as np
import pytest
from scipy import stats

from evidencecv.evaluation.problem import Problem
from evidencecv.sampling.proposal import Proposal
from evidencecv.search.findings import Findings
from evidencecv.search.steps.locate import with_prior_draws
from evidencecv.transport.gaussians import Mixture
from tests.densities import integrated, problem_of

WIDTH = 2e-6


def two_signs(x):
    return stats.norm.logpdf(1.0, np.abs(x[:, 0]), WIDTH)


@pytest.mark.parametrize(("shares", "unsettled"), [([1 - 2e-5, 2e-5], True), ([0.5, 0.5], False)])
def test_a_refit_that_finds_much_more_mass_unsettles_the_search(shares, unsettled, monkeypatch):
    """The mixture may give one mode so few draws that its pilot is blind to it, and only the final draws are not."""
    mixture = Mixture(np.array(shares), np.array([[1.0], [-1.0]]), np.full((2, 1, 1), WIDTH))
    found = with_prior_draws(Findings(problem_of(two_signs, 1)), 256)
    found = found.with_transport(mixture, ("mixture",), mixture)
    monkeypatch.setattr(Problem, "first_draws", 2**18)
    run = integrated(Proposal.of(found, found.newest))
    assert abs(run.assessment.summary.log_value - np.log(2 * stats.norm.pdf(1))) < 4 * run.assessment.std_error < 0.04
    assert run.proposal.found.unsettled == unsettled
