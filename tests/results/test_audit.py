"""The run's own comparison with NumPyro catches a planted mismatch."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample

from evidencecv import EvidenceWarning, estimate
from evidencecv.density import elimination
from evidencecv.priors import lines, recipes
from evidencecv.tracing import stable

Y = np.array([0.4, -0.3, 1.5])


def model():
    shares, scale = sample("shares", dist.Dirichlet(np.ones(3))), sample("scale", dist.Exponential(2.0))
    sample("y", dist.StudentT(4.0, shares, scale), obs=Y)


PLANTED = {
    "scale": (lines._LINES, dist.Exponential, lambda fn: lines._weibull_line(-jnp.log(1.01 * fn.rate), 1.0)),
    "shares": (recipes._RECIPES, dist.Dirichlet, lambda fn: recipes._dirichlet(dist.Dirichlet(1.1 * fn.concentration))),
    "y": (stable._FORMS, dist.StudentT, (lambda fn, value: stable._student(fn, value) + 0.001, lambda fn: 0)),
}


@pytest.mark.parametrize("site", PLANTED)
def test_a_planted_mismatch_is_unreliable_and_named(site, monkeypatch):
    monkeypatch.setitem(*PLANTED[site])
    with pytest.warns(EvidenceWarning, match=f"unreliable.*differs from NumPyro's at '{site}', by"):
        estimate(model, progress_bar=False)


def test_a_mismatch_that_only_the_posterior_meets(monkeypatch):
    def near(fn, value):
        return stable._student(fn, value) + 0.1 * (jnp.abs(value - fn.loc) < 0.1)

    monkeypatch.setitem(stable._FORMS, dist.StudentT, (near, lambda fn: 0))
    with pytest.warns(EvidenceWarning, match="differs from NumPyro's at 'y'"):
        estimate(
            lambda: sample("y", dist.StudentT(30.0, sample("x", dist.Normal()), 0.01), obs=3.0), progress_bar=False
        )


@pytest.mark.parametrize("rows", [dist.Normal, dist.Logistic], ids=["exactly", "by nodes"])
def test_a_mismatch_where_the_latents_are_integrated_out(rows, monkeypatch):
    def mixed():
        scale = sample("scale", dist.Exponential(2.0))
        with plate("groups", 100):
            sample("y", rows(sample("effect", dist.Normal(0.0, scale))), obs=np.linspace(-3, 3, 100))

    monkeypatch.setitem(*PLANTED["scale"])
    with pytest.warns(EvidenceWarning, match="differs from NumPyro's at 'scale'"):
        assert estimate(mixed, progress_bar=False).diagnostics.integrated_out


def test_a_faulty_elimination_is_never_used(monkeypatch, recovers):
    def labelled():
        with plate("rows", 9):
            sample("y", dist.Bernoulli(0.2 + 0.6 * sample("label", dist.Bernoulli(0.5))), obs=np.ones(9))

    right = elimination.log_sum
    monkeypatch.setattr(elimination, "log_sum", lambda *args: right(*args) + 0.01)
    recovers(labelled, None, 9 * np.log(0.5))


def test_a_model_that_changes_each_time_it_runs_is_unreliable():
    calls = itertools.count()
    with pytest.warns(EvidenceWarning, match="unreliable.*same each time"):
        estimate(
            lambda: sample("y", dist.Normal(sample("x", dist.Normal()), 1 + next(calls)), obs=Y), progress_bar=False
        )
