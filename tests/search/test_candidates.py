"""The rule that ranks, on maps whose weights are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from evidencecv.search.findings import Findings, Goal
from evidencecv.search.pilots import run_pilot
from evidencecv.search.references import Coverage, Reference
from evidencecv.search.steps.locate import with_prior_draws
from evidencecv.transport.flow import Affine, Flow
from tests.densities import problem_of

DIM, WIDTH = 30, 101**-0.5  # of the posterior, which is centred on zero


@pytest.fixture(scope="module")
def problem():
    return problem_of(lambda x: stats.norm.logpdf(x, 0, 0.1).sum(axis=1), DIM)


def shifted(by):
    """Its weights have a cv2 of exp(by^2) - 1."""
    return Flow(DIM, (Affine(WIDTH * by * np.eye(DIM)[0], WIDTH * np.eye(DIM), np.arange(DIM)),))


def findings_of(problem, seed=0):
    return with_prior_draws(Findings(problem, Goal((seed,))), 2048)


@settings(derandomize=True, deadline=None, max_examples=10, database=None)
@given(st.permutations([0.0, 0.8, 2.0, 8.0, 30.0]), st.integers(0, 1000))
def test_maps_are_ranked_by_their_distance_in_any_order_even_when_pilots_collapse(problem, shifts, seed):
    found = findings_of(problem, seed)
    for by in shifts:
        found = found.with_transport(shifted(by), (str(by),), None)
    assert [float(each.route[0]) for each in sorted(found.candidates[1:], key=found.log_cost)] == sorted(shifts)
    assert found.best.route == ("0.0",)


def test_the_cost_is_the_draws_that_tol_takes(problem):
    found = findings_of(problem).with_transport(shifted(0.7), ("shifted",), None, size=32768)
    assert found.cost == pytest.approx(np.expm1(0.7**2) / 0.01**2, rel=0.15)
    assert found.repays(evals=1000, cv2=0.1)
    assert not found.repays(evals=5000, cv2=0.1)


@pytest.mark.parametrize("luck", [3.0, 6.0, 9.0])
def test_a_prior_with_one_lucky_draw_does_not_win(problem, luck):
    """The draw lands at the mode, and puts its pilot's ln Z `luck` above the truth."""
    found = findings_of(problem).with_transport(shifted(0.1), ("good",), None)
    prior, good = found.candidates
    points, log_posterior, log_sampler = (
        np.copy(part) for part in (prior.pilot.points, prior.pilot.log_posterior, prior.pilot.log_sampler)
    )
    points[0] = 0.0
    log_posterior[0] = problem.log_density(points[:1])[0]
    log_sampler[0] = log_posterior[0] - (good.pilot.log_evidence + luck + np.log(2048))
    lucky = replace(prior.pilot, points=points, log_posterior=log_posterior, log_sampler=log_sampler)
    found = found.with_candidate(replace(prior, pilot=lucky))
    assert found.ceiling == pytest.approx(good.pilot.log_evidence + luck)
    assert found.best is good
    assert found.cost < 1000


def test_one_chain_in_a_far_tail_does_not_count_and_two_do():
    def missed(far_chains):
        points = np.random.default_rng(0).normal(0, WIDTH, (10, 100, DIM))
        points[:, :far_chains, 0] = 10 * WIDTH
        points = points.reshape(-1, DIM)
        log_posterior = shifted(0).log_density(points) + 30 * (points[:, 0] == 10 * WIDTH)
        return Coverage.of(shifted(0), Reference(points, log_posterior, chains=100), 0.0).missed(0.0, 4096, 2.0)

    assert [missed(count) for count in (1, 2, 6)] == pytest.approx([0, 0.01, 0.05], abs=1e-9)


def test_a_large_pilot_as_a_reference_sample_keeps_its_whole_mass(problem):
    pilot = run_pilot(problem, shifted(1.0), 20_000, np.random.default_rng(0))
    assert len(pilot.reference.points) == 1024
    assert pilot.reference.masses(pilot.log_evidence).sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("draws", [1000, 10**6, 10**7])
def test_a_lucky_point_is_pooled_with_the_draws_that_never_met_its_like(draws):
    """One point of weight 1,000 claims 1% of the posterior: it is one in 100,000 draws, and then one in all of them."""
    coverage = Coverage(Reference(np.zeros((1, 1)), np.zeros(1), np.log([0.01])), np.log([1000.0]))
    assert coverage.missed(0.0, draws, largest=1.0) == pytest.approx(1000 / (100_000 + draws), rel=0.01)


def test_draws_that_never_meet_a_weight_bound_the_mass_that_it_can_have():
    reference = Reference(np.zeros((100, 1)), np.zeros(100), np.full(100, np.log(0.1)))
    coverage = Coverage(reference, np.full(100, np.log(1000.0)))
    assert coverage.missed(0.0, 10**6, largest=1.0) == pytest.approx(3 * 1000 / 10**6)
