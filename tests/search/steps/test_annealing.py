"""With the maps left out of the search, only annealing can reach these posteriors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import factor, sample
from scipy import stats

from evidencecv import EvidenceWarning, estimate, load
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.search import chains
from evidencecv.search.hamiltonian import Schedule
from evidencecv.search.steps import annealing
from evidencecv.search.steps.annealing import anneal
from evidencecv.search.steps.given import from_given_draws
from evidencecv.transport.flow import Flow
from evidencecv.transport.gaussians import Mixture

Y = np.linspace(-1.2, 1.2, 6)
TRUTH = stats.norm(0, np.hypot(1, 0.3)).logpdf(Y).sum()
MEAN, DEVIATION = Y / 1.09, 0.3 / 1.09**0.5


@pytest.fixture(scope="module")
def means():
    return lambda y: sample("y", dist.Normal(sample("mean", dist.Normal().expand([len(y)])), 0.3), obs=y)


@pytest.fixture
def from_the_prior(only):
    only(anneal)


def test_it_reaches_tol_and_gives_the_posterior(means, from_the_prior, recovers, tmp_path):
    result = recovers(means, Y, TRUTH, tol=0.02)
    found = result.diagnostics
    assert found.route == "prior > annealing"
    assert result.num_evals == found.num_fit_evals + found.num_draws * found.evals_per_draw
    result.save(tmp_path / "result")
    for version in (result, load(tmp_path / "result")):
        mean = version.expectation(lambda sites: sites["mean"])
        assert (np.abs(mean.value - MEAN) < 4.5 * mean.std_error).all()
        np.testing.assert_allclose(version.posterior_samples(1500)["mean"].std(axis=0), DEVIATION, rtol=0.1)


def test_more_samples_come_from_new_chains(means, from_the_prior):
    result = estimate(means, Y, num_samples=256, progress_bar=False)
    assert len(np.unique(result.posterior_samples(512)["mean"][:, 0])) > result.diagnostics.num_draws


def test_it_is_chosen_where_no_map_serves(recovers):
    """Sixty soft walls, none along an axis. By symmetry each halves the mass."""
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]

    def walls():
        factor("walls", -jnp.logaddexp(0.0, -8 * jnp.dot(mixing, sample("x", dist.Normal().expand([60])))).sum())

    assert recovers(walls, None, -60 * np.log(2), tol=0.02).diagnostics.route.endswith("annealing")


def test_without_gradients(from_the_prior, recovers):
    def model(y):
        mean = sample("mean", dist.Normal().expand([len(y)]))
        mean = jax.lax.while_loop(lambda pair: pair[0] < 1, lambda pair: (1, 1.0 * pair[1]), (0, mean))[1]
        sample("y", dist.Normal(mean, 0.3), obs=y)

    assert not CompiledModel(model, Y).differentiable
    assert recovers(model, Y, TRUTH, tol=0.03).diagnostics.route.endswith("annealing")


def twins():
    x = sample("x", dist.Normal().expand([8]))
    parts = (np.log(share) + dist.Normal(at, 0.05).log_prob(x).sum() for share, at in ((0.7, 0.5), (0.3, -0.5)))
    factor("fit", jnp.logaddexp(*parts))


@pytest.fixture
def one_gaussian(only, monkeypatch):
    def at_the_largest_mode(found):
        gaussian = found.modes[0].gaussian
        yield (found := found.with_transport(Flow(found.problem.dim, (gaussian,)), ("laplace",), gaussian))
        return found

    only(anneal)
    monkeypatch.setattr("evidencecv.search.driver.FIT", [at_the_largest_mode])


def test_chains_start_from_every_mode(one_gaussian, recovers):
    result = recovers(twins, None, 8 * stats.norm(0, np.hypot(1, 0.05)).logpdf(0.5))
    share = result.expectation(lambda sites: sites["x"][0] > 0)
    assert abs(share.value - 0.7) < 4 * share.std_error


def test_a_mode_that_the_chains_cannot_reach_makes_them_unreliable(one_gaussian, monkeypatch):
    monkeypatch.setattr(annealing, "_gaussians", lambda found: found.best.mixture)
    with pytest.warns(EvidenceWarning, match="draws do not reach"):
        result = estimate(twins, max_evals=400_000, progress_bar=False)
    assert not result.reliable


def test_it_starts_from_given_draws(only, recovers):
    """Logs of exponentials, rotated: no Gaussian serves, and no layer finds their skew."""
    only(from_given_draws, anneal)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]

    def model():
        x = sample("x", dist.Normal().expand([40]))
        logs = 8 * jnp.dot(mixing, x)
        factor("fit", (logs - jnp.exp(logs) + np.log(8) - dist.Normal().log_prob(x)).sum())

    draws = {"x": np.log(np.random.default_rng(1).exponential(size=(4000, 40))) / 8 @ mixing}
    assert recovers(model, None, 0.0, posterior=draws, tol=0.02).diagnostics.route == "posterior > annealing"


def test_it_keeps_to_its_limits(means, from_the_prior):
    with pytest.warns(EvidenceWarning, match="Raise max_evals or tol"):
        result = estimate(means, Y, tol=0.001, max_evals=300_000, progress_bar=False)
    assert result.diagnostics.route.endswith("annealing")
    assert 290_000 < result.num_evals <= 300_000
    assert abs(result.log_evidence - TRUTH) < 4 * result.std_error
    with pytest.warns(EvidenceWarning, match="Raise max_time"):
        assert not estimate(means, Y, tol=1e-5, max_evals=np.inf, max_time=3, progress_bar=False).reliable
    assert estimate(means, Y, num_samples=1000, progress_bar=False).diagnostics.num_draws == 1000


def test_workers_and_a_checkpoint_change_no_bit(means, from_the_prior, tmp_path, monkeypatch):
    def answer(**options):
        result = estimate(means, Y, tol=0.03, progress_bar=False, **options)
        return result.log_evidence, result.std_error, result.num_evals, result.diagnostics.route

    expected, path = answer(), tmp_path / "run"
    with ThreadPoolExecutor(3) as threads:
        assert answer(executor=threads) == expected
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as processes:
        assert answer(executor=processes, checkpoint=path) == expected
    path.write_bytes(path.read_bytes()[:-300])  # killed while it wrote its last chains
    batches, run = [], chains._Batch.__call__
    monkeypatch.setattr(chains._Batch, "__call__", lambda *args: batches.append(None) or run(*args))
    assert answer(checkpoint=path) == expected
    assert len(batches) == 1


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_weights_are_unbiased_both_ways_whatever_the_gaussians_and_the_steps(means, seed, components, hamiltonian):
    rng, y = np.random.default_rng(seed), Y[:2]
    problem, truth = Joint.of(CompiledModel(means, y)).problem(), stats.norm(0, np.hypot(1, 0.3)).logpdf(y).sum()
    factors = DEVIATION * (
        np.eye(2) * rng.uniform(0.9, 1.2, (components, 1, 1)) + np.tril(rng.normal(0, 0.1, (2, 2)), -1)
    )
    gaussians = Mixture(rng.dirichlet([5] * components), rng.normal(MEAN[:2], DEVIATION / 2, (components, 2)), factors)
    schedule = Schedule(np.r_[np.sort(rng.random(3)), 1.0], rng.uniform(0.4, 1.5, 4), hamiltonian)
    annealed = chains.Chains(problem, gaussians, schedule)
    forward = np.exp(annealed(rng.random((2048, 1)))[0] - truth)
    backward = np.exp(truth - annealed.backwards(rng.normal(MEAN[:2], DEVIATION, (2048, 2)), rng))
    assert problem.evaluator.used == 4096 * schedule.evals
    for weights in (forward, backward):
        assert abs(weights.mean() - 1) < 4.5 * stats.sem(weights)
