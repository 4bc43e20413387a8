"""Pictures of one result and of a comparison. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.display import caution, with_error
from evidencecv.results.record import Record
from evidencecv.settings import tolerates_underflow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

STYLES = {"reliable": ("C0", "o"), "imprecise": ("C1", "s"), "unreliable": ("C3", "X")}  # a colour and a marker
_MOST_BARS = 10  # sets of coordinates that get a bar of their own in the panel of controls
_LONGEST_LABEL = 40  # characters
_HEAVY_TAIL = 0.5  # the Pareto k at and above which the weights have infinite variance
_COLUMNS = ("log_bayes_factor", "log_bayes_factor_error", "probability", "reliable")


def plot_evidence(result: Record, ax: Sequence[Axes] | np.ndarray | None) -> np.ndarray:
    """Draw the three panels of `Evidence.plot` on `ax`, or on a new figure, and return their axes."""
    from matplotlib import pyplot
    from matplotlib.axes import Axes

    if ax is None:
        ax = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")[1]
    axes = np.ravel(np.asarray(ax, dtype=object))
    if len(axes) != 3 or not all(isinstance(one, Axes) for one in axes):
        raise ValueError("`ax` must hold three matplotlib axes, such as plt.subplots(1, 3)[1], or be left out.")
    _convergence(axes[0], result)
    _tail(axes[1], result.diagnostics)
    _controls(axes[2], result.diagnostics)
    return axes


@tolerates_underflow
def plot_compare(table: DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each model's log Bayes factor against the best model, with bars of +/- 2 standard errors.

    Posterior probabilities are listed at the right. Imprecise rows are drawn as squares, and unreliable ones as
    crosses.

    Args:
        table: A table made by `compare`.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.
    """
    from matplotlib import pyplot
    from matplotlib.axes import Axes

    if not set(_COLUMNS) <= set(getattr(table, "columns", ())) or not len(table):
        raise ValueError(
            f"`table` must be a DataFrame from evidencecv.compare, with the columns {', '.join(_COLUMNS)}."
        )
    if ax is None:
        ax = pyplot.subplots(figsize=(7.5, 1.5 + 0.45 * len(table)), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError("`ax` must be one matplotlib axes, or be left out.")
    factors, errors, probabilities = (table[column].to_numpy(float) for column in _COLUMNS[:3])
    verdicts, rows, drawn = row_verdicts(table), np.arange(len(table)), np.isfinite(factors)
    reach = np.where(np.isfinite(errors), 2 * errors, 0.0)
    ax.use_sticky_edges = False  # or the best model's marker would sit on the frame
    for verdict, (colour, marker) in STYLES.items():
        if (chosen := drawn & (verdicts == verdict)).any():
            ax.barh(rows[chosen], factors[chosen], height=0.5, color=colour, alpha=0.2)
            ax.errorbar(factors[chosen], rows[chosen], xerr=reach[chosen], fmt=marker, color=colour, capsize=4)
    ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, [literal(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel("ln Bayes factor against the best model, \u00b1 2 standard errors")
    side = ax.secondary_yaxis("right")
    side.set_yticks(rows, [_standing(*row) for row in zip(factors, probabilities, verdicts, strict=True)])
    side.tick_params(length=0)
    return ax


def imprecise_rows(table: DataFrame) -> np.ndarray:
    """Return a boolean mask of the rows that `table.attrs["imprecise"]` names."""
    named = table.attrs.get("imprecise", ())
    return np.array([name in named for name in table.index], bool)


def row_verdicts(table: DataFrame) -> np.ndarray:
    """Return the verdict of each row of a table of results, such as one from `compare` or `sensitivity`."""
    return np.select([table["reliable"].to_numpy(bool), imprecise_rows(table)], ["reliable", "imprecise"], "unreliable")


def _standing(factor: float, probability: float, verdict: str) -> str:
    """Return the label at the right of a model's bar: its probability, and its verdict unless that is reliable."""
    if np.isnan(factor):
        return "failed"
    shown = "unknown" if np.isnan(probability) else f"= {probability:{'.3f' if probability >= 1e-3 else '.1g'}}"
    return f"P {shown}" + ("" if verdict == "reliable" else f", {verdict}")


def _convergence(ax: Axes, result: Record) -> None:
    verdict = caution([result.verdict]).lower()
    ax.set_title(f"ln Z = {with_error(result.log_evidence, result.std_error)}{verdict}".replace("+/-", "\u00b1"))
    history = np.reshape(result.diagnostics.history, (-1, 3))
    draws, values, errors = history[np.isfinite(history).all(axis=1)].T
    if not len(draws):
        return _blank(ax, "no convergence to show")
    colour, reach = STYLES[result.verdict][0], result._multiplier(0.95) * errors
    label = "95% interval" if result._sound else "stated error, not to be trusted"
    ax.fill_between(draws, values - reach, values + reach, color=colour, alpha=0.2, linewidth=0, label=label)
    ax.plot(draws, values, ".-", color=colour)
    ax.errorbar(draws[-1], values[-1], reach[-1], color=colour, capsize=3)
    ax.set(xscale="log", xlabel="draws", ylabel="ln Z")
    ticks = draws[:: -(1 + len(draws) // 5)]
    ax.set_xticks(ticks, [f"{count:,.0f}" for count in ticks])
    ax.set_xticks([], minor=True)
    ax.ticklabel_format(axis="y", useOffset=bool(np.ptp(values) + reach.max() < 1e-7 * abs(values[-1])))
    ax.legend(frameon=False)


def _tail(ax: Axes, found: Diagnostics) -> None:
    """Plot the largest weights against their ranks on log axes, where a Pareto tail of shape k has slope -k."""
    from matplotlib.ticker import LogFormatter

    ax.set_title("Largest weights" + (f": Pareto k = {found.pareto_k:.2f}" if np.isfinite(found.pareto_k) else ""))
    tail = found.tail[np.isfinite(found.tail) & (found.tail > 0)]
    if not len(tail):
        return _blank(ax, "no weights to show")
    ranks = np.arange(1, len(tail) + 1)
    anchor = min(len(tail), 100)  # weights far down the ranks can be too small to show beside the largest
    ax.loglog(ranks, tail, ".", color="C0")
    limit = tail[anchor - 1] * (ranks / anchor) ** -_HEAVY_TAIL
    ax.loglog(ranks, limit, "--", color="grey", label=f"heavy: k = {_HEAVY_TAIL}")
    ax.set(xlabel="rank", ylabel="weight / mean weight")
    ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.4)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False)


def _controls(ax: Axes, found: Diagnostics) -> None:
    ax.set_title(f"Controls: {found.num_active:,} of {found.num_controls:,}, gain {found.control_gain:.3g}")
    if not found.control_shares:
        return _blank(ax, "no controls were used")
    ranked = sorted(found.control_shares.items(), key=lambda item: -item[1])
    bars = [
        (" \u00d7 ".join(map(literal, names)), share, "C0" if len(names) == 1 else "C1")
        for names, share in ranked[:_MOST_BARS]
    ]
    if rest := ranked[_MOST_BARS:]:
        bars.append((f"{len(rest):,} more", sum(share for _, share in rest), "lightgrey"))
    labels, shares, colours = zip(*bars, strict=True)
    ax.barh(range(len(bars)), shares, color=colours)
    ax.set_yticks(range(len(bars)), labels, fontsize="small")
    ax.set(xlabel="share of the variance removed", ylim=(max(len(bars), 4) - 0.5, -0.5))


def _blank(ax: Axes, reason: str) -> None:
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color="grey")
    ax.set(xticks=[], yticks=[])


def literal(name: object) -> str:
    """Return `name` as a label that is short enough to fit, and that matplotlib will not read as mathtext."""
    text = str(name)
    return (text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "\u2026").replace("$", r"\$")
