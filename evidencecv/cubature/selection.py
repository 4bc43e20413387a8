"""The choice of the LASSO's penalty, and so of the active controls (Leluc et al. 2021, Algorithms 1 and 2)."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from evidencecv.cubature.checks import check_count
from evidencecv.cubature.controls import Controls
from evidencecv.cubature.design import make_design
from evidencecv.cubature.lasso import LassoPath

_HALVINGS = 40  # below 2^-40 of the largest penalty the LASSO selects rounding errors
_MAX_STEPS = 100  # penalties that the dichotomic search may try
_PATIENCE = 4  # penalties in a row without a lower error, after which cross-validation stops


@dataclass(frozen=True)
class Selection:
    """The options that decide which controls the LASSO selects. `integrate` describes each of them."""

    penalty: float | str = "dichotomic"
    c1: float = 3.0
    c2: float = 12.0
    subsample: int | None = None
    cv_folds: int = 5

    def __post_init__(self) -> None:
        named = isinstance(self.penalty, str) and self.penalty in ("dichotomic", "cv")
        if not named and not _is_positive(self.penalty):
            raise ValueError(f"penalty must be 'dichotomic', 'cv' or a positive number, not {self.penalty!r}.")
        if not (_is_positive(self.c1) and _is_positive(self.c2) and self.c1 < self.c2):
            raise ValueError(f"c1 and c2 must be numbers with 0 < c1 < c2, not c1={self.c1!r} and c2={self.c2!r}.")
        if self.subsample is not None:
            check_count("subsample", self.subsample, least=4)
        check_count("cv_folds", self.cv_folds, least=2)

    def rows(self, method: str, draws: int) -> int:
        """Return how many of the draws the LASSO sees."""
        return min(draws, self.subsample or int(15 * math.sqrt(draws))) if method == "lslassox" else draws

    def applies(self, method: str, draws: int, size: int) -> bool:
        """Return whether the LASSO runs on `size` controls. If the search asks for at least that many, all are kept."""
        fewest = self.count_range(draws, self.rows(method, draws))[0] if self.penalty == "dichotomic" else 0
        return method not in ("mc", "ols") and size > fewest

    def count_range(self, draws: int, rows: int) -> tuple[int, int]:
        """Return the fewest and the most active controls that the dichotomic search accepts.

        They are c1 sqrt(draws) and c2 sqrt(draws), lowered where the draws, or the `rows` of them that the LASSO sees,
        could not support so many.
        """
        low, high = int(self.c1 * math.sqrt(draws)), int(self.c2 * math.sqrt(draws))
        room = min(draws // 2, 9 * rows // 10)
        return (low, high) if high <= room else (min(low, room // 2), room)


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def dichotomic_search(path: LassoPath, low: int, high: int) -> float:
    """Leave `path` at a penalty with `low` to `high` active controls, and return that penalty.

    Smooth integrands often have more than `low` useful controls, so while the fit improves quickly the search goes on,
    up to 1.5 times `low`. If the range cannot be reached, it ends at the smallest penalty tried that has too few.
    """
    too_few, too_many = path.largest_penalty, 0.0
    enough, error = min(3 * low // 2, (low + high) // 2), path.prediction_error()
    for _ in range(_MAX_STEPS):
        if too_many:
            penalty = math.sqrt(too_few * too_many)
        else:
            # Halving alone can jump far past the range when many controls are equally weak, and that solve is slow.
            aim = max(enough, min(2 * path.count, high))
            penalty = min(max(path.penalty_admitting(aim), too_few / 2), 0.9 * too_few)
        if penalty <= path.largest_penalty * 2.0**-_HALVINGS or too_few < too_many * (1 + 1e-4):
            break
        path.solve(penalty, rounds=1)
        if path.penalty_admitting(low // 2) >= 0.99 * penalty:  # far below the range, that rough solution will do
            path.solve(penalty, most=high)
        previous, error = error, path.prediction_error()
        improving = not too_many and path.count < enough and error < previous * penalty / too_few
        if low <= path.count <= high and not improving:
            return penalty
        if path.count <= high:
            too_few = penalty
        else:
            too_many = penalty
    path.solve(too_few)
    while path.count > high:
        too_few *= 1.25
        path.solve(too_few)
    return too_few


def descend_to(path: LassoPath, penalty: float) -> None:
    """Solve at `penalty` by way of larger ones, which is far quicker than a cold start."""
    for halving in range(1, _HALVINGS):
        if path.largest_penalty / 2**halving <= penalty:
            break
        path.solve(path.largest_penalty / 2**halving, rounds=1)
    path.solve(penalty)


def cross_validate(controls: Controls, points: np.ndarray, values: np.ndarray, largest: float, folds: int) -> float:
    """Return the penalty of least K-fold prediction error, on a grid that falls from `largest` by factors of sqrt(2).

    The grid ends once the error has stopped falling, or once the active controls outnumber half of the rows.
    """
    held_out = [test for test in np.array_split(np.arange(len(values)), folds) if len(test)]
    paths, centres = [], []
    for test in held_out:
        training = np.delete(values, test)
        centres.append(training.mean())
        paths.append(LassoPath(make_design(controls, np.delete(points, test, axis=0)), training - centres[-1]))
    grid, errors = largest * 2 ** (-np.arange(2 * _HALVINGS) / 2), []
    for step, penalty in enumerate(grid):
        errors.append(0.0)
        for path, centre, test in zip(paths, centres, held_out, strict=True):
            path.solve(penalty)
            active, coefficients = path.solution()
            intercept = centre - path.design.means[active] @ coefficients
            errors[-1] += np.sum((values[test] - intercept - controls.combine(points[test], active, coefficients)) ** 2)
        if step - np.argmin(errors) >= _PATIENCE or 2 * paths[0].count > paths[0].design.rows:
            break
    return float(grid[np.argmin(errors)])
