"""LSLASSOX on the paper's largest problem, against a dense matrix and a cold scikit-learn `Lasso` at each step.

The problem is g4 with d = 8, n = 2,000, N = 700 and m = 36,813. Both sides see the same points, and the time includes
listing the controls. The baseline is timed without the cost of its matrix too, so that no ratio rests on building it.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression
from tqdm import tqdm

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.estimators import fit_controls

DIM, DRAWS, SUBSAMPLE, BASIS = 8, 2000, 700, Legendre(3, total_degree=12)


def sample(seed: int) -> tuple[np.ndarray, np.ndarray]:
    points = np.random.default_rng(seed).random((DRAWS, DIM))
    return points, np.prod(np.log(2) * 2 ** (1 - points[:, :4]), axis=1)


def ours(points: np.ndarray, values: np.ndarray) -> float:
    fit = fit_controls(BASIS.bind(DIM), points, values, "lslassox", subsample=SUBSAMPLE)
    return float(np.mean(values - fit.correction(points)))


def baseline(points: np.ndarray, values: np.ndarray) -> float:
    """Algorithms 2 and 3 as printed, sparing the copies that scikit-learn would make."""
    matrix = BASIS.bind(DIM).columns(points)
    design, target = np.array(matrix[:SUBSAMPLE], order="F"), values[:SUBSAMPLE] - values[:SUBSAMPLE].mean()
    design -= design.mean(axis=0)
    design /= np.sqrt(np.einsum("ij,ij->j", design, design) / SUBSAMPLE)
    too_few, too_many = np.abs(target @ design).max() / SUBSAMPLE, 0.0
    for _ in range(60):
        penalty = np.sqrt(too_few * too_many) if too_many else too_few / 2
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            lasso = Lasso(penalty, fit_intercept=False, copy_X=False).fit(design, target, check_input=False)
        active = np.flatnonzero(lasso.coef_)
        if len(active) < int(3 * np.sqrt(DRAWS)):
            too_few = penalty
        elif len(active) > int(12 * np.sqrt(DRAWS)):
            too_many = penalty
        else:
            break
    return float(LinearRegression().fit(matrix[:, active], values).intercept_)


def timed(function, *arguments) -> tuple[float, object]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def peak_megabytes(function) -> float:
    tracemalloc.start()
    function(*sample(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    measured = np.array([[timed(side, *sample(seed)) for side in (ours, baseline)] for seed in tqdm(range(runs))])
    seconds, errors = measured[..., 0].mean(axis=0), np.sqrt(np.mean((measured[..., 1] - 1) ** 2, axis=0))
    memory = [peak_megabytes(side) for side in (ours, baseline)]
    building = timed(BASIS.bind(DIM).columns, sample(0)[0])[0]
    print(f"{f'{runs} runs':<10} {'seconds':>8} {'peak MB':>8} {'RMS error':>10}")
    for row, label in enumerate(("evidencecv", "baseline")):
        print(f"{label:<10} {seconds[row]:8.3f} {memory[row]:8.0f} {errors[row]:10.2e}")
    without_matrix = (seconds[1] - building) / seconds[0]
    print(f"speed:  {seconds[1] / seconds[0]:.1f} times the baseline's ({without_matrix:.1f} with its matrix for free)")
    print(f"memory: {memory[0] / memory[1]:.3f} of the baseline's")
    print(f"error:  {errors[0] / errors[1]:.2f} of the baseline's")


if __name__ == "__main__":
    main()
