"""Heavier tails, on a posterior whose tails are exponential and whose evidence is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from evidencecv.sampling.proposal import Proposal
from evidencecv.search.findings import Findings, Goal
from evidencecv.search.inflation import with_best_tails
from evidencecv.search.pilots import run_pilot
from evidencecv.search.steps.locate import with_prior_draws
from evidencecv.transport.flow import Affine, Flow
from tests.densities import integrated, problem_of

DIM, WIDTH = 6, 0.01


def observed_with(noise):
    return problem_of(lambda x: noise.logpdf(x, 0, WIDTH).sum(axis=1), DIM)


@pytest.fixture(scope="module")
def heavy():
    return observed_with(stats.laplace)


def searched(problem, seed):
    """One candidate: the Gaussian of the likelihood's own width."""
    flow = Flow(DIM, (Affine(np.zeros(DIM), WIDTH * np.eye(DIM), np.arange(DIM)),))
    return with_prior_draws(Findings(problem, Goal((seed,))), 256).with_transport(flow, ("laplace",), None)


@pytest.mark.parametrize("seed", range(3))
def test_exponential_tails_get_a_heavier_map_for_no_evaluations(heavy, seed):
    found = searched(heavy, seed)
    used, thin = heavy.evaluator.used, found.newest
    thick = with_best_tails(found, thin)
    assert heavy.evaluator.used == used
    assert thick.flow.inflation > 1
    fresh = [run_pilot(heavy, each.flow, 2**15, np.random.default_rng(seed)) for each in (thin, thick)]
    assert fresh[1].cv2 < fresh[0].cv2 / 2
    np.testing.assert_array_equal(thick.pilot.log_weights, thin.pilot.log_weights)


def test_a_gaussian_posterior_keeps_its_map():
    found = replace(searched(observed_with(stats.norm), 0), tol=0.0001)
    assert with_best_tails(found, found.newest) is found.newest


@pytest.mark.parametrize("seed", range(3))
def test_draws_that_meet_large_weights_start_afresh_on_heavier_tails(heavy, seed, monkeypatch):
    monkeypatch.setattr("evidencecv.sampling.integration._MOST_SEARCHES", 0)
    found = searched(heavy, seed)
    run = integrated(Proposal.of(found, found.newest), seed)
    truth = DIM * np.log(2 * quad(lambda x: stats.norm.pdf(x) * stats.laplace.pdf(x, scale=WIDTH), 0, 1)[0])
    assert run.proposal.candidate.flow.inflation > 1
    assert abs(run.assessment.summary.log_value - truth) < 4 * run.assessment.std_error < 0.04
