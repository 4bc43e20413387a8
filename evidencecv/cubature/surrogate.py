"""Build a control for importance weights from a *surrogate*: a non-negative fit to them whose integral is known.

Plain polynomials gain little on Sobol points, which already integrate low orders. The error that remains lies at the
faces of the cube and in high-order interactions. So the Legendre polynomials are taken in a coordinate that stretches
the faces, and multiplied by the square root of an *envelope*, the exponential of an additive fit to the log-weights.
LSLASSO fits them to the square root of the weights. Squaring that fit gives many interactions, and its integral follows
from orthonormality.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from evidencecv.cubature.bases import legendre_table
from evidencecv.cubature.controls import Factorisation, Indices, TensorControls, Term, row_blocks
from evidencecv.cubature.estimators import ControlFit, fit_controls

_STRETCH = 3.0  # the stretched coordinate is tanh(z / _STRETCH) of the base normal z, rescaled to [0, 1]


def _reach(count: int) -> float:
    """Return the base normal beyond which `count` draws cannot constrain the surrogate, so it is held constant."""
    return float(-ndtri(0.5 / max(count, 8)))


def _stretched(cube: np.ndarray, reach: float) -> np.ndarray:
    """Return the stretched coordinate of each entry of `cube`. It runs from 0 to 1 as z runs from -reach to reach."""
    tanh = 1 - 2 / (1 + np.exp(np.clip(ndtri(cube), -reach, reach) * (2 / _STRETCH)))  # quicker than np.tanh
    return 0.5 + tanh * (0.5 / np.tanh(reach / _STRETCH))


@lru_cache(maxsize=64)
def _quadrature(reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for the distribution of the stretched coordinate, which has an atom at each end."""
    normals, weights = np.polynomial.legendre.leggauss(160)
    normals, beyond = reach * normals, ndtr(-reach)
    weights = reach * weights * np.exp(-0.5 * normals**2) / np.sqrt(2 * np.pi)
    return np.r_[0.0, _stretched(ndtr(normals), reach), 1.0], np.r_[beyond, weights, beyond]


def _orthonormalising(table: np.ndarray, measures: np.ndarray) -> np.ndarray:
    """Return, for each row of `measures`, the triangular matrix that makes the rows of `table` orthonormal under it.

    `table` is (functions, nodes), `measures` is (count, nodes), and the result is (count, functions, functions).
    """
    upper = np.linalg.qr(np.sqrt(measures)[:, :, None] * table.T, mode="r")
    return np.linalg.inv(upper * np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, :, None]).transpose(0, 2, 1)


