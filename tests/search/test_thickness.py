"""Heavier tails, on a posterior whose tails are exponential and whose evidence is known."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from scipy.integrate import quad

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.target import Target
from evidencecv.options import Options
from evidencecv.results import sampling
from evidencecv.search.fitted import Fitted
from evidencecv.search.pilots import run_pilot
from evidencecv.search.state import Search, View
from evidencecv.search.thickness import with_best_tails
from evidencecv.transport.flow import Affine, Flow

DIM, WIDTH = 6, 0.01


def target_of(noise):
    def model(y):
        sample("y", noise(sample("x", dist.Normal().expand([DIM])), WIDTH), obs=y)

    return Target.of(CompiledModel(model, np.zeros(DIM)))


@pytest.fixture(scope="module")
def heavy():
    return target_of(dist.Laplace)


def searched(target, seed):
    """One candidate: the Gaussian of the likelihood's own width."""
    rng, flow = np.random.default_rng(seed), Flow(DIM, (Affine(np.zeros(DIM), WIDTH * np.eye(DIM), np.arange(DIM)),))
    view = View(target, run_pilot(target, Flow(DIM), 256, rng))
    search = Search([view], rng, tol=0.01)
    return search, view, search.judge(view, flow, ("laplace",), None)


@pytest.mark.parametrize("seed", range(3))
def test_exponential_tails_get_a_heavier_map_for_no_evaluations(heavy, seed):
    search, view, thin = searched(heavy, seed)
    used = heavy.budget.used
    thick = with_best_tails(search, view, thin)
    assert heavy.budget.used == used
    assert view.candidates == [thick]
    assert thick.flow.thickness > 1
    fresh = [run_pilot(heavy, each.flow, 2**15, search.rng) for each in (thin, thick)]
    assert fresh[1].spread < fresh[0].spread / 2
    np.testing.assert_array_equal(thick.pilot.log_weights, thin.pilot.log_weights)


def test_a_gaussian_posterior_keeps_its_map():
    search, view, thin = searched(target_of(dist.Normal), 0)
    search.tol = 0.0001
    assert with_best_tails(search, view, thin) is thin


@pytest.mark.parametrize("seed", range(3))
def test_draws_that_meet_large_weights_start_afresh_on_heavier_tails(heavy, seed):
    search, view, thin = searched(heavy, seed)
    unaware = replace(Fitted.of(search), candidate=thin, cost=np.inf)
    view.candidates[:] = [thin]
    options = Options((seed,), 0.01, None, np.inf, np.inf, "lslasso", "auto", "sobol", None)
    run = sampling.draw_until_content(unaware, options, np.random.SeedSequence(seed))
    truth = DIM * np.log(2 * quad(lambda x: stats.norm.pdf(x) * stats.laplace.pdf(x, scale=WIDTH), 0, 1)[0])
    assert run.fitted.candidate.flow.thickness > 1
    assert abs(run.assessment.summary.log_value - truth) < 4 * run.assessment.std_error < 0.04
