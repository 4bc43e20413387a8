"""What the studies share: the command line, resumable runs, and the paper's methods on one sample."""

import argparse
import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from tqdm import tqdm

from evidencecv.cubature.estimators import Fitter
from evidencecv.cubature.least_squares import LeastSquares
from evidencecv.cubature.selection import Selection

SUBSAMPLES = {2000: 700, 5000: 1000, 10_000: 2000}  # the paper's N for each n


def parse_arguments(description: str, runs: int, quick_runs: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help=f"{runs} runs of each cell instead of {quick_runs}")
    parser.add_argument("--runs", type=int, help="another number of runs")
    parser.add_argument("--out", type=Path, default=Path("examples/output"), help="folder for runs, tables and plots")
    arguments = parser.parse_args()
    if arguments.runs is None:
        arguments.runs = runs if arguments.full else quick_runs
    if arguments.runs < 2:
        parser.error("--runs must be at least 2")
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def run_jobs(jobs: Iterable[tuple], work: Callable[..., dict[str, float]], log: Path) -> dict[tuple, np.ndarray]:
    """Call `work(*job)` for each job that `log` does not hold yet. A job is a cell's labels, then a run number.

    Returns the results of all runs under (*labels, name), for each name in what `work` returns.
    """
    jobs, done = list(jobs), {}
    saved = log.read_bytes() if log.exists() else b""
    saved = saved[: saved.rfind(b"\n") + 1]  # a stop may have cut the last line short
    for line in saved.splitlines():
        job, result = json.loads(line)
        done[tuple(job)] = result
    waiting = [job for job in jobs if job not in done]
    with log.open("a") as file:
        file.truncate(len(saved))
        for job in tqdm(waiting, desc=log.stem, total=len(jobs), initial=len(jobs) - len(waiting)):
            done[job] = work(*job)
            print(json.dumps([job, done[job]]), file=file, flush=True)
    cells = defaultdict(list)
    for job in jobs:
        for name, number in done[job].items():
            cells[(*job[:-1], name)].append(number)
    return {cell: np.array(numbers) for cell, numbers in cells.items()}


def ols_estimates(controls, points: np.ndarray, integrands: list[np.ndarray]) -> list[dict[str, float]]:
    """The in-sample OLS estimate of each integrand, from one factorisation."""
    fitter = Fitter(controls, points, "ols", Selection())
    return [{"OLS": float(np.mean(values - fitter.fit(values).correction(points)))} for values in integrands]


def lasso_estimates(controls, points: np.ndarray, integrands: list[np.ndarray]) -> list[dict[str, float]]:
    """The three in-sample LASSO-based estimates of each integrand, without the cost of a standard error."""
    on_all = Fitter(controls, points, "lasso", Selection())
    on_subsample = Fitter(controls, points, "lslassox", Selection(subsample=SUBSAMPLES[len(points)]))
    results = []
    for values in integrands:
        lasso = on_all.fit(values)
        refitted = LeastSquares(controls, points, lasso.active).coefficients(values)
        corrections = {
            "LASSO": lasso.correction(points),
            "LSLASSO": controls.combine(points, lasso.active, refitted),
            "LSLASSOX": on_subsample.fit(values).correction(points),
        }
        results.append({name: float(np.mean(values - correction)) for name, correction in corrections.items()})
    return results


ESTIMATORS = {"ols": ols_estimates, "lasso": lasso_estimates}