class RootBasis:
    """An orthonormal basis on the cube: the envelope's square root, alone and times each tensor product.

    It has the interface of `Controls`, but its functions do not integrate to zero: `integrals` holds their integrals.
    For each coordinate, `exponents` holds the Legendre coefficients of the log-envelope, and `rotations` makes the
    polynomials orthonormal under the envelope.
    """

    def __init__(self, products: TensorControls, cube: np.ndarray, weights: np.ndarray) -> None:
        self.codes = np.vstack([np.zeros_like(products.codes[:1]), products.codes])
        self.products, self.degree, self.reach = products, products.stride - 1, _reach(len(cube))
        nodes, masses = _quadrature(self.reach)
        self.exponents = _fit_envelope(_stretched(cube, self.reach), weights, nodes, masses)
        envelope = np.exp(self.exponents @ legendre_table(nodes, self.exponents.shape[1] - 1))
        self.exponents[:, 0] -= np.log(envelope @ masses)
        envelope /= (envelope @ masses)[:, None]
        table = legendre_table(nodes, self.degree)
        self.rotations = _orthonormalising(table, envelope * masses)
        halves = np.einsum("dkl,dl->dk", self.rotations, (np.sqrt(envelope) * masses) @ table.T)
        self.integrals = halves[:, 0].prod() * (halves / halves[:, :1]).ravel()[self.codes].prod(axis=1)

    @property
    def size(self) -> int:
        return len(self.codes)

    @cached_property
    def split(self) -> Factorisation:
        return self.products.split_of(self.codes)

    def halves(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root, products = self._factors(points, np.vstack([self.split.left, self.split.right]))
        left, right = np.split(products, [len(self.split.left)])
        return root * left, right

    def terms(self, which: Indices) -> list[Term]:
        return [self.products.terms([index - 1])[0] if index else () for index in which]

    def columns(self, points: np.ndarray, which: Indices | None = None) -> np.ndarray:
        codes = self.codes if which is None else self.codes[np.asarray(which, dtype=np.intp)]
        result = np.empty((len(codes), len(points)))
        for rows in row_blocks(len(points), len(codes)):
            root, result[:, rows] = self._factors(points[rows], codes)
            result[:, rows] *= root
        return result.T

    def combine(self, points: np.ndarray, which: Indices, coefficients: np.ndarray) -> np.ndarray:
        codes, total = self.codes[np.asarray(which, dtype=np.intp)], np.empty(len(points))
        for rows in row_blocks(len(points), len(codes)):
            root, products = self._factors(points[rows], codes)
            total[rows] = root * (coefficients @ products)
        return total

    def _factors(self, cube: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the envelope's square root at the points, (n,), and the products in `codes`, (len(codes), n)."""
        top = self.exponents.shape[1]
        table = legendre_table(_stretched(cube.T, self.reach), max(self.degree, top - 1))
        root = np.exp(0.5 * self.exponents.T.ravel() @ table[:top].reshape(-1, len(cube)))
        lines = (self.rotations @ table[: self.degree + 1].transpose(1, 0, 2)).reshape(-1, len(cube))
        products = lines[codes[:, 0]]
        for slot in codes.T[1:]:
            products *= lines[slot]
        return root, products


def _fit_envelope(stretched: np.ndarray, weights: np.ndarray, nodes: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return the (dim, degree + 1) Legendre coefficients of an additive fit to the log-weights.

    The weights must have a mean near one. Each draw counts by the square root of its weight, up to a cap, so that the
    fit follows the draws that carry the integral.
    """
    count, dim = stretched.shape
    degree = int(np.clip(count // (12 * dim), 1, 6 if dim <= 16 else 4 if dim <= 64 else 2))
    rotation = _orthonormalising(legendre_table(nodes, degree), masses[None])[0]
    columns = np.tensordot(rotation[1:], legendre_table(stretched.T, degree), 1).reshape(-1, count)
    columns = np.vstack([np.ones(count), columns])
    weighted = columns * np.sqrt(np.minimum(weights, 4.0))
    solution = np.linalg.solve(
        weighted @ columns.T + np.eye(len(columns)), weighted @ np.log(np.maximum(weights, 1e-12))
    )
    return solution[1:].reshape(degree, dim).T @ rotation[1:]


@dataclass(frozen=True, eq=False)
class SquaredFit:
    """The surrogate less its integral, as a control. The surrogate is (intercept + root.correction)^2."""

    root: ControlFit
    intercept: float
    integral: float

    @property
    def active(self) -> np.ndarray:
        return self.root.active

    @property
    def coefficients(self) -> np.ndarray:
        return self.root.coefficients

    @property
    def controls(self) -> RootBasis:
        assert isinstance(self.root.controls, RootBasis)
        return self.root.controls

    def correction(self, points: np.ndarray) -> np.ndarray:
        return (self.intercept + self.root.correction(points)) ** 2 - self.integral


def fit_surrogate(products: TensorControls, cube: np.ndarray, weights: np.ndarray, method: str) -> SquaredFit:
    """Return the surrogate for (n,) non-negative `weights`, with a mean near one, at (n, dim) points of the cube.

    With intercept a, coefficients c and an orthonormal basis whose integrals are m, its integral is a^2 + 2 a c.m +
    c.c.
    """
    basis, roots = RootBasis(products, cube, weights), np.sqrt(weights)
    fit = fit_controls(basis, cube, roots, method, c1=1.5, c2=4.0)
    intercept = float((roots - fit.correction(cube)).mean())
    cross = 2 * intercept * fit.coefficients @ basis.integrals[fit.active]
    return SquaredFit(fit, intercept, intercept**2 + cross + fit.coefficients @ fit.coefficients)
