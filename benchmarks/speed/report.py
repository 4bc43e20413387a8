"""Markdown tables and plots of the kept measurements. A section that has not been run is left out."""

import os
from collections.abc import Iterator
from itertools import pairwise
from math import isfinite, nan
from pathlib import Path
from statistics import median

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


def headline(store: Store, by_model: dict[str, list[Entry]]) -> Iterator[str]:
    rows: list[list[object]] = []
    for model, found in by_model.items():
        peers = [entry for entry in found if entry.finished and not entry.ours]
        best = max(peers, key=lambda entry: entry.efficiency, default=None)
        theirs = [best.method, *numbers(best.error, best.seconds)] if best else ["none", "", ""]
        alone = mean([row["result"] for row in store.select("nuts", model=model)] or [{}], "seconds")
        rows += [[model, *numbers(own.error, own.seconds), *theirs, number(alone)] for own in found if own.ours]
    header = "Model | Error | Seconds | Best peer that finished | Its error | Its seconds | NUTS alone, seconds"
    yield from block("Default against default", header, rows)


def race(by_model: dict[str, list[Entry]]) -> Iterator[str]:
    rows: list[list[object]] = []
    for model, found in by_model.items():
        for entry in found:
            actual = number(entry.actual) if entry.finished else "unfinished"
            costs = [
                number(cost, "" if entry.finished else "over ") for cost in (entry.evals, entry.seconds, entry.peak_mb)
            ]
            rows.append(
                [model, entry.method, entry.runs, actual, number(entry.stated), *costs, number(entry.efficiency)]
            )
    header = "Model | Method | Seeds | Actual error | Stated error | Evaluations | Cold seconds | Peak MB | Efficiency"
    yield from block("Efficiency", header, rows)
    if rows:
        yield RULES


def reuse(store: Store) -> Iterator[str]:
    rows: list[list[object]] = []
    for row in store.select("reuse", "ours.reuse"):
        first = row["result"]["first call"]["seconds"]
        for step, call in row["result"].items():
            times = numbers(call["seconds"], call["seconds"] / first)
            rows.append([row["arguments"]["model"], step, call["programs"], *times, f"{call['log_evidence']:.3f}"])
    for row in store.select("reuse", "ours.simulation"):
        first, *later = row["result"]["calls"]
        for step, calls in (("first call", [first]), (f"new data, the median of {len(later)}", later)):
            seconds = median(call["seconds"] for call in calls)
            programs = max(call["programs"] for call in calls)
            rows.append(["regression", step, programs, *numbers(seconds, seconds / first["seconds"]), ""])
    yield from block("Later calls", "Model | Call | Programs compiled | Seconds | Share of the first | ln Z", rows)
    rows = [
        [step, call["programs"], f"{call['log_evidence']:.3f}", *numbers(call["error"], call["std_error"])]
        for row in store.select("reuse", "ours.changed_data")
        for step, call in row["result"].items()
    ]
    yield from block("Changed data", "Call | Programs compiled | ln Z | Actual error | Stated error", rows)


def growth(store: Store, task: str, size: str, label: str, **arguments: str) -> Iterator[list[object]]:
    """Cold calls in order of `size`, each with its time over that of the one before."""
    calls = {row["arguments"][size]: row["result"]["calls"] for row in store.select("scaling", task, **arguments)}
    for before, count in pairwise([None, *sorted(calls)]):
        first, *later = calls[count]
        ratio = first["seconds"] / calls[before][0]["seconds"] if before else nan
        costs = first["seconds"], ratio, first["cores"], first["peak_mb"], later[0]["cores"] if later else nan
        yield [label, f"{count:,} {size.removeprefix('num_')}", *numbers(*costs)]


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
    header = "Model | Size | Cold seconds | Over the size before | Cores busy | Peak MB | Cores busy in a later call"
    yield from block("Growth", header, rows)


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
    blocks = ["# Speed", f"Measured on: {'; '.join(settings) or 'nothing yet'}.", *headline(store, by_model)]
    blocks += race(by_model)
    if by_model:
        for cost, label, name in (("seconds", "cold seconds", "time"), ("evals", "evaluations", "evaluations")):
            path = (images if cost == "seconds" else page.parent) / f"error_vs_{name}.png"
            plot_error(by_model, cost, label, path)
            blocks.append(f"![Error against {name}]({os.path.relpath(path, page.parent)})")
    for section in (reuse, scaling, imports, ablation, failures):
        blocks += section(store)
    publish(blocks, page)
