"""Least squares on a set of controls, and the quadrature weights that it implies."""

import numpy as np
from scipy.linalg import cho_solve, svd
from scipy.linalg.lapack import dpocon, dpotrf

from evidencecv.cubature.controls import Controls
from evidencecv.cubature.design import DenseDesign

# The largest condition number of a Gram matrix that is factored by Cholesky. Up to it, one step of iterative refinement
# recovers the digits that the normal equations lose.
_WORST_CONDITION = 1e10


class LeastSquares:
    """A factorisation of the `active` controls at the points, which serves any number of integrands.

    With more controls than draws, or with dependent ones, the solution is that of least norm on rescaled columns.
    """

    def __init__(self, controls: Controls, points: np.ndarray, active: np.ndarray) -> None:
        self.active, self.rows = active, len(points)
        self.design = DenseDesign(controls, points, active)
        matrix = self.design.matrix
        self._wide = len(active) >= self.rows
        # Centring puts the constant in the null space of the rows' Gram matrix; adding it back changes no solution.
        self._factor = _cholesky(matrix.T @ matrix + 1.0 if self._wide else matrix @ matrix.T)
        self._inverse = _pseudo_inverse(matrix.T) if self._factor is None else np.empty((0, 0))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the active controls in a regression of (n,) `values` with an intercept."""
        centred = values - values.mean()
        solution = self._solve(centred)
        solution += self._solve(centred - solution @ self.design.matrix)
        return solution * self.design.gains

    def adjoint(self, means: np.ndarray) -> np.ndarray:
        """Return the (n,) vector whose product with any `values` is `means @ coefficients(values)`. It sums to zero."""
        target = means * self.design.gains
        vector = self._solve_transposed(target)
        vector += self._solve_transposed(target - self.design.matrix @ vector)
        return vector - vector.mean()

    def shrunk_adjoint(self, means: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """Return `adjoint(means)` for a ridge regression, given each active control's `ridge`.

        At its solution, the LASSO equals a ridge regression with a ridge of penalty / |rescaled coefficient|.
        """
        matrix = self.design.matrix
        return np.linalg.solve(matrix @ matrix.T + np.diag(self.rows * ridge), means * self.design.gains) @ matrix

    def _solve(self, values: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return self._inverse @ values
        matrix = self.design.matrix
        return matrix @ self._divide(values) if self._wide else self._divide(matrix @ values)

    def _solve_transposed(self, target: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return target @ self._inverse
        matrix = self.design.matrix
        return self._divide(target @ matrix) if self._wide else self._divide(target) @ matrix

    def _divide(self, vector: np.ndarray) -> np.ndarray:
        return cho_solve((self._factor, True), vector, check_finite=False)


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    """Return the lower factor, or None if the matrix is too close to singular for the normal equations."""
    if not len(gram):
        return None
    norm = np.linalg.norm(gram, 1)
    factor, failed = dpotrf(gram.T, lower=True, overwrite_a=True)
    return None if failed or dpocon(factor, norm, uplo="L")[0] * _WORST_CONDITION < 1 else factor


def _pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    if not matrix.size:
        return matrix.T
    left, singular, right = svd(matrix, full_matrices=False, check_finite=False)
    kept = singular > 1e-11 * singular[0]
    return (right[kept].T / singular[kept]) @ left[:, kept].T
