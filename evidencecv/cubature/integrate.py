"""`integrate`: the integrator of Leluc, Portier and Segers (2021), with a standard error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from evidencecv.cubature.bases import Basis, Legendre
from evidencecv.cubature.checks import check_choice, check_count, check_memory
from evidencecv.cubature.controls import Controls, FunctionControls, Term, row_blocks
from evidencecv.cubature.cross_fitting import FoldedSample, estimate_both
from evidencecv.cubature.domain import Domain, make_domain
from evidencecv.cubature.estimators import METHODS, check_fit
from evidencecv.cubature.points import POINT_KINDS, PointStream
from evidencecv.cubature.selection import Selection
from evidencecv.settings import tolerates_underflow

Function = Callable[[np.ndarray], Any]

_FOLDS = 8  # for cross-fitting; each is an independent stream of points
_IMPLAUSIBLE = 10.0  # standard errors from zero at which the sample mean of a user's control is refused


@dataclass(frozen=True, eq=False)
class Integral:
    """The result of `integrate`. With several integrands, each field but `points` has an entry for each.

    `weights` has the shape of `f(points)`, and `value` is the sum of their product over the draws. `active` numbers
    the controls that the fit on all draws used, and `terms` gives their (coordinate, degree) pairs.
    """

    value: Any
    std_error: Any
    num_active: Any
    num_controls: int
    method: str
    points: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    active: np.ndarray | list[np.ndarray] = field(repr=False)
    terms: list[Term] | list[list[Term]] = field(repr=False)
    degrees_of_freedom: int = field(repr=False)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of a Student's t confidence interval for the integral."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
        half_width = float(stdtrit(self.degrees_of_freedom, (1 + level) / 2)) * self.std_error
        return self.value - half_width, self.value + half_width


@tolerates_underflow
def integrate(
    f: Function,
    dim: int,
    num_samples: int = 2000,
    method: str = "lslasso",
    controls: Basis | Function | None = None,
    points: str = "iid",
    seed: int | np.random.SeedSequence = 0,
    *,
    bounds: Any = None,
    distributions: Any = None,
    penalty: float | str = "dichotomic",
    c1: float = 3.0,
    c2: float = 12.0,
    cv_folds: int = 5,
    subsample: int | None = None,
    cross_fit: bool = False,
) -> Integral:
    """Integrate `f` over [0, 1]^dim by Monte Carlo with control variates.

    Args:
        f: Maps an (n, dim) array to (n,), or to (n, outputs) for several integrands. It is called once.
        dim: The number of coordinates.
        num_samples: The number of points, n; at least 16.
        method: "mc" (the plain average), "ols" (least squares on every control), "lasso", "lslasso" (least squares
            on the controls that the LASSO selects) or "lslassox" (the same, selecting on a subsample).
        controls: A `Legendre` or `Fourier` basis, or a function from the points that `f` gets to an (n, controls)
            array whose columns have mean zero. By default, a Legendre basis that suits `dim` and `num_samples`.
        points: "iid", or "halton" or "sobol" for eight independent scrambles of that sequence.
        seed: The same seed gives the same result.
        bounds: A (low, high) pair, or one for each coordinate, to integrate over that box.
        distributions: A SciPy distribution, or one for each coordinate, for the expectation of `f` under them.
        penalty: The LASSO's penalty: a positive number, "dichotomic" (the paper's Algorithm 2) or "cv" (Algorithm 1).
        c1: The dichotomic search ends with at least c1 sqrt(n) active controls.
        c2: The dichotomic search ends with at most c2 sqrt(n) active controls.
        cv_folds: The number of folds for `penalty="cv"`.
        subsample: The number of draws on which "lslassox" selects; 15 sqrt(n) by default.
        cross_fit: Correct each draw by controls fitted on other draws, which makes the estimate unbiased.
    """
    if not callable(f):
        raise ValueError(f"f must be a function of an (n, dim) array, not {f!r}.")
    dim, num_samples = check_count("dim", dim), check_count("num_samples", num_samples, least=2 * _FOLDS)
    check_choice("method", method, METHODS)
    check_choice("points", points, POINT_KINDS)
    selection = Selection(penalty, c1, c2, subsample, cv_folds)
    if subsample is not None and (method != "lslassox" or subsample > num_samples):
        raise ValueError(f"subsample={subsample} needs method='lslassox' and num_samples of at least {subsample}.")
    check_memory(num_samples * (4 * dim + 8), f"{num_samples:,} points in {dim:,} dimensions", "Lower num_samples.")
    domain = make_domain(dim, bounds, distributions)
    basis = _bind(default_basis(dim, num_samples, method) if controls is None else controls, dim, domain)
    check_fit(basis, num_samples, method, selection)

    folds = np.array_split(np.arange(num_samples), _FOLDS)
    cube = _draw(points, dim, folds, seed)
    if isinstance(basis, FunctionControls) and method != "mc":
        _check_zero_means(basis, cube)
    values = _evaluate("f", f, domain.place(cube))
    sample = FoldedSample(cube, np.atleast_2d(values.T), folds, independent=points == "iid")
    in_sample, cross_fitted, fits = estimate_both(basis, sample, method, selection)
    estimate = cross_fitted if cross_fit else in_sample

    def per_output(entries: Any) -> Any:
        if values.ndim == 2:
            return entries
        return entries[0].item() if isinstance(entries[0], np.generic) else entries[0]

    return Integral(
        value=per_output(estimate.value * domain.volume),
        std_error=per_output(estimate.std_error * domain.volume),
        num_active=per_output(np.array([len(fit.active) for fit in fits])),
        num_controls=0 if method == "mc" else basis.size,
        method=method,
        points=domain.place(cube),
        weights=per_output(estimate.weights * domain.volume).T,
        active=per_output([fit.active for fit in fits]),
        terms=per_output([basis.terms(fit.active) for fit in fits]),
        degrees_of_freedom=(num_samples if sample.independent else _FOLDS) - 1,
    )


def default_basis(dim: int, draws: int, method: str) -> Legendre:
    """Return the Legendre basis of the highest total degree, up to 10, that so many `draws` can support.

    If even a total degree of 2 gives too many controls, the basis has no interactions.
    """
    budget = min(draws // 4, 500) if method == "ols" else min(draws, 2000)
    for degree in range(min(10, int(draws**0.5)), 1, -1):
        if Legendre(degree, total_degree=degree).size(dim) <= budget:
            return Legendre(degree, total_degree=degree)
    return Legendre(min(max(budget // dim, 1), 6), interactions=1)


def _bind(controls: Basis | Function, dim: int, domain: Domain) -> Controls:
    if isinstance(controls, Basis):
        return controls.bind(dim)
    if not callable(controls) or isinstance(controls, type):
        raise ValueError(
            f"controls must be a basis such as Legendre(degree=4), or a function of the points, not {controls!r}."
        )

    def on_cube(cube: np.ndarray) -> np.ndarray:
        return _evaluate("controls", controls, domain.place(cube)).reshape(len(cube), -1)

    return FunctionControls(on_cube, on_cube(PointStream("iid", dim).take(dim + 2)).shape[1])


def _draw(kind: str, dim: int, folds: list[np.ndarray], seed: int | np.random.SeedSequence) -> np.ndarray:
    """Return the points, with one stream for each fold, so that the folds are independent for any kind of points."""
    if not isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(check_count("seed", seed, least=0))
    seeds = seed.generate_state(len(folds), np.uint64).tolist()
    return np.vstack([PointStream(kind, dim, own).take(len(fold)) for own, fold in zip(seeds, folds, strict=True)])


def _evaluate(name: str, function: Function, points: np.ndarray) -> np.ndarray:
    """Return `function(points)` as floats. Raise `ValueError` unless they are real and finite, with a row per point."""
    values = np.asarray(function(points))
    if values.dtype.kind not in "biuf":
        remedy = "Return the real and imaginary parts as two columns." if values.dtype.kind == "c" else "Return floats."
        raise ValueError(f"{name} must return real numbers, not {values.dtype}. {remedy}")
    if values.ndim not in (1, 2) or len(values) != len(points) or not values.size:
        raise ValueError(
            f"{name} must map points of shape {points.shape} to shape ({len(points)},) or ({len(points)}, k), not "
            f"{values.shape}. Each row is a point: write x[:, 0] for the first coordinate."
        )
    bad = ~np.isfinite(values.reshape(len(points), -1)).all(axis=1)
    if bad.any():
        raise ValueError(
            f"{name} is NaN or infinite at {bad.sum()} of {len(points)} points, such as {points[bad.argmax()]}. "
            "Make it finite on the whole domain, or narrow the domain."
        )
    return values.astype(float)


def _check_zero_means(controls: FunctionControls, cube: np.ndarray) -> None:
    """Raise `ValueError` if a control's mean is clearly not zero: it would shift the estimate and not its error."""
    blocks = row_blocks(len(cube), controls.size)
    units = np.abs(controls.columns(cube[blocks[0]])).max(axis=0)
    units[units == 0] = 1.0
    total, squares = np.zeros(controls.size), np.zeros(controls.size)
    for rows in blocks:
        block = controls.columns(cube[rows]) / units
        total += block.sum(axis=0)
        squares += (block**2).sum(axis=0)
    means = total / len(cube)
    variances = squares / len(cube) - means**2
    # A constant column is harmless: the regression drops it.
    suspect = (variances > 1e-14 * means**2) & (len(cube) * means**2 > _IMPLAUSIBLE**2 * variances)
    if suspect.any():
        column = int(suspect.argmax())
        raise ValueError(
            f"Column {column} of controls averages {(means * units)[column]:.3g} over the points, more than "
            f"{_IMPLAUSIBLE:.0f} standard errors from zero. Subtract its exact mean, or leave it out."
        )
