"""Each tutorial is run, and its main number, as computed and as shown, is held against independent mathematics."""

import re
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

from evidencecv.models import dipper
from tests.examples.test_docs import ROOT, blocks, run_page, words

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")

TUTORIALS = ROOT / "docs" / "tutorials"
QUADRATURE_ERROR = 1e-5


@pytest.fixture
def run(tmp_path, capsys):
    """Return a tutorial's names and the output that it shows, whose words must be those that it prints."""

    def run_tutorial(name):
        names, shown = run_page(TUTORIALS / name, tmp_path), "".join(blocks(TUTORIALS / name, "text"))
        assert words(capsys.readouterr().out) == words(shown)
        return names, shown

    return run_tutorial


def assert_agree(truth, error, computed, shown, label):
    """Hold both the `computed` value and the number after `label` in the `shown` output to the truth."""
    written, decimals = re.search(rf"{label} +(-?\d+\.(\d+))", shown).groups()
    assert abs(computed - truth) < 4 * error + QUADRATURE_ERROR
    assert abs(float(written) - truth) < 4 * error + QUADRATURE_ERROR + 0.5 * 10.0 ** -len(decimals)


def half_normal_rule(scale, nodes):
    """Return Gauss-Legendre nodes up to twice the scale of a half-normal prior, and log-weights with its density."""
    points, weights = special.roots_legendre(nodes)
    points = scale * (points + 1)
    return points, np.log(scale * weights) + stats.halfnorm.logpdf(points, 0, scale)


def log_exchangeable(values, variance, prior_variance):
    """The log-density of independent normal values whose common mean has a normal prior around zero."""
    count, scatter = len(values), np.sum((values - values.mean()) ** 2)
    total = variance + count * prior_variance
    square = scatter / variance + count * values.mean() ** 2 / total
    return -0.5 * (count * np.log(2 * np.pi) + (count - 1) * np.log(variance) + np.log(total) + square)


def test_every_tutorial_has_a_test():
    for page in TUTORIALS.glob("*.md"):
        assert f"test_the_{page.stem.replace('-', '_')}" in globals()


def test_the_mixed_model(run):
    names, shown = run("mixed-model.md")
    # The design is balanced, so the subjects' means, their slopes and the residuals are independent given the scales.
    y, cue = np.log(names["seconds"]).reshape(40, 20), names["cue"][:20]
    means, slopes = y.mean(axis=1), y @ cue / (cue @ cue)
    residuals = y - means[:, None] - slopes[:, None] * cue
    (noise, of_noise), (slope_sd, of_slope_sd) = half_normal_rule(0.5, 600), half_normal_rule(0.1, 200)
    intercept_sd, of_intercept_sd = half_normal_rule(0.5, 200)
    shared = of_noise - 40 * 18 * np.log(noise) - 0.5 * np.sum(residuals**2) / noise**2
    of_means = log_exchangeable(means, intercept_sd**2 + noise[:, None] ** 2 / 20, 1.0)
    shared += special.logsumexp(of_means + of_intercept_sd, axis=1)

    def log_evidence(effect_sd):  # up to a constant
        of_slopes = log_exchangeable(slopes, slope_sd**2 + noise[:, None] ** 2 / (cue @ cue), effect_sd**2)
        return special.logsumexp(shared[:, None] + of_slopes + of_slope_sd)

    first, second = names["result"], names["null"]
    error, computed = np.hypot(first.std_error, second.std_error), first.log_evidence - second.log_evidence
    assert_agree(log_evidence(0.1) - log_evidence(0.0), error, computed, shown, "ln Bayes factor")


def test_the_formula(run):
    pytest.importorskip("bambi")
    names, shown = run("formula.md")
    # The design is balanced, so the fields' means, each treatment's contrast and the residuals are independent.
    plots = names["plots"]
    means = plots.groupby("field")["tonnes"].mean().to_numpy()
    within = plots["tonnes"].to_numpy() - means[plots["field"]]
    contrasts = {term: within @ plots[term] / np.sqrt(40) for term in ("fertiliser", "water")}
    scatter = within @ within - sum(contrast**2 for contrast in contrasts.values())
    (noise, of_noise), (field_sd, of_field_sd) = half_normal_rule(1.0, 400), half_normal_rule(1.0, 200)
    shared = of_noise - (40 * 3 - 2) * np.log(noise) - 0.5 * scatter / noise**2
    of_means = log_exchangeable(means - 6, field_sd**2 + noise[:, None] ** 2 / 4, 2.0**2)
    shared += special.logsumexp(of_means + of_field_sd, axis=1)

    def log_evidence(without=None):  # up to a constant
        variances = {term: noise**2 + 40 * 0.5**2 * (term != without) for term in contrasts}
        return special.logsumexp(shared + sum(stats.norm.logpdf(contrasts[t], 0, v**0.5) for t, v in variances.items()))

    for term in contrasts:
        computed, error, reliable = names["factors"].loc[term]
        assert reliable
        assert_agree(log_evidence() - log_evidence(without=term), error, computed, shown, term)


