"""An exact LASSO solver with warm starts and a working set.

It minimises |values - columns @ coefficients|^2 / (2 rows) + penalty |coefficients|_1. Smooth integrands leave
residuals of 1e-8 and less, which coordinate descent is slow to resolve; solving on the active set has no such limit.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from evidencecv.cubature.design import Design

_RIDGE = 1e-12  # keeps the Gram matrix positive definite when columns repeat or outnumber the rows
_MIN_BATCH = 32  # controls that may join the working set in one round, or as many as are active if that is more
_MAX_ROUNDS = 200  # of growing the working set and solving on it, at one penalty


class LassoPath:
    """The LASSO's solutions at any sequence of penalties, each starting from the last.

    `values` must be centred and of order 1. The *working set* holds the controls that have been candidates so far: only
    their Gram matrix is formed.
    """

    def __init__(self, design: Design, values: np.ndarray) -> None:
        self.design, self.values = design, values
        self._at_zero = design.correlate(values)
        self._gradient = self._at_zero
        self._working = np.empty(0, dtype=np.intp)
        self._blocks: list[np.ndarray] = []  # the working columns, in the batches in which they came
        self._gram = np.empty((0, 0))
        self._solution = np.empty(0)
        self._penalty = np.inf

    @property
    def largest_penalty(self) -> float:
        """Smallest penalty at which nothing is selected (Leluc et al. 2021, Algorithm 2)."""
        return float(np.abs(self._at_zero).max(initial=0.0))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self._solution))

    def penalty_admitting(self, count: int) -> float:
        """Return a guess, from the current gradient, at the penalty that makes more than `count` controls active."""
        if count >= len(self._gradient):
            return 0.0
        return float(-np.partition(-np.abs(self._gradient), count)[count])

    def prediction_error(self) -> float:
        """Return the generalised cross-validation estimate of the mean squared error at new points."""
        return float(np.mean(self._residuals() ** 2)) / max(1 - self.count / self.design.rows, 1e-3) ** 2

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the active controls in ascending order, and their coefficients on the controls' own scale."""
        kept = np.flatnonzero(self._solution)
        kept = kept[np.argsort(self._working[kept])]
        return self._working[kept], self._solution[kept] * self.design.gains[self._working[kept]]

    def solve(self, penalty: float, most: float = np.inf, rounds: int = _MAX_ROUNDS) -> None:
        """Move to the solution at `penalty`. Gives up once over `most` are active, or after `rounds` passes."""
        entering = self._violators(penalty)
        if penalty == self._penalty and not len(entering):
            return
        self._penalty = penalty
        for _ in range(rounds):
            self._admit(entering)
            self._solution = _descend(self._gram, self._at_zero[self._working], self._solution, penalty)
            if len(self._working) == len(self._at_zero):
                self._gradient = self._at_zero.copy()
                self._gradient[self._working] -= self._gram @ self._solution
                return
            self._gradient = self.design.correlate(self._residuals())
            entering = self._violators(penalty)
            if not len(entering) or self.count > most:
                return

    def _violators(self, penalty: float) -> np.ndarray:
        """Return the strongest few of the controls outside the working set whose gradient exceeds the penalty."""
        strength = np.abs(self._gradient)
        strength[self._working] = 0.0
        return _strongest(strength, penalty, max(_MIN_BATCH, self.count))

    def _admit(self, entering: np.ndarray) -> None:
        if not len(entering):
            return
        block, old = self.design.take(entering), len(self._working)
        self._blocks.append(block)
        cross = np.vstack([earlier @ block.T for earlier in self._blocks]) / self.design.rows
        self._gram = np.block([[self._gram, cross[:old]], [cross[:old].T, cross[old:] + _RIDGE * np.eye(len(block))]])
        self._working = np.concatenate([self._working, entering])
        self._solution = np.concatenate([self._solution, np.zeros(len(block))])

    def _residuals(self) -> np.ndarray:
        residuals, start = self.values.copy(), 0
        for block in self._blocks:
            residuals -= self._solution[start : start + len(block)] @ block
            start += len(block)
        return residuals - residuals.mean()


def _strongest(strength: np.ndarray, penalty: float, most: int) -> np.ndarray:
    above = np.flatnonzero(strength > penalty * (1 + 1e-7) + 1e-14)
    return above[np.argsort(-strength[above])[:most]]


def _descend(gram: np.ndarray, target: np.ndarray, solution: np.ndarray, penalty: float) -> np.ndarray:
    """Return the LASSO's solution for a Gram matrix, found by moving from one pattern of signs to a better one.

    Many columns enter and leave at a time while that lowers the objective. Otherwise the batch shrinks, down to the
    classical step with one column, which always lowers it.
    """
    solution = _walk(gram, target, solution, np.sign(solution), penalty, bold=True)
    batch = len(target)
    for _ in range(100 + 10 * len(target)):
        gradient = target - gram @ solution
        entering = _strongest(np.abs(gradient) * (solution == 0), penalty, batch)
        if not len(entering):
            break
        signs = np.sign(solution)
        signs[entering] = np.sign(gradient[entering])
        trial = _walk(gram, target, solution, signs, penalty, bold=batch > 1)
        step = trial - solution
        # The change is computed directly: the objectives themselves agree to more digits than a float holds.
        if step @ (gram @ step / 2 - gradient) + penalty * (np.abs(trial) - np.abs(solution)).sum() < 0:
            solution, batch = trial, 2 * len(entering)
        elif batch == 1:
            break
        else:
            batch = max(1, len(entering) // 4)
    return solution


def _walk(
    gram: np.ndarray, target: np.ndarray, start: np.ndarray, signs: np.ndarray, penalty: float, bold: bool
) -> np.ndarray:
    """Return the minimum among vectors with these signs, after dropping the columns whose sign it would flip.

    A bold walk drops them all at once. A careful one drops the first that reaches zero on the way from `start`.
    """
    support = np.flatnonzero(signs)
    position, result = start[support], np.zeros(len(target))
    matrix = gram[support][:, support]
    while len(support):
        right = target[support] - penalty * signs[support]
        _, optimum, failed = dposv(matrix.T, right, lower=True)
        if failed:
            optimum = np.linalg.lstsq(matrix, right)[0]
        keep = optimum * signs[support] > 0
        if keep.all():
            result[support] = optimum
            break
        if not bold:
            reach = np.abs(position) / np.maximum(np.abs(position - optimum), 1e-300)
            first = np.argmin(np.where(keep, np.inf, reach))
            position = position + reach[first] * (optimum - position)
            keep = np.arange(len(support)) != first
        support, position, matrix = support[keep], position[keep], matrix[keep][:, keep]
    return result
