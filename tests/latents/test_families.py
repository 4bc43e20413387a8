"""Whole runs on models with many latents, against exact evidence."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import ndimage, special, stats

from benchmarks.zoo.latents import FAMILIES, normal_field
from evidencecv import EvidenceWarning, ModelError, estimate, load
from evidencecv.evaluation.budget import MAX_TIME, LimitReached

METHODS = {
    "scale-at-zero": {"effect": "units"},
    "exponential-rates": {"rate": "units"},
    "three-slopes": {"slopes": "field"},
    "two-modes": {"root": "units"},
    "classes": {"level": "units", "high": "units"},
    "crossed": {"rows": "field", "columns": "field"},
    "count-series": {"state": "chain"},
    "six-outcomes": {"offsets": "units"},
    "correlation-near-one": {"effect": "field"},
    "two-levels": {"level": "field"},
    "nested-binary": {"mother": "field", "village": "field"},
    "crossed-counts": {"row": "field", "column": "field"},
    "wide-units": {"z": "field", "mean": "field"},
    "partly-linear": {"effect": "units"},
    "summed-steps": {"z": "field"},
    "marked-animals": {"own": "units", "alive": "units"},
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.sweep
def test_the_latents_are_integrated_out(name, recovers):
    case = FAMILIES[name](np.random.default_rng(0), 120)
    result = recovers(case.model, case.data, case.truth(), case.truth_error)
    assert result.diagnostics.integrated_out == METHODS[name]


@pytest.mark.parametrize("name", ["scale-at-zero", "three-slopes", "crossed"])
@pytest.mark.sweep
def test_the_general_methods_agree_with_the_exact_one(name, recovers, nothing_is_linear):
    test_the_latents_are_integrated_out(name, recovers)


@pytest.mark.sweep
def test_binary_rows_that_nearly_always_agree_within_a_leaf(recovers):
    """Each leaf's density has a cliff, and Laplace's approximation peaks at far too large a scale."""
    rng, village, mother = np.random.default_rng(0), np.arange(600) // 8, np.r_[:600, :400, :100]
    y = rng.random(len(mother)) < special.expit(rng.normal(rng.normal(0, 4, 75)[village], 8)[mother])

    def model(y):
        upper = sample("village", dist.Normal(0, sample("between", dist.HalfNormal(5))).expand([75]))
        lower = sample("mother", dist.Normal(upper[village], sample("within", dist.HalfNormal(5))))
        sample("y", dist.Bernoulli(logits=lower[mother]), obs=y)

    step, table = 0.25, []
    logits, scales = np.arange(-150, 150, step), np.arange(step, 30, step)
    counts = np.column_stack([np.bincount(mother, y), np.bincount(mother, ~y)])
    kinds, kind = np.unique(counts, axis=0, return_inverse=True)
    chances = np.exp(kinds @ special.log_expit([logits, -logits]))
    normals, log_prior = step * stats.norm.pdf(logits[:, None], 0, scales), stats.halfnorm.logpdf(scales, 0, 5)
    for within in scales:
        mothers = ndimage.gaussian_filter1d(chances, within / step, mode="nearest", truncate=8)[kind.ravel()]
        table.append(np.log(mothers.reshape(75, 8, -1).prod(axis=1) @ normals).sum(axis=0) + log_prior)
    result = recovers(model, y, special.logsumexp(table + log_prior[:, None]) + 2 * np.log(step))
    assert result.diagnostics.integrated_out == {"mother": "field", "village": "field"}


def test_a_dependence_in_part_of_the_space_counts(recovers):
    case = FAMILIES["coupled-in-a-corner"](np.random.default_rng(0), 120)
    recovers(case.model, case.data, case.truth(), case.truth_error)


def test_a_walk_passes_the_limit_on_dimensions_and_is_stored_whole(recovers, tmp_path):
    def walk(y):
        sample("y", dist.Normal(sample("level", dist.GaussianRandomWalk(0.5, len(y)))), obs=y)

    y, mean, variance, truth = np.sin(np.arange(9000) / 5), 0.0, 0.0, 0.0
    for value in y:  # Kalman's filter
        variance += 0.25
        truth -= (np.log(2 * np.pi * (1 + variance)) + (value - mean) ** 2 / (1 + variance)) / 2
        mean, variance = (mean + variance * value) / (1 + variance), variance / (1 + variance)
    result = recovers(walk, y, truth)
    assert result.diagnostics.integrated_out == {"level": "field"} and result.diagnostics.num_fit_evals < 20_000
    result.save(tmp_path / "walk")
    last = load(tmp_path / "walk").expectation(lambda sites: sites["level"][-1])
    assert abs(last.value - mean) < 4.5 * last.std_error


def test_past_the_limit_a_model_with_no_structure_is_refused():
    def total():
        sample("y", dist.Normal(jnp.tanh(sample("x", dist.Normal().expand([6000])).sum())), obs=0.0)

    with pytest.raises(ModelError, match=r"6,000.*5,000 when they cannot be integrated out.*many latents of 'x'"):
        estimate(total, progress_bar=False)


def test_a_fault_in_a_route_is_not_taken_for_a_lack_of_derivatives(monkeypatch, nothing_is_linear):
    def means(y):
        sample("y", dist.Normal(sample("mean", dist.Normal().expand([len(y)]))), obs=y)

    monkeypatch.setattr("evidencecv.reduction.choice.methods_of", lambda _: int("a fault"))
    with pytest.raises(ValueError, match="a fault"):
        estimate(means, np.linspace(-2, 2, 90), progress_bar=False)


def test_a_limit_while_a_method_is_chosen_leaves_an_estimate_at_its_mode(monkeypatch):
    def out_of_time(*_):
        monkeypatch.setattr("evidencecv.evaluation.budget._FIT_TIME", 0.0)
        raise LimitReached(MAX_TIME)

    monkeypatch.setattr("evidencecv.reduction.plans.Reduction.tried", out_of_time)
    case = FAMILIES["binary-rows"](np.random.default_rng(0), 400)
    with pytest.warns(EvidenceWarning, match="max_time ended the search"):
        result = estimate(case.model, case.data, max_time=1e4, num_samples=256, progress_bar=False)
    assert result.diagnostics.integrated_out and abs(result.log_evidence - case.truth()) < 1


def test_a_regression_on_many_columns_is_not_probed_for_structure(recovers, monkeypatch, nothing_is_linear):
    def regression(X, y):
        sample("y", dist.Normal(X @ sample("slopes", dist.Normal().expand([90]))), obs=y)

    monkeypatch.setattr("evidencecv.reduction.choice.methods_of", lambda _: pytest.fail("it was probed"))
    X, y = np.random.default_rng(0).normal(size=(100, 90)), np.linspace(-2, 2, 100)
    recovers(regression, (X, y), stats.multivariate_normal(cov=X @ X.T + np.eye(100)).logpdf(y))


def test_rounding_errors_are_no_dependence(recovers):
    def means(y):
        mean = sample("mean", dist.Normal().expand([len(y)]))
        factor("nothing", jnp.log(jnp.exp(jnp.sin(mean.sum()))) - jnp.sin(mean.sum()))
        sample("y", dist.Normal(mean), obs=y)

    y = np.linspace(-2, 2, 600)
    assert recovers(means, y, stats.norm.logpdf(y, 0, 2**0.5).sum()).diagnostics.integrated_out


def test_a_gaussian_process_is_integrated_out_given_its_kernel(recovers):
    x = np.linspace(0, 10, 100)
    y, kernel = np.sin(x) + np.random.default_rng(0).standard_normal(100), np.exp(-np.abs(x[:, None] - x))

    def process(y):
        covariance = sample("scale", dist.HalfNormal()) ** 2 * kernel
        sample("y", dist.Normal(sample("f", dist.MultivariateNormal(0.0, covariance))), obs=y)

    assert recovers(process, y, normal_field(y, kernel)(), 1e-6).diagnostics.integrated_out == {"f": "field"}
