"""Do the error bars hold where many latents are integrated out? Each run has fresh data and its own exact evidence."""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

from .markdown import RESULTS, publish, table
from .trials import Trial, in_processes, run_trial
from .zoo.latents import FAMILIES

COVERAGE, MOST_Z = (0.92, 0.98), 5.0
HEADER = ["Family", "Runs", "Unreliable", "Coverage", "Largest error, in errors", "Median seconds"]


def run_family(name: str, seeds: range, size: int) -> list[Trial]:
    return [run_trial(FAMILIES[name](np.random.default_rng(seed), size), seed) for seed in seeds]


def summary(trials: list[Trial]) -> tuple[float, float]:
    """Of the reliable runs: the coverage, and the largest error."""
    reliable = [trial for trial in trials if trial.reliable]
    return np.mean([trial.covered for trial in reliable]), max((abs(trial.z) for trial in reliable), default=np.nan)


def row(name: str, trials: list[Trial]) -> list[object]:
    (coverage, worst), seconds = summary(trials), np.median([trial.seconds for trial in trials])
    unreliable = sum(not trial.reliable for trial in trials)
    return [name, len(trials), unreliable, f"{coverage:.1%}", f"{worst:.1f}", f"{seconds:.1f}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=120)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=RESULTS / "latent_coverage.md")
    args = parser.parse_args()

    work = partial(run_family, seeds=range(args.first_seed, args.first_seed + args.seeds), size=args.size)
    trials: dict[str, list[Trial]] = {}
    for name, trials[name] in in_processes(work, args.families, args.workers):
        print(*row(name, trials[name]), sep="  ", file=sys.stderr, flush=True)
    everything = [trial for name in args.families for trial in trials[name]]
    publish(
        [table(HEADER, [*(row(name, trials[name]) for name in args.families), row("all", everything)])], args.output
    )
    coverage, worst = summary(everything)
    return int(not (COVERAGE[0] <= coverage <= COVERAGE[1] and worst < MOST_Z))


if __name__ == "__main__":
    sys.exit(main())
