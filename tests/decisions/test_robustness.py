import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from numpyro import sample
from scipy import stats
from scipy.special import logsumexp

from evidencecv import EvidenceWarning, ModelError, plot_sensitivity, sensitivity

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
WIDTHS = np.geomspace(0.05, 2, 20)


def close(values, errors, truths):
    assert (errors <= 0.0142).all()
    assert (np.abs(values - truths) < 4 * errors + 1e-6).all()


def line(y, centre=0.0, scale=1.0):
    sample("y", dist.Normal(sample("mean", dist.Normal(centre, scale)), 0.5), obs=y)


def test_the_default_t_test_over_twenty_widths(t_test, null_of_the_t_test):
    table = sensitivity(t_test.model, t_test.data, vary={"scale": WIDTHS}, against=null_of_the_t_test)
    assert list(table) == [
        "scale",
        "log_evidence",
        "std_error",
        "reliable",
        "log_bayes_factor",
        "log_bayes_factor_error",
    ]
    assert table["reliable"].all()
    close(table["log_bayes_factor"], table["log_bayes_factor_error"], [t_test.log_bayes_factor(w) for w in WIDTHS])

    ax = plot_sensitivity(table)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), table[["scale", "log_bayes_factor"]])
    assert ax.get_xlabel() == "scale" and len(ax.collections) == 1
    assert "positive, for" in [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    pyplot.close("all")


def test_a_mixed_model_has_each_of_its_rows(mixed):
    table = sensitivity(mixed.model, vary={"scale": WIDTHS[::-8]})
    close(table["log_evidence"], table["std_error"], [mixed.null() + mixed.slope(w)[1] for w in WIDTHS[::-8]])


def test_a_grid_against_a_model_that_takes_one_of_its_arguments():
    def null(y, centre):
        sample("y", dist.Normal(centre, 0.5), obs=y)

    vary = {"scale": [2.0, 0.5, 1.0], "centre": [0.0, 0.2]}
    table = sensitivity(line, {"y": 0.7, "scale": 9.0}, vary=vary, against=null)
    assert list(zip(table["scale"], table["centre"], strict=True)) == [(s, c) for s in vary["scale"] for c in (0, 0.2)]
    truth = stats.norm.logpdf(0.7, table["centre"], np.hypot(table["scale"], 0.5))
    factor = truth - stats.norm.logpdf(0.7, table["centre"], 0.5)
    close(table["log_bayes_factor"], table["log_bayes_factor_error"], factor)
    assert [text.get_text() for text in plot_sensitivity(table).get_legend().texts] == ["centre = 0.0", "centre = 0.2"]
    pyplot.close("all")


def test_a_mode_that_only_a_middle_value_allows_is_not_missed():
    """The posteriors at both ends are the same, and say nothing of it."""
    places = np.array([0.0, 6.0])

    def model(turn):
        prior = dist.MixtureSameFamily(dist.Categorical(logits=np.array([0.0, -30 * abs(turn)])), dist.Normal(places))
        sample("y", dist.Normal((sample("x", prior) - 3) ** 2, 2.0), obs=9.0)

    turns, grid = np.linspace(-1, 1, 5), np.linspace(-8, 14, 8001)[:, None]
    table = sensitivity(model, vary={"turn": turns})
    each = np.trapezoid(stats.norm.pdf(grid, places) * stats.norm.pdf(9, (grid - 3) ** 2, 2), grid[:, 0], axis=0)
    truths = [logsumexp([0, -30 * abs(turn)], b=each) - np.logaddexp(0, -30 * abs(turn)) for turn in turns]
    close(table["log_evidence"], table["std_error"], truths)


def test_priors_that_move_off_each_other_and_supports_that_grow():
    centres = np.linspace(-20, 20, 5)
    table = sensitivity(line, (0.7,), vary={"centre": centres})
    close(table["log_evidence"], table["std_error"], stats.norm.logpdf(0.7, centres, 1.25**0.5))

    def bounded(y, top):
        sample("y", dist.Normal(sample("mean", dist.Uniform(0.0, top)), 1.0), obs=y)

    tops = np.linspace(0.5, 4, 6)
    table = sensitivity(bounded, pd.DataFrame({"y": [2.0], "id": ["a"]}), vary={"top": tops})
    close(table["log_evidence"], table["std_error"], np.log((stats.norm.cdf(tops - 2) - stats.norm.cdf(-2)) / tops))


def test_a_failure_costs_its_own_row_alone(tmp_path):
    with pytest.warns(EvidenceWarning, match="scale=-1: It failed"):
        table = sensitivity(line, {"y": 0.7}, vary={"scale": [-1.0, 1.0]}, checkpoint=tmp_path)
    assert table["reliable"].tolist() == [False, True] and np.isnan(table["log_evidence"][0])
    assert len(list(tmp_path.iterdir())) == 1


def test_unreliable_rows_and_other_data_warn_and_show():
    with pytest.warns(EvidenceWarning) as caught:
        table = sensitivity(
            line,
            {"y": 40.0},
            vary={"scale": [1.0, 2.0]},
            against=lambda y: line(y - 40),
            proposal="prior",
            num_samples=512,
        )
    messages = " ".join(str(each.message) for each in caught)
    assert "unreliable" in messages and "different observations" in messages and not table["reliable"].any()
    assert plot_sensitivity(table).get_legend().texts[0].get_text() == "unreliable"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "error", "pattern"),
    [
        ({"vary": {"scael": [1.0]}}, ModelError, "'scael'"),
        ({"vary": {"scale": 1.0}}, ValueError, r"vary\['scale'\]"),
        ({"vary": {"scale": []}}, ValueError, r"vary\['scale'\]"),
        ({"vary": {}}, TypeError, "`vary`"),
        ({"vary": {"scale": [1.0]}, "against": 0.0}, TypeError, "`against`"),
        ({"vary": {"scale": [-1.0]}}, ModelError, "scale"),
    ],
)
def test_bad_arguments_are_named(arguments, error, pattern):
    with pytest.raises(error, match=pattern):
        sensitivity(line, {"y": 0.7}, **arguments)
