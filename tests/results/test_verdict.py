"""An imprecise result is no reliable one, but its value and error hold, and everything that shows it says so."""

import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpyro import sample
from scipy import stats

import evidencecv
from evidencecv import EvidenceWarning

Y = np.array([0.4, -1.0, 1.3])
TRUTH = stats.norm.logpdf(Y, 0, np.hypot(1, 0.01)).sum()
TIGHT = {"tol": 1e-7, "max_evals": 40_000, "progress_bar": False}


def means(y, scale=1.0):
    sample("y", dist.Normal(sample("mean", dist.Normal(0.0, scale).expand([3])), 0.01), obs=y)


@pytest.fixture(scope="module")
def imprecise():
    with pytest.warns(EvidenceWarning, match=r"is imprecise\. max_evals allows no .* The search took"):
        return evidencecv.estimate(means, {"y": Y}, **TIGHT)


@pytest.fixture(scope="module")
def reliable():
    return evidencecv.estimate(means, {"y": Y}, progress_bar=False)


def test_a_limit_on_precision_alone_leaves_the_value_and_its_error_standing(imprecise):
    assert (imprecise.verdict, imprecise.reliable) == ("imprecise", False)
    assert abs(imprecise.log_evidence - TRUTH) < 4 * imprecise.std_error < 0.01
    assert "95% interval" in repr(imprecise)
    assert "do not trust" not in repr(imprecise) + imprecise._repr_html_()
    with warnings.catch_warnings(action="error"):
        imprecise.posterior_samples(10)


def test_the_evaluations_that_the_warning_asks_for_are_enough(imprecise):
    options = TIGHT | {"tol": imprecise.std_error / 2}
    with pytest.warns(EvidenceWarning) as caught:
        evidencecv.estimate(means, {"y": Y}, **options)
    more = int(re.search(r"about ([\d,]+) more", str(caught[0].message))[1].replace(",", ""))
    assert evidencecv.estimate(means, {"y": Y}, **options | {"max_evals": 40_000 + 2 * more}).verdict == "reliable"


def test_the_verdict_is_stored(imprecise, tmp_path):
    imprecise.save(tmp_path / "result")
    assert evidencecv.load(tmp_path / "result").verdict == pickle.loads(pickle.dumps(imprecise)).verdict == "imprecise"
    assert imprecise.to_arviz().attrs["log_evidence_verdict"] == "imprecise"


def test_a_comparison_tells_the_three_verdicts_apart(imprecise, reliable):
    results = {"a": reliable, "b": imprecise, "c": replace(reliable, log_evidence=-9.0, reliable=False)}
    with pytest.warns(EvidenceWarning) as caught:
        table = evidencecv.compare(results)
        factors = [evidencecv.bayes_factor(imprecise, other).verdict for other in results.values()]
    assert factors == ["imprecise", "imprecise", "unreliable"]
    assert re.search("'b' is imprecise.*'c' is unreliable", " ".join(str(each.message) for each in caught))
    assert table.attrs["imprecise"] == ["b"]
    assert repr(table).endswith("its error hold: 'b'")
    assert "imprecise" not in repr(table.loc[["a", "c"]])
    side = evidencecv.plot_compare(table.sort_index(), Figure().subplots()).child_axes[0]
    assert [label.get_text().partition(", ")[2] for label in side.get_yticklabels()] == ["", "imprecise", "unreliable"]


def test_imprecise_rows_of_a_sensitivity_table_stay_on_the_curve():
    with pytest.warns(EvidenceWarning, match="is imprecise"):
        table = evidencecv.sensitivity(means, {"y": Y}, vary={"scale": [1.0, 2.0]}, **TIGHT)
    assert table.attrs["imprecise"] == [0, 1]
    curve = evidencecv.plot_sensitivity(table, Figure().subplots()).lines[0]
    truths = [stats.norm.logpdf(Y, 0, np.hypot(scale, 0.01)).sum() for scale in (1, 2)]
    assert (abs(curve.get_ydata() - truths) < 4 * table["std_error"]).all()


def test_an_imprecise_region_is_not_called_unreliable():
    with pytest.warns(EvidenceWarning, match="is imprecise"):
        options = TIGHT | {"tol": 1e-3, "max_evals": 20_000}
        result = evidencecv.restrict(means, {"y": Y}, where=lambda sites: sites["mean"][0] > 0.4, **options)
    inside = stats.norm.sf(0.4, 0.4 / 1.0001, 0.01 / 1.0001**0.5) / stats.norm.sf(0.4)
    assert result.verdict == "imprecise"
    assert abs(result.log_evidence - TRUTH - np.log(inside)) < 4 * result.std_error


@pytest.mark.parametrize("max_evals", [600, 1000, 3000, 6000])
@pytest.mark.parametrize("noise", [0.01, 0.4])
def test_a_run_that_knows_a_mode_never_ends_on_the_prior(noise, max_evals):
    """With much noise the prior's own pilot looks fair, but a mode's Gaussian is still far better."""

    def model():
        sample("y", dist.Normal(sample("mean", dist.Normal().expand([3])), noise), obs=Y)

    with pytest.warns(EvidenceWarning):
        result = evidencecv.estimate(model, max_evals=max_evals, progress_bar=False)
    assert result.verdict == "unreliable"
    assert result.diagnostics.route == "laplace"
    assert abs(result.log_evidence - stats.norm.logpdf(Y, 0, np.hypot(1, noise)).sum()) < 0.2


def test_a_run_that_ends_among_its_climbs_draws_from_all_the_modes_that_it_knows():
    def model():
        sample("y", dist.Normal(abs(sample("mean", dist.Normal())), 0.01), obs=1.0)

    with pytest.warns(EvidenceWarning, match="max_evals ended the search"):
        result = evidencecv.estimate(model, max_evals=4000, progress_bar=False)
    assert abs(result.log_evidence - np.log(2) - stats.norm.logpdf(1, 0, np.hypot(1, 0.01))) < 0.2


@pytest.mark.parametrize(("proposal", "meaning"), [("auto", "too few to show"), ("prior", "a few draws carry")])
def test_a_small_effective_sample_is_blamed_on_the_weights_only_if_they_are_uneven(proposal, meaning):
    with pytest.warns(EvidenceWarning, match=f"of 64 draws: {meaning}"):
        result = evidencecv.estimate(means, {"y": Y}, num_samples=64, proposal=proposal, progress_bar=False)
    assert result.verdict == "unreliable"