def test_the_spectral_line(run):
    names, shown = run("spectral-line.md")
    # The continuum is integrated in closed form, and the line's height and centre by Gauss-Legendre rules.
    density = stats.multivariate_normal(np.ones(120), 0.1**2 * np.eye(120) + 0.5**2)
    (heights, of_heights), (centres, of_centres) = special.roots_legendre(60), special.roots_legendre(400)
    lines = 0.25 * (heights[:, None, None] + 1) * names["profile"](656 + 6 * centres[:, None])
    with_line = special.logsumexp(density.logpdf(names["flux"] - lines), b=np.outer(of_heights, of_centres) / 4)
    for label, result, truth in (
        ("no line", names["no_line"], density.logpdf(names["flux"])),
        ("\nline", names["line"], with_line),
    ):
        assert_agree(truth, result.std_error, result.log_evidence, shown, f"{label} +ln Z =")


def test_the_dippers(run):
    names, shown = run("dippers.md")
    np.testing.assert_equal(dipper.m_array(names["histories"]), counts := dipper.load_data())
    assert list(names["table"].index) == ["flood", "constant", "yearly"]
    points, weights = special.roots_legendre(100)
    usual, flooded, capture = np.ix_(*[(points + 1) / 2] * 3)
    for model, low in {"constant": usual, "flood": flooded}.items():
        survival, log_likelihood = [usual, low, low, usual, usual, usual], 0.0
        for year, (released, recaptured) in enumerate(zip(counts["released"], counts["recaptured"], strict=True)):
            unseen, never_seen = 1.0, 1.0  # the probabilities of the m-array's cells, which need no recursion
            for later in range(year, 6):
                cell = unseen * survival[later] * capture
                log_likelihood = log_likelihood + recaptured[later] * np.log(cell)
                unseen, never_seen = unseen * survival[later] * (1 - capture), never_seen - cell
            log_likelihood = log_likelihood + (released - recaptured.sum()) * np.log(never_seen)
        truth = special.logsumexp(log_likelihood + np.log(np.einsum("i,j,k", *[weights / 2] * 3)))
        row = names["table"].loc[model]
        assert_agree(truth, row["std_error"], row["log_evidence"], shown, model)


def test_the_variable_selection(run):
    names, shown = run("variable-selection.md")
    x, y = names["x"].to_numpy(), names["y"].to_numpy()
    subsets, (noise, of_noise) = np.array(list(product([0, 1], repeat=10))), half_normal_rule(1.0, 400)

    def log_evidence(subset):  # the slopes in closed form, and the noise by quadrature
        directions, lengths, _ = np.linalg.svd(x * subset, full_matrices=False)
        along, variances = y @ directions, noise[:, None] ** 2 + 0.5**2 * lengths**2
        across = -0.5 * ((len(y) - 10) * np.log(2 * np.pi * noise**2) + (y @ y - along @ along) / noise**2)
        return special.logsumexp(of_noise + across + stats.norm.logpdf(along, 0, variances**0.5).sum(axis=1))

    each = np.array([log_evidence(subset) for subset in subsets])
    result, inclusion = names["result"], names["inclusion"]
    assert_agree(special.logsumexp(each, b=1 / 1024), result.std_error, result.log_evidence, shown, "ln Z =")
    # The error of a probability near one cannot show the few draws that leave its column out.
    tolerance, truth = 4 * inclusion.std_error + 1e-3, special.softmax(each) @ subsets
    assert np.all(abs(inclusion.value - truth) < tolerance)
    assert np.all(abs(np.array(re.search("probability(.*)", shown)[1].split(), float) - truth) < tolerance)
