"""Markdown tables and plots of the kept measurements. A section that has not been run is left out."""

import os
from collections.abc import Iterator
from itertools import pairwise
from math import isfinite, nan
from pathlib import Path

from ..markdown import publish, table
from .efficiency import RULES, Entry, entries, errors, mean
from .plan import BUNDLED, RACED
from .plots import plot_error
from .problems import PROBLEMS
from .store import Store


def number(value: float, prefix: str = "") -> str:
    """Three significant digits, or nothing for an unknown value."""
    if not isfinite(value):
        return ""
    return prefix + (f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 1000 else f"{value:.3g}")


def numbers(*values: float) -> list[str]:
    return [number(value) for value in values]


def block(title: str, header: str, rows: list[list[object]]) -> Iterator[str]:
    if rows:
        yield f"## {title}"
        yield table(header.split(" | "), rows)


def headline(by_model: dict[str, list[Entry]]) -> Iterator[str]:
    rows: list[list[object]] = []
    for model, found in by_model.items():
        ours = [entry for entry in found if entry.ours]
        peers = [entry for entry in found if not entry.ours and isfinite(entry.efficiency)]
        if ours and peers:
            best, rival = (max(group, key=lambda entry: entry.efficiency) for group in (ours, peers))
            ratio = number(best.efficiency / rival.efficiency, "" if rival.finished else "over ")
            name = rival.method + ("" if rival.finished else " (unfinished)")
            ours_cells, rival_cells = numbers(best.error, best.seconds), numbers(rival.error, rival.seconds)
            rows.append([model, best.method, *ours_cells, name, *rival_cells, ratio])
    header = "Model | Setting | Error | Seconds | Best peer | Its error | Its seconds | Efficiency ratio"
    yield from block("Against the best peer", header, rows)


def race(by_model: dict[str, list[Entry]]) -> Iterator[str]:
    rows: list[list[object]] = []
    for model, found in by_model.items():
        for entry in found:
            more, less = ("", "") if entry.finished else ("over ", "under ")
            actual = number(entry.actual) if entry.finished else "unfinished"
            costs = [number(cost, more) for cost in (entry.evals, entry.seconds, entry.peak_mb)]
            rows.append(
                [model, entry.method, entry.runs, actual, number(entry.stated), *costs, number(entry.efficiency, less)]
            )
    header = "Model | Method | Seeds | Actual error | Stated error | Evaluations | Cold seconds | Peak MB | Efficiency"
    yield from block("Efficiency", header, rows)
    if rows:
        yield RULES


def accuracy(store: Store) -> Iterator[str]:
    rows: list[list[object]] = []
    for row in store.select("accuracy"):
        model, calls = row["arguments"]["model"], row["result"]["calls"]
        evals = [f"{mean(calls, 'evals'):,.0f}", f"{max(call['evals'] for call in calls):,}"]
        reliable = sum(call["reliable"] for call in calls)
        rows.append([model, len(calls), reliable, *numbers(*errors(calls, PROBLEMS[model])), *evals])
    header = "Model | Seeds | Reliable | Actual error | Stated error | Mean evaluations | Most evaluations"
    yield from block("Accuracy at tol=0.002", header, rows)


def cold(store: Store) -> Iterator[str]:
    rows: list[list[object]] = []
    for model in BUNDLED:
        if calls := [row["result"]["calls"][0] for row in store.select("cold", model=model)]:
            chains = [row["result"] for row in store.select("peers", "peers.nuts_bridge", model=model)]
            chains = [chain for chain in chains if "capped_at" not in chain]
            seconds, nuts = mean(calls, "seconds"), mean(chains, "seconds") if chains else nan
            compiled = numbers(mean(calls, "programs"), mean(calls, "compile_seconds"))
            rows.append([model, len(calls), number(seconds), *compiled, *numbers(nuts, seconds / nuts)])
    header = (
        "Model | Runs | Seconds | Programs compiled | XLA seconds, all threads | NUTS + bridge seconds | Share of that"
    )
    yield from block("A cold default call", header, rows)


def reuse(store: Store) -> Iterator[str]:
    rows: list[list[object]] = []
    for row in store.select("reuse", "ours.reuse"):
        first = row["result"]["first call"]["seconds"]
        for step, call in row["result"].items():
            times = numbers(call["seconds"], call["seconds"] / first)
            rows.append([row["arguments"]["model"], step, call["programs"], *times, f"{call['log_evidence']:.3f}"])
    yield from block("Later calls", "Model | Call | Programs compiled | Seconds | Share of the first | ln Z", rows)
    rows = [
        [step, call["programs"], f"{call['log_evidence']:.3f}", *numbers(call["error"], call["std_error"])]
        for row in store.select("reuse", "ours.changed_data")
        for step, call in row["result"].items()
    ]
    yield from block("Changed data", "Call | Programs compiled | ln Z | Actual error | Stated error", rows)


