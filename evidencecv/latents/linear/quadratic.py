"""The integral of exp(remainder - sum of squares / 2) over the latents, given the values of a design's factors.

The design's cross-products are taken once, so the cost of an evaluation does not grow with its rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from evidencecv.latents.elimination import Elimination
from evidencecv.latents.indexing import summing
from evidencecv.latents.limits import MOST_NUMBERS, Obstacle
from evidencecv.latents.linear.forms import Form, distinct
from evidencecv.latents.ordering import Ordering

_FEW_PRODUCTS = 2**20  # nonzero cross-products that any design may have
_PRODUCTS_EACH = 32  # further cross-products that are allowed for each nonzero entry of the design
_FEW_PAIRS = 2**15  # distinct products of two factors that any design may have
_PAIRS_EACH = 16  # further such products that are allowed for each nonzero entry of the design
_BATCH_NUMBERS = 2**19  # entries in the largest array of a batch, which should stay in the processor's cache
_UPDATE_COST = 4  # numbers computed in the update of one sparse entry, which is the unit of `Ordering.work`
_ROUNDING = 8 * np.finfo(float).eps  # the rounding error of a sum, as a share of the size of its terms
_NEGLIGIBLE = 1e-7  # the absolute error in a sum of squares that is accepted without going back to the rows
_DIGITS = 1e-12  # the relative error that is accepted on top of that


class Quadratic:
    """The sum of squared residuals as v' H v, where v is the inner latents followed by 1.

    Each entry of H is a fixed linear combination of products of two factors. With H = L L' over the n latents, the
    integral of exp(-v' H v / 2) is (2 pi)^(n/2) exp(-m / 2) / det L, where m is the minimum of v' H v.

    Args:
        rows: The residuals, as a vector.
        remainder: The rest of the log-density, which holds no inner latent.
        blocks: The indices of each inner site's latents, from 0 on.

    Attributes:
        factors: The numbers of the factors that are used. An argument `values` is (points, factors), in this order.
        pattern: The entries of H that may be nonzero.
        cost: Roughly the numbers computed for one point.
    """

    def __init__(self, rows: Form, remainder: Form, blocks: Sequence[np.ndarray]) -> None:
        if not (np.isfinite(rows.matrix.data).all() and np.isfinite(remainder.matrix.data).all()):
            raise Obstacle("its data are not finite")
        size = 1 + sum(map(len, blocks))
        latents, products = (rows.latents - 1) % size, _cross_products(rows.matrix)  # the constant goes last
        one, other = latents[products.row], latents[products.col]
        pattern = sparse.csr_array((np.ones(len(one), bool), (one, other)), (size, size))
        self.pattern = pattern + pattern.T + sparse.eye_array(size, dtype=bool)
        ordering = Ordering.cheapest(self.pattern, blocks)
        self._elimination, self._ranks = Elimination(ordering), ordering.ranks

        self.factors, which = np.unique(np.r_[rows.factors, remainder.factors], return_inverse=True)
        own, count = which[: len(rows.factors)], len(self.factors)
        self._remainder = np.bincount(which[len(own) :], remainder.matrix.toarray()[0], count)
        self._rows = rows.matrix, own, ordering.ranks[latents]
        first, second = own[products.row], own[products.col]
        pairs, columns = distinct(np.minimum(first, second) * count + np.maximum(first, second))
        if len(pairs) > _FEW_PAIRS + _PAIRS_EACH * rows.matrix.nnz:
            raise Obstacle("its design is a dense function of the outer latents, as that of a kernel is")
        self._pairs = np.array(np.divmod(pairs, count))
        self._by_factor = [summing(side, count) for side in self._pairs]

        one, other, squares = ordering.ranks[one], ordering.ranks[other], products.row == products.col
        where, shape = (ordering.places(one, other), columns), (ordering.size, len(pairs))
        self._entries = sparse.csr_array((np.where((one == other) & ~squares, 2, 1) * products.data, where), shape)
        self._slopes = sparse.csr_array((np.where(squares, -0.5, -1) * products.data, where), shape).T
        self._sizes = sparse.csr_array((products.data[squares], (one[squares], columns[squares])), (size, len(pairs)))
        self._batch = max(_BATCH_NUMBERS // max(self._elimination.largest, len(pairs)), 1)
        self.cost = int(self._entries.nnz + _UPDATE_COST * (len(pairs) + ordering.work))

    def integrate(self, values: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return ln of the integral at each point, less ln(2 pi) / 2 for each latent, and its gradient in `values`.

        The second array is meaningless unless `gradient` is set.
        """
        with np.errstate(all="ignore"):  # the search goes where terms overflow
            batches = [self._integrate(values[rows].T, gradient) for rows in self._batches(len(values))]
            logs, slopes = map(np.hstack, zip(*batches, strict=True))
            return values @ self._remainder + np.where(logs < np.inf, logs, -np.inf), self._remainder + slopes.T

    def draw(self, values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the conditional draws that (points, latents) standard normal `noise` leads to, and ln det L."""
        latents, log_determinants = np.empty_like(noise), np.empty(len(noise))
        with np.errstate(all="ignore"):
            for rows in self._batches(len(values)):
                cholesky = self._elimination.factor(self._entries @ values[rows].T[self._pairs].prod(axis=0))
                latents[rows] = self._elimination.draw(cholesky, noise[rows].T)[self._ranks[:-1]].T
                log_determinants[rows] = np.log(cholesky.diagonal).sum(axis=0)
        return latents, log_determinants

    def _batches(self, count: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, count, self._batch)]

    def _integrate(self, values: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return what `integrate` does, without the remainder. Here `values` and the gradient are (factors, points)."""
        one, other = values[self._pairs]
        cholesky = self._elimination.factor(self._entries @ (products := one * other))
        mean = self._elimination.draw(cholesky, np.zeros_like(cholesky.diagonal))
        rounding, squares, slopes = _ROUNDING * (self._sizes @ products), cholesky.least_squares, np.zeros(values.shape)
        # Where the residuals are a tiny part of the data, cross-products lose their digits, and the rows are needed.
        rough = (rounding * mean**2).sum(axis=0) > _NEGLIGIBLE + _DIGITS * squares
        for point in np.flatnonzero(rough):
            squares[point], slopes[:, point] = self._from_the_rows(values[:, point], mean[:, point])
        if gradient:
            each = self._slopes @ self._elimination.moments(cholesky, central=rough)
            slopes += self._by_factor[0] @ (each * other) + self._by_factor[1] @ (each * one)
        # What rounding may add through the determinant is taken off, so that no climb is drawn to where it is large.
        return -(np.log(cholesky.diagonal) + rounding[:-1] / cholesky.diagonal**2).sum(axis=0) - squares / 2, slopes

    def _from_the_rows(self, values: np.ndarray, latents: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the sum of squares at these latents, and the gradient of minus half of it in the factors' `values`."""
        matrix, factors, ranks = self._rows
        residuals = matrix @ (values[factors] * latents[ranks])
        return residuals @ residuals, -np.bincount(factors, (residuals @ matrix) * latents[ranks], len(values))


def _cross_products(matrix: sparse.csr_array) -> sparse.coo_array:
    """Return the upper triangle of M'M, summed in pieces so that a huge one is refused before it fills memory."""
    most, each = min(_FEW_PRODUCTS + _PRODUCTS_EACH * matrix.nnz, MOST_NUMBERS), np.diff(matrix.indptr) ** 2.0
    total = sparse.csr_array((matrix.shape[1],) * 2)
    for start, end in pairwise([0, *np.flatnonzero(np.diff(np.cumsum(each) // most)) + 1, len(each)]):
        if each[start] > 2 * most or (total := total + (piece := matrix[start:end]).T @ piece).nnz > 2 * most:
            raise Obstacle("its design has too many cross-products")
    return sparse.triu(total, format="coo")
