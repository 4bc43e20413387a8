"""Error against cost, one panel for each model."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from .efficiency import Entry
from .plan import PEERS

COLOURS, MARKERS = ["#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#555555"], "osPD^v"
STYLES = {
    name: {"color": colour, "marker": marker, "markersize": 8}
    for name, colour, marker in zip(["evidencecv", *PEERS.values()], COLOURS, MARKERS, strict=True)
}
COLUMNS = 3


def plot_error(by_model: dict[str, list[Entry]], cost: str, label: str, path: Path) -> None:
    """Default calls that finished. `cost` names the field of `Entry` on the horizontal axis."""
    rows = -(-len(by_model) // COLUMNS)
    figure = Figure(figsize=(9, 2.5 * rows + 0.6), layout="constrained")
    panels = figure.subplots(rows, COLUMNS, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (model, entries) in zip(panels, by_model.items(), strict=False):
        for entry in entries:
            if entry.finished:
                axes.plot(getattr(entry, cost), entry.error, **STYLES["evidencecv" if entry.ours else entry.method])
        axes.set(title=model, xscale="log", yscale="log", xlabel=label, ylabel="error of ln Z")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.label_outer()
        axes.grid(alpha=0.3)
    low, high = panels[0].get_xlim()
    panels[0].set_xlim(min(low, 10 ** np.round(np.log10(low))), 10 ** np.ceil(np.log10(high)))
    drawn = {"evidencecv"} | {entry.method for entries in by_model.values() for entry in entries if entry.finished}
    handles = [Line2D([], [], linestyle="", label=name, **style) for name, style in STYLES.items() if name in drawn]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, columnspacing=0.6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
