"""Slips in the data make a result unreliable, and what only looks like one does not."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from evidencecv import EvidenceWarning, ModelError, compare, estimate

X, Y = np.linspace(-1, 1, 6), np.array([0.3, -0.4, 1.2, 0.8, 0.1, 1.9])
GROUP = np.arange(6) % 3


def line(x, y=None):
    sample("y", dist.Normal(sample("slope", dist.Normal()) * x), obs=y)


def grouped(group, y):
    sample("y", dist.Normal(sample("means", dist.Normal().expand([3]))[group]), obs=y)


def grouped_in_a_scan(group, y):
    means = sample("means", dist.Normal().expand([3]))
    scan(lambda _, row: (None, sample("y", dist.Normal(means[row[0]]), obs=row[1])), None, (group, y))


def two_outcomes(x, y=None, weight=None):
    line(x, y)
    sample("weight", dist.Normal(x), obs=weight)


SLIPS = {
    "a column of outcomes": (line, {"x": X, "y": Y[:, None]}, r"'y'.*\(6, 1\).*ravel"),
    "a column of predictors": (line, {"x": X[:, None], "y": Y}, "'y'.*6 times"),
    "counting from one": (grouped, {"group": GROUP + 1, "y": Y}, "'y'.*index.*Subtract 1 from 'group'"),
    "counting from one in a scan": (grouped_in_a_scan, {"group": GROUP + 1, "y": Y}, "'y'.*index"),
    "another name": (line, pd.DataFrame({"x": X, "outcome": Y}), "'y'.*'outcome'"),
    "no outcome": (line, {"x": X}, "observes nothing.*'y'"),
    "one of two misspelt": (two_outcomes, pd.DataFrame({"x": X, "y": Y, "Weights": Y}), "'Weights'.*'weight'"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_unreliable_and_named(name):
    model, data, pattern = SLIPS[name]
    with pytest.warns(EvidenceWarning, match=pattern):
        assert not estimate(model, data, progress_bar=False).reliable


def test_an_index_past_the_end_under_a_mask_is_no_slip(recovers):
    def model(group, y):
        sample("y", dist.Normal(sample("means", dist.Normal().expand([3]))[group]).mask(group < 3), obs=y)

    recovers(model, (np.array([0, 1, 2, 9, 9, 9]), Y), stats.norm(0, 2**0.5).logpdf(Y[:3]).sum())


def test_a_substituted_latent_is_named(recovers):
    with pytest.warns(EvidenceWarning, match="'slope'.*substitute.*handlers.do"):
        recovers(handlers.substitute(line, {"slope": 0.5}), (X, Y), stats.norm.logpdf([*(Y - 0.5 * X), 0.5]).sum())
    assert not recovers(handlers.do(line, {"slope": 0.5}), (X, Y), stats.norm.logpdf(Y - 0.5 * X).sum()).warnings


def null(y):
    sample("y", dist.Normal(), obs=y)


def test_compare_gives_each_model_its_keys_and_refuses_one_that_none_takes():
    table = compare({"line": line, "null": null}, {"x": X, "y": Y}, progress_bar=False)
    assert table.loc["null", "log_evidence"] == pytest.approx(stats.norm.logpdf(Y).sum())
    with pytest.raises(ModelError, match="'Y', which no model takes"):
        compare({"line": line, "null": null}, {"x": X, "y": Y, "Y": Y})


def test_compare_sees_data_that_jax_computes(recwarn):
    compare({"null": null, "same": lambda y: sample("y", dist.Cauchy(), obs=jnp.flip(y))}, {"y": Y}, progress_bar=False)
    assert not [each for each in recwarn if each.category is EvidenceWarning]
    with pytest.warns(EvidenceWarning, match="different observations"):
        compare({"null": null, "moved": lambda y: null(jnp.exp(y))}, {"y": Y}, progress_bar=False)
    with pytest.warns(EvidenceWarning, match="'residuals'.*could not be checked"):
        compare(
            {"null": null, "residuals": lambda y: null(y - sample("x", dist.Normal()))}, {"y": Y}, progress_bar=False
        )
