"""`sequential`, against the closed forms of the first rows."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from evidencecv import EvidenceWarning, ModelError, plot_sequential, sequential

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
Y = np.random.default_rng(0).normal(0.4, 1.0, 120)


def mean(y):
    sample("y", dist.Normal(sample("mean", dist.Normal())), obs=y)


def null(y):
    sample("y", dist.Normal(), obs=y)


def of_a_mean(y):
    return stats.multivariate_normal.logpdf(np.ravel(y), cov=1 + np.eye(np.size(y)))


def close(table, truths, value="log_evidence", error="std_error"):
    assert table["reliable"].all() and (table[error] < 0.015).all()
    assert (abs(table[value] - truths) < 4 * table[error] + 1e-6).all()


def test_fifty_counts_end_at_all_the_rows():
    table = sequential(mean, Y)
    assert list(table) == ["rows", "log_evidence", "std_error", "reliable"]
    assert len(table) == 50 and list(table["rows"].iloc[[0, -1]]) == [3, 120]
    close(table, [of_a_mean(Y[:count]) for count in table["rows"]])


def test_against_a_model_and_in_a_plot():
    table = sequential(mean, {"y": Y}, np.array([120, 1, 7]), against=null)
    truths = [of_a_mean(Y[:count]) - stats.norm.logpdf(Y[:count]).sum() for count in (1, 7, 120)]
    close(table, truths, "log_bayes_factor", "log_bayes_factor_error")
    np.testing.assert_array_equal(plot_sequential(table).lines[0].get_xydata(), table[["rows", "log_bayes_factor"]])
    pyplot.close("all")
    with pytest.raises(ValueError, match="sequential"):
        plot_sequential(table.drop(columns="rows"))


def joined(y):
    sample("y", dist.Normal(sample("mean", dist.Normal())).expand(y.shape).to_event(2), obs=y)


def scanned(y):
    centre = sample("mean", dist.Normal())
    scan(lambda _, row: (None, sample("y", dist.Normal(centre).expand([2]), obs=row)), None, y)


def as_a_factor(y):
    numpyro.factor("fit", dist.Normal(sample("mean", dist.Normal())).log_prob(y))


@pytest.mark.parametrize("model", [joined, scanned, as_a_factor])
def test_rows_lead_however_the_model_is_written(model):
    y = Y[:12].reshape(6, 2)
    close(sequential(model, y, [2, 5]), [of_a_mean(y[:2]), of_a_mean(y[:5])])


def test_sites_of_different_lengths_and_one_with_no_rows():
    def model():
        each = dist.Normal(sample("mean", dist.Normal()))
        sample("short", each, obs=Y[:3]), sample("long", each, obs=Y[3:10]), sample("single", each, obs=Y[10])

    with pytest.warns(EvidenceWarning, match="'single' cannot be split"):
        table = sequential(model, rows=[2, 5])
    close(table, [of_a_mean(np.r_[Y[:2], Y[3:5], Y[10]]), of_a_mean(np.r_[Y[:8], Y[10]])])


def test_rows_with_enumerated_labels():
    def model(y):
        with numpyro.plate("rows", len(y)):
            sample("y", dist.Normal(2.0 * sample("label", dist.Bernoulli(0.3))), obs=y)

    each = special.logsumexp(stats.norm.logpdf(Y[:20, None], [0, 2]), axis=1, b=[0.7, 0.3])
    close(sequential(model, Y[:20], [4, 20]), each.cumsum()[[3, 19]])


def test_a_mixed_model_whose_later_groups_are_unseen(mixed):
    def truth(count):
        same, x, spreads = np.equal.outer(*[mixed.group[:count]] * 2), mixed.x[:count], np.arange(0.02, 4, 0.04)
        covariances = (np.eye(count) + np.outer(x, x) + spread**2 * same for spread in spreads)
        each = [stats.multivariate_normal.logpdf(mixed.y[:count], cov=own) for own in covariances]
        return special.logsumexp(each + stats.halfnorm.logpdf(spreads), b=0.04)

    counts = [20, 50, 53, 56, 60]
    close(sequential(mixed.model, rows=counts), list(map(truth, counts)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rows": [0, 5]}, "from 1 to 120"),
        ({"rows": 5}, "list of whole numbers"),
        ({"against": lambda y: null(y[:100])}, "120 rows and `against` has 100"),
        ({"against": lambda y: numpyro.factor("fit", -(y**2).sum())}, "`against` has no rows: it observes 'fit'"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises((ModelError, ValueError), match=message):
        sequential(mean, Y, **given)
