"""Is any seed unlucky? A thousand runs of each bundled model at a tight tolerance."""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

from .markdown import RESULTS, publish, table
from .trials import Trial, in_processes, run_trial
from .zoo.bundled import DIPPER, SONAR

MODELS = {"dipper": DIPPER, "sonar": SONAR}
BLOCK = 100  # seeds in one process
MOST_OVER_MEDIAN, COVERAGE = 5.0, (0.93, 0.97)
HEADER = ["Model", "Runs", "Unreliable", "Coverage", "Actual error", "Stated error", "Median evaluations", "Most"]


def run_block(task: tuple[str, range], tol: float) -> list[Trial]:
    return [run_trial(MODELS[task[0]], seed, tol=tol) for seed in task[1]]


def row(name: str, trials: list[Trial]) -> tuple[list[object], bool]:
    """A row of the table, and whether it meets the aims."""
    unreliable, coverage = sum(not trial.reliable for trial in trials), np.mean([trial.covered for trial in trials])
    median, worst = np.median([trial.num_evals for trial in trials]), max(trials, key=lambda trial: trial.num_evals)
    errors = np.sqrt(np.mean([[trial.error**2, trial.std_error**2] for trial in trials], axis=0))
    most = f"{worst.num_evals / median:.1f} times as many (seed {worst.seed})"
    cells = [
        name,
        f"{len(trials):,}",
        unreliable,
        f"{coverage:.1%}",
        *(f"{e:.4f}" for e in errors),
        f"{median:,.0f}",
        most,
    ]
    steady = worst.num_evals <= MOST_OVER_MEDIAN * median
    return cells, not unreliable and steady and COVERAGE[0] <= coverage <= COVERAGE[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--tol", type=float, default=0.002)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=RESULTS / "seeds.md")
    args = parser.parse_args()

    seeds = range(args.first_seed, args.first_seed + args.seeds)
    tasks = [(name, seeds[start : start + BLOCK]) for start in range(0, len(seeds), BLOCK) for name in args.models]
    trials: dict[str, list[Trial]] = {name: [] for name in args.models}
    for (name, _), block in in_processes(partial(run_block, tol=args.tol), tasks, args.workers):
        trials[name] += block
        print(*row(name, trials[name])[0], sep="  ", file=sys.stderr, flush=True)
    rows, met = zip(*(row(name, own) for name, own in trials.items()), strict=True)
    publish([table(HEADER, rows)], args.output)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