def growth(store: Store, task: str, size: str, label: str, **arguments: str) -> Iterator[list[object]]:
    """Cold calls in order of `size`, each with its time over that of the one before."""
    first_calls = {
        row["arguments"][size]: row["result"]["calls"][0] for row in store.select("scaling", task, **arguments)
    }
    for before, count in pairwise([None, *sorted(first_calls)]):
        call = first_calls[count]
        ratio = call["seconds"] / first_calls[before]["seconds"] if before else nan
        yield [
            label,
            f"{count:,} {size.removeprefix('num_')}",
            *numbers(call["seconds"], ratio, call["cores"], call["peak_mb"]),
        ]


def scaling(store: Store) -> Iterator[str]:
    rows: list[list[object]] = []
    for bare in store.select("scaling", "ours.bare_density"):
        model, points = bare["arguments"]["model"], bare["arguments"]["points"]
        for row in store.select("scaling", "ours.estimate", model=model, num_samples=points, calls=2):
            for state, call in zip(("cold", "warm"), row["result"]["calls"], strict=True):
                seconds, floor = call["seconds"], bare["result"][state]
                rows.append([model, f"{points:,}", state, *numbers(seconds, floor, seconds / floor, call["cores"])])
    header = "Model | Draws | Start | Whole call, seconds | Bare log-density, seconds | Ratio | Cores busy"
    yield from block("Cost over the bare log-density", header, rows)
    rows = [row for model in BUNDLED for row in growth(store, "ours.estimate", "num_samples", model, model=model)]
    rows += growth(store, "ours.rows", "rows", "logistic regression")
    yield from block("Growth", "Model | Size | Cold seconds | Over the size before | Cores busy | Peak MB", rows)


def imports(store: Store) -> Iterator[str]:
    results = [row["result"] for row in store.select("imports")]
    rows: list[list[object]] = [[number(r["seconds"]), ", ".join(r["loaded"]) or "neither"] for r in results]
    yield from block("Importing evidencecv", "Seconds | ArviZ or matplotlib loaded", rows)


def ablation(store: Store) -> Iterator[str]:
    rows: list[list[object]] = []
    gains: list[list[object]] = []
    for row in store.select("ablation"):
        model, draws = row["arguments"]["model"], f"{row['arguments']['num_samples']:,}"
        variance = {}
        for variant, calls in row["result"].items():
            actual, stated = errors(calls, PROBLEMS[model])
            variance[variant] = stated**2
            reliable = f"{sum(call['reliable'] for call in calls)} of {len(calls)}"
            rows.append([model, draws, variant, reliable, *numbers(stated, actual)])
        pairs = [("transport", "with controls"), ("transport", "with Sobol"), ("with Sobol", "with both")]
        gains.append([model, draws, *numbers(*(variance[before] / variance[after] for before, after in pairs))])
    yield from block("Ablation", "Model | Draws | Variant | Reliable | Stated error | Actual error", rows)
    header = "Model | Draws | Controls, on independent draws | Sobol points | Controls, on Sobol points"
    yield from block("Variance ratios after the transport, from the stated errors", header, gains)


def failures(store: Store) -> Iterator[str]:
    rows: list[list[object]] = [
        [section, row["task"], row["arguments"].get("model", ""), row["result"]["failed"].splitlines()[-1]]
        for section, kept in store.sections.items()
        for row in kept
        if "failed" in row["result"]
    ]
    yield from block("Measurements that failed", "Section | Task | Model | Reason", rows)


def write_report(store: Store, images: Path) -> None:
    page = store.path.with_suffix(".md")
    by_model = {model: found for model in RACED if (found := entries(store, model))}
    settings = sorted({row["setting"] for rows in store.sections.values() for row in rows})
    blocks = ["# Speed", f"Measured on: {'; '.join(settings) or 'nothing yet'}.", *headline(by_model), *race(by_model)]
    if by_model:
        for cost, label, name in (("seconds", "cold seconds", "time"), ("evals", "evaluations", "evaluations")):
            path = images / f"error_vs_{name}.png"
            plot_error(by_model, cost, label, path)
            blocks.append(f"![Error against {name}]({os.path.relpath(path, page.parent)})")
    for section in (accuracy, cold, reuse, scaling, imports, ablation, failures):
        blocks += section(store)
    publish(blocks, page)
