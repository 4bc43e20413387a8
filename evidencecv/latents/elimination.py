"""The Cholesky factors of many matrices with one sparse pattern, and the moments and draws of their Gaussians.

`ordering` defines the levels, the border, ranks and the flat form. Arrays in the flat form have a column for each
matrix, so that one indexing operation serves the whole batch.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from evidencecv.latents.indexing import owners, row_pairs, summing
from evidencecv.latents.ordering import Ordering


@dataclass(frozen=True, eq=False)
class _Level:
    """The indices of one level: where its entries lie in the flat form, and which later entry each pair updates.

    Each `by_x` is a sparse matrix that sums by the index `x`.
    """

    ranks: slice
    diagonal: slice  # of the flat form
    below: slice  # of the flat form: the entries below the diagonal
    owner: np.ndarray  # the column of each entry of `below`, among the level's latents
    partner: np.ndarray  # the row of each, which is a later rank
    by_owner: sparse.csr_array
    near: np.ndarray  # the entries of `below` that the dense product with the border does not cover
    by_near_owner: sparse.csr_array
    one: np.ndarray  # with `other`, the pairs of entries of `below` that share an owner
    other: np.ndarray
    updated: np.ndarray  # the place in the flat form that each pair's product updates
    targets: np.ndarray  # the distinct places in `updated`
    by_target: sparse.csr_array
    by_one: sparse.csr_array
    by_other: sparse.csr_array  # without the pairs of an entry with itself

    @classmethod
    def of(cls, ordering: Ordering, links: sparse.csr_array, rank: int, place: int) -> _Level:
        count, partner = links.shape[0], links.indices
        near = np.flatnonzero(partner < (ordering.starts[-1] if ordering.dense_updates else len(ordering.order)))
        one, other, _ = row_pairs(np.searchsorted(near, links.indptr), links.indptr)
        once = near[one] <= other
        one, other = near[one][once], other[once]
        updated = ordering.places(partner[one], partner[other])
        targets, which = np.unique(updated, return_inverse=True)
        spans = slice(rank, rank + count), slice(place, place + count), slice(place + count, place + count + links.nnz)
        sums = summing(which, len(targets)), summing(one, links.nnz), summing(other, links.nnz, one != other)
        owner = owners(links)
        by_owner = summing(owner, count), near, summing(owner[near], count)
        return cls(*spans, owner, partner, *by_owner, one, other, updated, targets, *sums)


@dataclass(frozen=True, eq=False)
class Cholesky:
    """A batch of factors L, where L L' is the matrix. A factor holds NaN if its matrix is not positive definite."""

    flat: np.ndarray  # (entries, matrices): the levels' part of L, in the flat form
    cross: np.ndarray  # (matrices, latents of the levels, border), if the updates are dense
    corners: np.ndarray  # (matrices, border, border), lower triangular, with 1 for the constant's own entry
    diagonal: np.ndarray  # (latents by rank, matrices)
    least_squares: np.ndarray  # (matrices,): the minimum of v' H v over the latents

    def put(self, places: np.ndarray, other: Cholesky) -> None:
        """Overwrite some of the matrices with those of another batch."""
        self.flat[:, places], self.diagonal[:, places] = other.flat, other.diagonal
        self.cross[places], self.corners[places] = other.cross, other.corners
        self.least_squares[places] = other.least_squares

    def __getitem__(self, places: np.ndarray) -> Cholesky:
        flat, diagonal = self.flat[:, places], self.diagonal[:, places]
        return Cholesky(flat, self.cross[places], self.corners[places], diagonal, self.least_squares[places])


