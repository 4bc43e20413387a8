from dataclasses import replace
from math import inf

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from evidencecv.decisions.comparison import compare
from evidencecv.errors import EvidenceWarning
from evidencecv.results.plots import plot_compare


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_panels_show_the_diagnostics(result):
    given = Figure().subplots(1, 3)
    convergence, tail, controls = axes = result.plot(given)
    assert list(axes) == list(given)
    np.testing.assert_array_equal(convergence.lines[0].get_xydata(), result.diagnostics.history[:, :2])
    band = convergence.collections[0].get_paths()[0].vertices
    assert sorted(set(band[band[:, 0] == 4096, 1])) == pytest.approx(result.interval(0.95), abs=1e-12)
    np.testing.assert_array_equal(tail.lines[0].get_ydata(), result.diagnostics.tail)
    assert labels(controls) == ["x[0] \u00d7 x[1]", "x[0]", "x[1]"]
    assert [bar.get_width() for bar in controls.patches] == [0.6, 0.3, 0.1]


def test_a_new_figure_leaves_the_style_alone(result):
    pyplot.get_backend()  # matplotlib settles on one at its first figure, whoever draws it
    before = dict(matplotlib.rcParams)
    figure = result.plot()[0].figure
    figure.canvas.draw()
    pyplot.close(figure)
    assert len(figure.axes) == 3
    assert dict(matplotlib.rcParams) == before


@pytest.mark.filterwarnings("error")
def test_a_result_with_nothing_to_show_still_plots(result):
    history, figure = np.array([[64, -inf, inf]]), Figure()
    diagnostics = replace(result.diagnostics, history=history, tail=np.empty(0), control_shares={})
    axes = replace(result, log_evidence=-inf, std_error=inf, diagnostics=diagnostics).plot(figure.subplots(3))
    figure.draw_without_rendering()
    assert all(ax.texts[0].get_text().startswith("no ") for ax in axes)


def test_the_comparison_shows_every_model_under_its_literal_name(result):
    results = {
        r"$\bad{$": replace(result, log_evidence=-3.0),
        "best": replace(result, log_evidence=-1.0),
        "empty": replace(result, log_evidence=-inf, std_error=inf, reliable=False),
    }
    with pytest.warns(EvidenceWarning):
        table = compare(results)
    given = Figure().subplots()
    assert plot_compare(table, ax=given) is given
    given.figure.draw_without_rendering()
    assert labels(given) == ["best", r"\$\bad{\$", "empty"]
    assert [bar.get_width() for bar in given.patches] == [0, -2]
    assert labels(given.child_axes[0]) == ["P = 0.881", "P = 0.119", "P = 0, unreliable"]


def test_wrong_arguments_are_named(result):
    with pytest.raises(ValueError, match="`ax` must hold three"):
        result.plot(Figure().subplots())
    with pytest.raises(ValueError, match="`table`"):
        plot_compare({"a": result})
