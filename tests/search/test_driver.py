from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import logsumexp
from numpyro import factor, sample
from scipy import stats

from benchmarks.zoo import CASES
from evidencecv import EvidenceWarning, estimate
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.models import sonar
from evidencecv.sampling.proposal import fit_proposal
from evidencecv.search import driver
from evidencecv.search.findings import Goal
from evidencecv.search.steps.gaussians import at_the_modes
from evidencecv.search.steps.recentring import last
from evidencecv.search.steps.tail_check import check_tails

ZOO = {case.name: case for case in CASES}


def test_an_easy_model_stops_at_its_first_good_map(recovers):
    result = recovers(sonar.model, sonar.load_data(), -125.99858, 5e-5)
    assert result.diagnostics.route == "truncated laplace"


def test_a_tight_tolerance_does_not_fall_back_to_the_prior(recovers):
    assert recovers(sonar.model, sonar.load_data(), -125.99858, 5e-5, tol=0.002, seed=708).num_evals < 100_000


def shelf():
    """A narrow peak with 96% of the mass. The rest lies on a shelf to one side, where its curvature does not reach."""
    x = sample("x", dist.Normal().expand([12]))
    others = dist.Normal(0.0, 0.1).log_prob(x[1:]).sum()
    first = jnp.logaddexp(*(np.log(p) + dist.Normal(m, s).log_prob(x[0]) for p, m, s in SHELF))
    factor("fit", first + others - dist.Normal().log_prob(x).sum())


SHELF = [(0.96, 0.0, 0.01), (0.04, 0.04, 0.05)]


def test_a_tail_that_the_map_leaves_out_is_found_and_fitted(only, monkeypatch, recovers):
    only(at_the_modes, check_tails)
    monkeypatch.setattr(driver, "add_layers", check_tails)
    assert "tails" in recovers(shelf, None, 0.0, tol=0.003).diagnostics.route


def test_draws_that_belie_the_forecast_send_the_search_on(only, monkeypatch, recovers):
    """The first search ends too soon, as it would after a lucky pilot."""
    only(at_the_modes)

    def hopeful(*args):
        proposal = fit_proposal(*args)
        return replace(proposal, candidate=replace(proposal.candidate, known_cost=4096.0))

    monkeypatch.setattr("evidencecv.pipeline.fit_proposal", hopeful)
    case = ZOO["only-when-sorted"]
    result = recovers(case.model, case.data, case.truth())
    assert result.diagnostics.route == "laplace > triangular"
    assert result.num_evals < 200_000


def means(y):
    sample("y", dist.Normal(sample("mean", dist.Normal().expand([3])), 0.01), obs=y)


@pytest.mark.parametrize(
    ("options", "named", "unnamed"),
    [
        ({"max_evals": 500}, "Raise max_evals", "max_time"),
        ({"max_time": 1e-3}, "Raise max_time", "max_evals"),
        ({"proposal": "prior"}, "default limit of 20,000,000 evaluations", "Raise max_"),
        ({"num_samples": 64}, "Raise num_samples", "max_"),
    ],
)
def test_a_warning_names_the_limit_that_was_met(options, named, unnamed):
    with pytest.warns(EvidenceWarning, match=named) as caught:
        assert not estimate(means, np.ones(3), progress_bar=False, **options).reliable
    assert unnamed not in str(caught[0].message)


@pytest.mark.parametrize("max_evals", [64, 70, 100, 150])
def test_the_smallest_limits_give_an_unreliable_result(max_evals):
    with pytest.warns(EvidenceWarning, match="max_evals ended the search"):
        result = estimate(means, np.ones(3), max_evals=max_evals, progress_bar=False)
    assert result.num_evals <= max_evals
    assert result.verdict == "unreliable"


def test_a_limit_that_leaves_room_for_the_search_changes_nothing(recovers):
    truth = stats.norm(0, 1.0001**0.5).logpdf(np.ones(3)).sum()
    free = recovers(means, np.ones(3), truth)
    assert recovers(means, np.ones(3), truth, max_evals=free.num_evals + 100).log_evidence == free.log_evidence


def test_a_search_that_goes_on_changes_nothing_that_it_was_given():
    case = ZOO["funnel-non-centred"]
    found = fit_proposal(Joint.of(CompiledModel(case.model, case.data)).problem(), Goal()).found
    tighter = replace(found, goal=Goal(tol=0.001))
    before = dict(vars(tighter))
    first, second = (last(driver.improve(tighter)) for _ in range(2))
    assert len(first.references) > len(found.references)
    assert first.best.pilot.log_evidence == second.best.pilot.log_evidence
    assert all(getattr(tighter, name) is value for name, value in before.items())


def test_a_looser_tolerance_never_costs_more(recovers):
    case = ZOO["funnel-non-centred"]
    usual, *looser = (recovers(case.model, case.data, case.truth(), tol=tol).num_evals for tol in (0.01, 0.1, 10.0))
    assert usual >= looser[0] >= looser[1]


def test_a_mixture_gains_the_tails_that_its_final_draws_reveal(only, recovers):
    def two_peaks():
        x = sample("x", dist.Uniform(-3.0, 3.0).expand([3]))
        factor("y", logsumexp(dist.StudentT(2.0, np.array([[-1.0], [1.0]]), 0.01).log_prob(x).sum(axis=1)))

    only(at_the_modes)
    truth = np.log(2 * ((stats.t.cdf(400, 2) - stats.t.cdf(-200, 2)) / 6) ** 3)
    # One seed in five meets a weight so large that it takes longer.
    assert np.median([recovers(two_peaks, None, truth, seed=seed).num_evals for seed in range(7)]) < 700_000
