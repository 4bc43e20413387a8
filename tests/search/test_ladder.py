from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import logsumexp
from numpyro import factor, sample
from scipy import stats

from benchmarks.zoo import CASES
from benchmarks.zoo.rugged import RUGGED
from evidencecv import EvidenceWarning, estimate
from evidencecv.models import sonar
from evidencecv.search import fitted
from evidencecv.search.ladder import LADDER
from evidencecv.search.rungs import laplace, mixture, prior, roaming, triangular

ZOO = {case.name: case for case in CASES}


@pytest.mark.parametrize("left_out", LADDER, ids=lambda rung: rung.__name__.rpartition(".")[2])
def test_any_rung_can_be_removed(left_out, ladder, recovers):
    ladder(*(rung for rung in LADDER if rung is not left_out))
    case = ZOO["funnel-centred"]
    recovers(case.model, case.data, case.truth())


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


def test_a_tail_that_the_map_leaves_out_is_found_and_fitted(ladder, recovers):
    ladder(prior, laplace, roaming)
    assert "roaming" in recovers(shelf, None, 0.0, tol=0.003).diagnostics.route


def test_draws_that_belie_the_forecast_send_the_search_on(ladder, monkeypatch, recovers):
    """The first ascent ends too low, as it would after a lucky pilot."""
    ladder(prior, laplace, triangular)
    monkeypatch.setattr(fitted, "LADDER", (prior, laplace))
    first = fitted.fit_proposal

    def hopeful(*args):
        return replace(first(*args), cost=4096.0)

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


def test_a_moderate_budget_thins_the_starts_and_says_so(recovers):
    truth = stats.norm(0, 1.0001**0.5).logpdf(np.ones(3)).sum()
    free, held = (recovers(means, np.ones(3), truth, max_evals=limit).diagnostics for limit in (None, 12_000))
    assert held.num_starts < free.num_starts
    assert held.smallest_basin > free.smallest_basin


def test_a_looser_tolerance_never_costs_more(recovers):
    case = ZOO["funnel-non-centred"]
    usual, *looser = (recovers(case.model, case.data, case.truth(), tol=tol).num_evals for tol in (0.01, 0.1, 10.0))
    assert usual >= looser[0] >= looser[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_gains_the_tails_that_its_final_draws_reveal(seed, ladder, recovers):
    def two_peaks():
        x = sample("x", dist.Uniform(-3.0, 3.0).expand([3]))
        factor("y", logsumexp(dist.StudentT(2.0, np.array([[-1.0], [1.0]]), 0.01).log_prob(x).sum(axis=1)))

    ladder(prior, laplace, mixture)
    truth = np.log(2 * ((stats.t.cdf(400, 2) - stats.t.cdf(-200, 2)) / 6) ** 3)
    assert recovers(two_peaks, None, truth, seed=seed).num_evals < 700_000


def test_draws_that_used_up_the_limit_are_kept():
    """Heavier tails look better at the end of this run, when nothing is left to draw with."""
    case = next(case for case in RUGGED if case.name == "two-decays")
    with pytest.warns(EvidenceWarning, match="max_evals"):
        result = estimate(case.model, case.data, tol=0.001, max_evals=300_000, progress_bar=False)
    assert abs(result.log_evidence - case.truth()) < 4 * result.std_error < 0.05
