"""Tables of efficiency beside the paper's, and box plots."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

METHODS = ("OLS", "LASSO", "LSLASSO", "LSLASSOX")
COLOURS = dict(zip(METHODS, ("#0072B2", "#E69F00", "#009E73", "#CC79A7"), strict=True))


def efficiency(errors: np.ndarray, plain_errors: np.ndarray) -> float:
    """The paper's measure: the plain average's mean squared error over the method's, on the same runs."""
    return float(np.mean(plain_errors[: len(errors)] ** 2) / np.mean(errors**2))


def number(value: float) -> str:
    if 0.01 <= abs(value) < 1000:
        return f"{value:.3g}"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def efficiency_table(sizes: list[int], errors: dict, plain: np.ndarray, published: dict | None) -> str:
    """`errors` is keyed by (size, method). The paper's figure follows ours in brackets; * marks fewer runs."""
    rows = []
    for method in METHODS:
        cells = []
        for column, size in enumerate(sizes):
            ours = errors.get((size, method))
            cell = "-" if ours is None else number(efficiency(ours, plain)) + "\\*" * (len(ours) < len(plain))
            cells.append(f"{cell} ({number(published[method][column])})" if method in (published or {}) else cell)
        if set(cells) != {"-"}:
            rows.append([method, *cells])
    return markdown(["m", *(f"{size:,}" for size in sizes)], rows)


def box_plot(axes, title: str, sizes: list[int], errors: dict, references: dict[str, np.ndarray]) -> None:
    """Absolute errors on a log scale, since they span many orders of magnitude."""
    errors, references = ({key: np.abs(runs) for key, runs in each.items()} for each in (errors, references))
    _boxes(axes, title, sizes, errors, references)
    axes.set(yscale="log")


def ratio_plot(axes, title: str, sizes: list[int], ratios: dict, references: dict[str, np.ndarray], label: str) -> None:
    """The paper's own figure: each estimate over the true value, with its sign, so that a bias shows."""
    _boxes(axes, title, sizes, ratios, references)
    axes.axhline(1, color="#D55E00", linewidth=0.8, zorder=0)
    axes.set(ylabel=label)


def _boxes(axes, title: str, sizes: list[int], cells: dict, references: dict[str, np.ndarray]) -> None:
    boxes = [(place - len(references), runs, "0.75") for place, runs in enumerate(references.values())]
    for (size, method), runs in cells.items():
        boxes.append((sizes.index(size) + (METHODS.index(method) - 1.5) / 5, runs, COLOURS[method]))
    for position, runs, colour in boxes:
        axes.boxplot(
            runs,
            positions=[position],
            widths=0.17,
            whis=(5, 95),
            showfliers=False,
            patch_artist=True,
            boxprops={"facecolor": colour, "linewidth": 0.6},
            medianprops={"color": "black"},
            whiskerprops={"linewidth": 0.6},
        )
    axes.set_xticks(range(-len(references), len(sizes)), [*references, *(f"{size:,}" for size in sizes)], fontsize=8)
    axes.set(xlabel="controls offered, m", xlim=(-len(references) - 0.5, len(sizes) - 0.5))
    axes.set_title(title, fontsize=10)
    axes.grid(axis="y", color="0.9")


def panels(rows: int, columns: int, label: str):
    figure = Figure(figsize=(11, 3.3 * rows + 0.4), layout="constrained")
    handles = [Patch(color=colour, label=method) for method, colour in COLOURS.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.supylabel(f"{label} (quartiles; whiskers at 5% and 95%)", fontsize=10)
    return figure, figure.subplots(rows, columns, squeeze=False)


def publish(sections: list[str], path: Path) -> None:
    text = "\n\n".join(sections) + "\n"
    path.write_text(text)
    print(f"\n{text}\nWritten to {path.parent}")