class Elimination:
    """The factorisation of matrices H under one ordering, and the solves with their factors.

    H stands for the Gaussian whose log-density is minus half of v' H v, where v is the latents followed by 1. `largest`
    is the size of the largest array for one matrix, from which callers size their batches.
    """

    def __init__(self, ordering: Ordering) -> None:
        self.ordering, self.first, self.border = ordering, int(ordering.starts[-1]), ordering.border
        places = np.cumsum([0, *(own.shape[0] + own.nnz for own in ordering.links)])
        self._levels = [_Level.of(ordering, *own) for own in zip(ordering.links, ordering.starts, places, strict=False)]
        self._corner = slice(places[-1], None)
        self._cells = np.full((self.first * ordering.dense_updates, self.border), places[-1])
        for level in self._levels if ordering.dense_updates else ():
            far = np.flatnonzero(level.partner >= self.first)
            self._cells[level.ranks.start + level.owner[far], level.partner[far] - self.first] = level.below.start + far
        self.largest = max([ordering.size, self._cells.size, *(len(level.one) for level in self._levels)])

    def factor(self, flat: np.ndarray, floors: np.ndarray | None = None) -> Cholesky:
        """Return the factors of the (entries, matrices) array `flat`, which is overwritten.

        `floors` is (latents by rank, 1). If it is given, each matrix is made positive definite: a pivot is replaced by
        its absolute value, and is at least its floor.
        """
        for level in self._levels:
            if floors is not None:
                flat[level.diagonal] = np.maximum(np.abs(flat[level.diagonal]), floors[level.ranks])
            roots, below = np.sqrt(flat[level.diagonal], out=flat[level.diagonal]), flat[level.below]
            below *= (1 / roots).take(level.owner, 0)
            products = below.take(level.one, 0)
            products *= below.take(level.other, 0)
            flat[level.targets] -= level.by_target @ products
        corners = flat[self._corner].T.reshape(-1, self.border, self.border).copy()
        flat[self._corner.start] = 0.0  # what the cells with no entry read
        cross = np.ascontiguousarray(np.moveaxis(flat.take(self._cells, 0), -1, 0))
        if len(self._cells):
            corners -= cross.mT @ cross
        least_squares = corners[:, -1, -1].copy()
        corners[:, -1, -1] = np.finfo(float).max  # a perfect fit would leave no last pivot
        _factorise(corners, None if floors is None else floors[self.first :].min(initial=np.inf))
        least_squares -= (corners[:, -1, :-1] ** 2).sum(axis=1)
        corners[:, -1, -1] = 1.0
        diagonal = np.vstack([*(flat[level.diagonal] for level in self._levels), corners.diagonal(0, 1, 2).T[:-1]])
        return Cholesky(flat, cross, corners, diagonal, least_squares)

    def moments(self, cholesky: Cholesky, central: np.ndarray) -> np.ndarray:
        """Return the mean of v v' at the entries of the flat form, or the covariance where the mask `central` is set.

        This is the recursion of Takahashi, Fagan and Chen (1973) for selected entries of an inverse.
        """
        # With 1 as the last pivot, the inverse of L L' is the mean of v v'. Zeros in the last row remove the mean of v.
        corners, flat = cholesky.corners.copy(), np.zeros_like(cholesky.flat)
        corners[central, -1, :-1] = 0.0
        corners = _inverses(corners)
        corners[central, -1, -1] = 0.0
        if len(self._cells):  # each entry starts as the border's part of its sum
            flat[self._cells] = np.moveaxis(cholesky.cross @ corners, 0, -1)
        flat[self._corner] = corners.reshape(len(corners), -1).T
        for level in reversed(self._levels):
            inverse, below, known = 1 / cholesky.flat[level.diagonal], cholesky.flat[level.below], flat[level.below]
            later = flat.take(level.updated, 0)
            known += level.by_one @ (later * below.take(level.other, 0))
            known += level.by_other @ np.multiply(later, below.take(level.one, 0), out=later)
            known *= (-inverse).take(level.owner, 0)
            flat[level.diagonal] = inverse * (inverse - level.by_owner @ (known * below))
        return flat

    def draw(self, cholesky: Cholesky, noise: np.ndarray) -> np.ndarray:
        """Return v, as (ranks, matrices), from (latents by rank, matrices) standard normals. Zeros give the mean."""
        return self.solve(cholesky, np.vstack([noise, np.ones(noise.shape[1])])[..., None])[..., 0]

    def solve(self, cholesky: Cholesky, known: np.ndarray) -> np.ndarray:
        """Multiply (ranks, matrices, vectors) by the inverse of L', in place."""
        border = known[self.first :].swapaxes(0, 1)
        for corner, own in zip(cholesky.corners, border, strict=True) if self.border > 1 else ():
            own[:] = lapack.dtrtrs(corner.T, own)[0]
        if len(self._cells):
            known[: self.first] -= (cholesky.cross @ border).swapaxes(0, 1)
        for level in reversed(self._levels):
            known[level.ranks] -= _from_later_ranks(level, cholesky, known)
            known[level.ranks] /= cholesky.flat[level.diagonal, :, None]
        return known

    def whiten(self, cholesky: Cholesky, known: np.ndarray) -> np.ndarray:
        """Multiply (ranks, matrices, vectors) by L', in place."""
        border = known[self.first :].swapaxes(0, 1)
        for level in self._levels:
            known[level.ranks] *= cholesky.flat[level.diagonal, :, None]
            known[level.ranks] += _from_later_ranks(level, cholesky, known)
        if len(self._cells):
            known[: self.first] += (cholesky.cross @ border).swapaxes(0, 1)
        border[:] = cholesky.corners.mT @ border
        return known


def _from_later_ranks(level: _Level, cholesky: Cholesky, known: np.ndarray) -> np.ndarray:
    """Return what the `near` entries below a level's diagonal add to L' times `known`."""
    products = known.take(level.partner[level.near], 0)
    products *= cholesky.flat[level.below].take(level.near, 0)[..., None]
    return (level.by_near_owner @ products.reshape(len(products), known[0].size)).reshape(-1, *known.shape[1:])


def _factorise(matrices: np.ndarray, floor: float | None) -> None:
    """Replace dense matrices by their Cholesky factors, or by NaN where that fails. Only lower triangles are read.

    With a `floor`, a matrix that fails is tried again with the absolute values of its eigenvalues, raised to the floor.
    """
    for matrix in matrices:
        before = matrix if floor is None else matrix.copy()
        failed = lapack.dpotrf(matrix.T, overwrite_a=True)[1]
        if failed and floor is not None and np.isfinite(before).all():
            values, vectors = np.linalg.eigh(before[:-1, :-1])
            values = np.maximum(np.abs(values), max(floor, 1e-12 * np.abs(values).max(initial=0)))
            matrix[:-1, :-1], matrix[-1] = (vectors * values) @ vectors.T, before[-1]
            failed = lapack.dpotrf(matrix.T, overwrite_a=True)[1]
        if failed:
            matrix[:] = np.nan


def _inverses(factors: np.ndarray) -> np.ndarray:
    """Return the full inverse of L L' for each factor L. The factors are overwritten."""
    for matrix in factors:
        lapack.dpotri(matrix.T, overwrite_c=True)
    return factors + np.tril(factors, -1).mT
