"""The design matrix of the regressions: the controls at the points, centred and scaled to unit variance.

The LASSO needs only a few columns, and every column's product with the residuals. Tensor controls can give both without
forming the matrix.
"""

from typing import Protocol

import numpy as np

from evidencecv.cubature.controls import Controls, Factored


class Design(Protocol):
    """A matrix with a column for each control, of mean 0 and variance 1 over the points. A constant control's is 0."""

    rows: int
    means: np.ndarray
    gains: np.ndarray  # one over each control's standard deviation

    def take(self, which: np.ndarray) -> np.ndarray:
        """Return the columns numbered `which`, transposed: (len(which), rows)."""

    def correlate(self, residuals: np.ndarray) -> np.ndarray:
        """Return every column's mean product with the centred (rows,) `residuals`."""


class DenseDesign:
    """A `Design` that is stored in full. `matrix` is its transpose, (controls, rows)."""

    def __init__(self, controls: Controls, points: np.ndarray, which: np.ndarray | None = None) -> None:
        columns = controls.columns(points, which) if which is None or len(which) else np.empty((len(points), 0))
        # `Factored` controls return a fresh array, which may be overwritten. Others may keep theirs, so it is copied.
        self.matrix = columns.T if isinstance(controls, Factored) else np.array(columns.T, float, order="C")
        self.rows = len(points)
        self.means, self.gains = np.empty(len(self.matrix)), np.empty(len(self.matrix))
        step = max(1, 2**16 // self.rows)
        for start in range(0, len(self.matrix), step):
            block = slice(start, start + step)
            self.means[block], self.gains[block] = _standardise(self.matrix[block])

    def take(self, which: np.ndarray) -> np.ndarray:
        return self.matrix[which]

    def correlate(self, residuals: np.ndarray) -> np.ndarray:
        return self.matrix @ residuals / self.rows


def _standardise(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre and rescale the rows in place, whatever their magnitude, and return their means and gains."""
    peaks = np.maximum(block.max(axis=1), -block.min(axis=1))
    if not np.isfinite(peaks).all():
        raise ValueError("controls gave NaN or infinite values. Every control must be finite at every point.")
    units = 1 / np.where(peaks > 1e-300, peaks, 1.0)
    block *= units[:, None]
    means = block.mean(axis=1)
    block -= means[:, None]
    gains = _gains(np.einsum("ij,ij->i", block, block) / block.shape[1], floor=1e-26)
    block *= gains[:, None]
    return means / units, gains * units


def _gains(variances: np.ndarray, floor: float) -> np.ndarray:
    """Return one over each standard deviation, or zero where a variance up to `floor` marks a constant control."""
    return (variances > floor) / np.sqrt(np.maximum(variances, floor))


class FactoredDesign:
    """A `Design` that is stored as two small tables of factors, so that the matrix is never formed."""

    def __init__(self, controls: Factored, points: np.ndarray) -> None:
        self.split, self.rows = controls.split, len(points)
        self.left, self.right = controls.halves(points)
        self.means = self._average(self.left, self.right)
        self.gains = _gains(self._average(self.left**2, self.right**2) - self.means**2, floor=1e-12)

    def take(self, which: np.ndarray) -> np.ndarray:
        block = self.left[self.split.left_of[which]]
        block *= self.right[self.split.right_of[which]]
        block -= self.means[which, None]
        block *= self.gains[which, None]
        return block

    def correlate(self, residuals: np.ndarray) -> np.ndarray:
        return self._average(self.left * residuals, self.right) * self.gains

    def _average(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left @ right.T)[self.split.left_of, self.split.right_of] / self.rows


def design_numbers(controls: Controls, rows: int) -> int:
    """Return how many numbers `make_design` holds in memory at its peak."""
    if isinstance(controls, Factored):
        split = controls.split
        return 2 * rows * split.width + split.pairs if split.saves_work else rows * controls.size
    return 2 * rows * controls.size


def make_design(controls: Controls, points: np.ndarray) -> Design:
    if isinstance(controls, Factored) and controls.split.saves_work:
        return FactoredDesign(controls, points)
    return DenseDesign(controls, points)
