"""The five estimators of Leluc et al. (2021), as ways of fitting controls to an integrand's values."""

from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.checks import check_choice, check_memory
from evidencecv.cubature.controls import Controls
from evidencecv.cubature.design import Design, design_numbers, make_design
from evidencecv.cubature.lasso import LassoPath
from evidencecv.cubature.least_squares import LeastSquares
from evidencecv.cubature.selection import Selection, cross_validate, descend_to, dichotomic_search

METHODS = ("mc", "ols", "lasso", "lslasso", "lslassox")


@dataclass(frozen=True, eq=False)
class ControlFit:
    """A fitted combination of controls. The mean of `values - correction(points)` estimates the integral.

    `active` numbers the controls in use, one for each coefficient. `penalty` is the LASSO's, or zero if it did not run.
    """

    controls: Controls
    active: np.ndarray
    coefficients: np.ndarray
    penalty: float = 0.0

    def correction(self, points: np.ndarray) -> np.ndarray:
        """Return the fitted combination at (n, dim) points. It leaves out the intercept, so its integral is zero."""
        if not len(self.active):
            return np.zeros(len(points))
        return self.controls.combine(points, self.active, self.coefficients)


def fit_controls(
    controls: Controls,
    points: np.ndarray,
    values: np.ndarray,
    method: str = "lslasso",
    *,
    c1: float = 3.0,
    c2: float = 12.0,
    penalty: float | str | None = None,
    subsample: int | None = None,
) -> ControlFit:
    """Return the fit of `controls` to (n,) `values` at (n, dim) `points`. The options are those of `integrate`."""
    values = np.asarray(values, dtype=float)
    if values.shape != (len(points),) or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"values must be {len(points)} finite numbers, one for each point, and not empty.")
    selection = Selection("dichotomic" if penalty is None else penalty, c1, c2, subsample)
    check_fit(controls, len(points), method, selection)
    return Fitter(controls, points, method, selection).fit(values)


def check_fit(controls: Controls, draws: int, method: str, selection: Selection) -> None:
    """Raise `ValueError` for an unknown method, or for a fit whose matrices cannot be held in memory."""
    check_choice("method", method, METHODS)
    if method == "mc" or not controls.size:
        return
    rows = selection.rows(method, draws)
    selects = selection.applies(method, draws, controls.size)
    kept = min(controls.size, selection.count_range(draws, rows)[1]) if selects else controls.size
    numbers = 2 * draws * kept + 2 * min(draws, kept) ** 2
    if selects:
        numbers += design_numbers(controls, rows) * (1 + selection.cv_folds * (selection.penalty == "cv"))
    check_memory(
        numbers,
        f"method={method!r} with {draws:,} draws and {controls.size:,} controls",
        "Lower num_samples, or the degree, interactions or total_degree of controls"
        + ("." if method == "lslassox" else ", or use method='lslassox'."),
    )


def magnitude(values: np.ndarray) -> float:
    """Return a power of two near the largest absolute value. Dividing by it is exact, and keeps squares in range."""
    return float(np.ldexp(1.0, int(np.frexp(np.abs(values).max())[1]) - 1))


class Fitter:
    """Fits integrands on one set of points, sharing the work that does not depend on the integrand."""

    def __init__(self, controls: Controls, points: np.ndarray, method: str, selection: Selection) -> None:
        self.controls, self.points, self.method, self.selection = controls, points, method, selection
        self.rows = selection.rows(method, len(points))
        self._design: Design | None = None
        self._solver: LeastSquares | None = None

    def fit(self, values: np.ndarray) -> ControlFit:
        unit = magnitude(values)
        values = values / unit
        active, penalty = np.arange(0 if self.method == "mc" else self.controls.size), 0.0
        if self.selection.applies(self.method, len(values), len(active)):
            active, coefficients, penalty = self._lasso(values[: self.rows], unit)
            if self.method == "lasso":
                return ControlFit(self.controls, active, coefficients * unit, penalty)
        return ControlFit(self.controls, active, self._regression(active).coefficients(values) * unit, penalty)

    def sensitivity(self, fit: ControlFit, points: np.ndarray | None = None) -> np.ndarray:
        """Return the (n,) vector whose product with the integrand's values is the mean of `fit.correction(points)`.

        The quadrature weights are 1 / n less this vector, which sums to zero. `points` defaults to the fitter's own.
        """
        if not len(fit.active):
            return np.zeros(len(self.points))
        solver = self._regression(fit.active)
        means = solver.design.means if points is None else self.controls.columns(points, fit.active).mean(axis=0)
        if self.method == "lasso" and fit.penalty:
            return solver.shrunk_adjoint(means, fit.penalty / np.abs(fit.coefficients) * solver.design.gains)
        return solver.adjoint(means)

    def _regression(self, active: np.ndarray) -> LeastSquares:
        if self._solver is None or not np.array_equal(self._solver.active, active):
            self._solver = None  # free its columns before the next are built
            self._solver = LeastSquares(self.controls, self.points, active)
        return self._solver

    def _lasso(self, values: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the active controls and coefficients for `values`, and the penalty in units of `values * unit`."""
        if values.min() == values.max():
            return np.empty(0, dtype=np.intp), np.empty(0), 0.0
        points, selection = self.points[: self.rows], self.selection
        if self._design is None:
            self._design = make_design(self.controls, points)
        scale = magnitude(values - values.mean())
        values = (values - values.mean()) / scale
        path = LassoPath(self._design, values)
        if selection.penalty == "dichotomic":
            penalty = dichotomic_search(path, *selection.count_range(len(self.points), self.rows))
        else:
            if selection.penalty == "cv":
                penalty = cross_validate(self.controls, points, values, path.largest_penalty, selection.cv_folds)
            else:
                penalty = float(selection.penalty) / unit / scale
            descend_to(path, penalty)
        active, coefficients = path.solution()
        return active, coefficients * scale, penalty * scale * unit
