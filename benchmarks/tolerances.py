"""Does the 95% interval hold the truth 95% of the time at every `tol`?

The models are the bundled ones and the gallery. Their seeds start far from those that the tests use.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

from .calibration import FAR, counted
from .markdown import IMAGES, RESULTS, publish, table
from .trials import Trial, in_processes, run_trial
from .zoo.bundled import DIPPER, SONAR
from .zoo.gallery import GALLERY

CASES = {case.name: case for case in (DIPPER, SONAR, *GALLERY)}
LONG = ("admissions", "batting-averages", "horseshoe", "stochastic-volatility")  # they get a tenth of the seeds
COVERAGE = (0.93, 0.97)
HEADER = ["tol", "Runs", "Unreliable", "Coverage", "Mean z", "Root mean square z", "Largest |z|", "Mean evaluations"]
Task = tuple[str, range, tuple[float, ...]]


def run_model(task: Task) -> dict[float, list[Trial]]:
    """Each `tol` has its own seeds: with the same ones, the runs would share their first draws."""
    name, seeds, tolerances = task
    case = CASES[name]
    return {tol: [run_trial(case, seed + round(1000 / tol), tol=tol) for seed in seeds] for tol in tolerances}


def row(tol: float, trials: list[Trial]) -> list[object]:
    scored = counted(trials)
    z = np.array([trial.z for trial in scored] or [np.nan])
    covered = f"{np.mean([trial.covered for trial in scored]):.1%}" if scored else ""
    scores = f"{z.mean():.2f}", f"{np.sqrt(np.mean(z**2)):.2f}", f"{abs(z).max():.1f}"
    evals = f"{np.mean([trial.num_evals for trial in trials]):,.0f}"
    return [f"{tol:g}", len(trials), sum(not trial.reliable for trial in trials), covered, *scores, evals]


def plot(pooled: dict[float, list[Trial]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.4 * len(pooled) + 0.4, 2.6), layout="constrained")
    panels, grid = figure.subplots(1, len(pooled), sharey=True, squeeze=False)[0], np.linspace(-FAR, FAR, 201)
    for axes, (tol, trials) in zip(panels, pooled.items(), strict=True):
        z = np.clip([trial.z for trial in counted(trials)], -FAR, FAR)
        axes.hist(z, np.linspace(-FAR, FAR, 21), density=True, color="#0072b2", label="runs")
        axes.plot(grid, stats.norm.pdf(grid), color="k", linewidth=1, label="normal")
        axes.set(title=f"tol = {tol:g}", xlabel="error / stated error", yticks=[])
    panels[0].legend(frameon=False, fontsize="small", loc="upper left", handlelength=1)
    figure.savefig(path, dpi=130)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--tol", type=float, nargs="+", default=[0.01, 0.001, 0.0005])
    parser.add_argument("--seeds", type=int, default=30, help="for each model of the gallery")
    parser.add_argument("--bundled-seeds", type=int, default=60)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=RESULTS / "tolerances.md")
    parser.add_argument("--image", type=Path, default=IMAGES / "calibration.png")
    args = parser.parse_args()

    counts = {name: args.bundled_seeds if CASES[name].kind == "bundled" else args.seeds for name in args.models}
    tasks = [(name, range(-(-n // 10) if name in LONG else n), tuple(args.tol)) for name, n in counts.items()]
    pooled, by_kind, rows = defaultdict(list), defaultdict(list), []
    for (name, _, _), found in in_processes(run_model, tasks, args.workers):
        for tol, trials in found.items():
            pooled[tol] += trials
            by_kind[CASES[name].kind, tol] += trials
            rows.append([name, *row(tol, trials), f"{np.median([trial.seconds for trial in trials]):.1f}"])
            print(*rows[-1], sep="  ", file=sys.stderr, flush=True)
    groups = [("all", *each) for each in pooled.items()] + [(*key, trials) for key, trials in by_kind.items()]
    overall = table(["Models", *HEADER], [[kind, *row(tol, trials)] for kind, tol, trials in groups])
    publish([overall, table(["Model", *HEADER, "Median seconds"], sorted(rows, key=lambda row: row[0]))], args.output)
    plot(pooled, args.image)
    coverages = [np.mean([trial.covered for trial in counted(trials)]) for trials in pooled.values()]
    return int(not all(COVERAGE[0] <= coverage <= COVERAGE[1] for coverage in coverages))


if __name__ == "__main__":
    sys.exit(main())
