"""Error against cost, one panel for each model."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from .efficiency import Entry
from .plan import PEERS

STYLES = {
    name: {"color": colour, "marker": marker, "markersize": 8}
    for name, colour, marker in zip(
        ["evidencecv", *PEERS.values()], ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555"], "osD^v", strict=True
    )
}


def plot_error(by_model: dict[str, list[Entry]], cost: str, label: str, path: Path) -> None:
    """`cost` names the field of `Entry` on the horizontal axis."""
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    panels = figure.subplots(1, len(by_model), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (model, entries) in zip(panels, by_model.items(), strict=True):
        known = [entry for entry in entries if np.isfinite(entry.error) and getattr(entry, cost) > 0]
        ours = sorted((getattr(entry, cost), entry.error) for entry in known if entry.ours)
        axes.plot([x for x, _ in ours], [y for _, y in ours], **STYLES["evidencecv"])
        for entry in known:
            if not entry.ours:
                fill = "full" if entry.finished else "none"
                axes.plot(getattr(entry, cost), entry.error, fillstyle=fill, **STYLES[entry.method])
        axes.set(title=model, xscale="log", yscale="log", xlabel=label)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("error of ln Z")
    low, high = panels[0].get_xlim()
    panels[0].set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    handles = [Line2D([], [], linestyle="", label=name, **style) for name, style in STYLES.items()]
    handles.append(Line2D([], [], ls="", color="k", marker="o", fillstyle="none", label="hollow: unfinished, at best"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
