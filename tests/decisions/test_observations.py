"""Evidences compare only on the same data."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, sample

from evidencecv import EvidenceWarning, average, bayes_factor, compare, estimate, estimate_many, load, restrict

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
Y = np.exp(np.cos(np.arange(8.0)))


def plain(y):
    sample("y", dist.Normal(sample("mean", dist.Normal())), obs=y)


def masked(y):
    with handlers.mask(mask=np.arange(8) < 6):
        sample("y", dist.Normal(1.0), obs=y)


@pytest.fixture(scope="module")
def whole():
    return estimate(plain, Y)


@pytest.mark.parametrize(
    ("model", "data", "rows"), [(plain, Y[:5], 5), (masked, Y, 6), (plain, np.log(Y), 8), (plain, np.c_[Y, Y], 8)]
)
def test_other_observations_get_no_probabilities(model, data, rows, whole, tmp_path):
    estimate(model, data).save(tmp_path / "other")
    results = {"first": whole, "second": load(tmp_path / "other")}
    with pytest.warns(
        EvidenceWarning, match=f"'first' observes 8 rows of 'y'; 'second' observes {rows} rows"
    ) as caught:
        table, ratio, mixed = compare(results), bayes_factor(**results), average(results)
    assert len(caught) == 3
    assert table[["probability", "probability_error"]].isna().all(axis=None) and not table["reliable"].any()
    assert ratio.verdict == "unreliable" and mixed.inclusion["probability"].isna().all()
    with pytest.raises(ValueError, match="different observations"):
        mixed.posterior_samples(10)


def test_a_row_of_a_table_is_unreliable_on_other_observations():
    with pytest.warns(EvidenceWarning, match="8 rows .* 7 rows"):
        table = estimate_many(plain, [Y, Y[:7]], against=lambda y: plain(y[:7]))
    assert table["reliable"].tolist() == [False, True] and not table.attrs["imprecise"]


def with_a_jacobian(y):
    plain(np.log(y))
    factor("jacobian", -np.log(y).sum())


def with_weights(y):
    mean = sample("mean", dist.Normal(0, 3))
    with handlers.scale(scale=2.0):
        sample("y", dist.Normal(mean), obs=y[:4])


@pytest.mark.parametrize("model", [with_a_jacobian, with_weights])
def test_a_factor_or_a_scale_may_hold_the_difference(model, whole):
    with pytest.warns(EvidenceWarning, match="different observations"):
        table = compare({"whole": whole, "other": model}, Y)
    assert table["probability"].sum() == pytest.approx(1) and table["reliable"].all()


def test_the_same_observations_may_be_divided_among_other_sites(whole):
    def in_groups(y):
        sample("low", dist.Normal(sample("a", dist.Normal())), obs=y[:3][::-1])
        sample("high", dist.Normal(sample("b", dist.Normal())), obs=y[3:, None].astype(np.float32))

    assert bayes_factor(estimate(in_groups, Y), whole).reliable


def test_a_region_and_a_declared_prior_are_no_observations(whole):
    def shrunk(y):
        mean = sample("mean", dist.Normal())
        sample("near_zero", dist.Normal(mean), obs=0.0)
        sample("y", dist.Normal(mean), obs=y)

    assert bayes_factor(estimate(shrunk, Y, priors="near_zero"), whole).reliable
    with pytest.warns(EvidenceWarning, match="no probabilities"):
        bayes_factor(restrict(plain, Y[:5], where=lambda s: s["mean"] < -0.5), whole)
