"""Plots of the tables of `sensitivity` and `sequential`. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.decisions.comparison import GRADES
from evidencecv.results.plots import STYLES, literal, row_verdicts
from evidencecv.settings import tolerates_underflow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_NEEDED = {"log_evidence", "std_error", "reliable"}
_LOGARITHMIC = 30  # the least ratio of the largest value to the smallest at which the x-axis may be logarithmic
_LEAST_LABELLED = 0.045  # the share of the plot's height that a grade's band needs to have room for its name


@tolerates_underflow
def plot_sensitivity(table: DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the log Bayes factor against the varied arguments, or ln Z if the table has no Bayes factors.

    The argument with the most values runs along the x-axis, and each combination of the others gets a line, in a band
    of +/- 2 standard errors. Imprecise rows are drawn as squares, and unreliable ones as crosses. Behind a Bayes
    factor, shading marks the grades of evidence of Kass and Raftery (1995).

    Args:
        table: A table made by `sensitivity`.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.
    """
    columns = list(getattr(table, "columns", ()))
    if not set(columns) >= _NEEDED or columns[0] == "log_evidence" or not len(table):
        raise ValueError("`table` must be a DataFrame from evidencecv.sensitivity, with the varied arguments first.")
    return _draw(table, columns[: columns.index("log_evidence")], ax)


@tolerates_underflow
def plot_sequential(table: DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the log Bayes factor against the number of rows seen, or ln Z if the table has no Bayes factors.

    The band is +/- 2 standard errors. Imprecise rows are drawn as squares, and unreliable ones as crosses.

    Args:
        table: A table made by `sequential`.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.
    """
    if not set(getattr(table, "columns", ())) >= {"rows", *_NEEDED} or not len(table):
        raise ValueError("`table` must be a DataFrame from evidencecv.sequential.")
    ax = _draw(table, ["rows"], ax)
    ax.set_xlabel("rows seen")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return ax


def _draw(table: DataFrame, varied: list[str], ax: Axes | None) -> Axes:
    """Plot `table` against the one of its `varied` columns that has the most values, and return the axes."""
    from matplotlib import pyplot
    from matplotlib.axes import Axes

    if ax is None:
        ax = pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError("`ax` must be one matplotlib axes, or be left out.")
    texts = {name: [str(value) for value in table[name]] for name in varied}
    along = max(texts, key=lambda name: len(set(texts[name])))
    places = _along(ax, table[along], texts.pop(along))
    is_factor = "log_bayes_factor" in table.columns
    shown = ("log_bayes_factor", "log_bayes_factor_error") if is_factor else ("log_evidence", "std_error")
    values, errors = (table[name].to_numpy(float) for name in shown)
    verdicts = row_verdicts(table)
    lines = np.array([", ".join(f"{name} = {own[row]}" for name, own in texts.items()) for row in range(len(table))])
    for line in dict.fromkeys(lines):
        rows = np.flatnonzero(lines == line)
        rows = rows[np.argsort(places[rows], kind="stable")]
        trusted = np.where(verdicts[rows] != "unreliable", values[rows], np.nan)
        (curve,) = ax.plot(places[rows], trusted, "o-", markersize=4, label=literal(line) or None)
        reach = 2 * errors[rows]
        ax.fill_between(places[rows], trusted - reach, trusted + reach, color=curve.get_color(), alpha=0.3, linewidth=0)
    doubted = (verdicts != "reliable") & np.isfinite(values)
    for verdict in np.unique(verdicts[doubted]):
        (colour, marker), own = STYLES[verdict], doubted & (verdicts == verdict)
        ax.plot(places[own], values[own], marker, color=colour, label=verdict)
    if texts or doubted.any():
        ax.legend(frameon=False)
    ax.set_xlabel(literal(along))
    ax.set_ylabel(f"{'ln Bayes factor' if is_factor else 'ln Z'}, \u00b1 2 standard errors")
    if is_factor:
        _grades(ax)
    return ax


def _along(ax: Axes, column: Any, texts: list[str]) -> np.ndarray:
    """Set up the x-axis for `column`, and return each row's position on it. `texts` are the values as strings."""
    if column.dtype.kind not in "iuf":
        names = list(dict.fromkeys(texts))
        ax.set_xticks(range(len(names)), [literal(name) for name in names])
        return np.array([names.index(text) for text in texts])
    places = column.to_numpy(float)
    if 0 < _LOGARITHMIC * places.min() <= places.max() and np.median(places) < places.max() / 4:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    return places


def _grades(ax: Axes) -> None:
    """Shade a band for each grade of evidence, darker for stronger evidence, and name the bands at the right."""
    low, high = ax.get_ylim()
    low, high = (min(low, -0.05 * high), high) if 0 < low < high / 2 else (low, high)
    ticks = {}
    for depth, ((most, _), (least, words)) in enumerate(pairwise([(np.inf, ""), *GRADES])):
        for sign, side in ((1, "for"), (-1, "against")):
            bottom, top = np.clip(sorted([sign * least, sign * most]), low, high)
            if top > bottom:
                ax.axhspan(bottom, top, color="grey", alpha=0.07 * (len(GRADES) - 1 - depth), linewidth=0, zorder=0)
            if top - bottom > _LEAST_LABELLED * (high - low):
                ticks[(bottom + top) / 2] = f"{words if least else 'bare mention'}, {side}"
    ax.axhline(0, color="grey", linewidth=0.8, zorder=1)
    ax.set_ylim(low, high)
    names = ax.secondary_yaxis("right")
    names.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    names.tick_params(length=0)
