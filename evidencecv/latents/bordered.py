"""Cholesky factors of a sparse matrix, as a band with a dense border.

A chain or a nest of effects is all band. Of crossed effects, the smaller set is the border.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

_JITTERS = (0.0, 1e-12, 1e-8, 1e-4, 1e-2, 0.1, 1.0, 10.0, 1e3)  # tried in turn, as shares of the diagonal


@dataclass(frozen=True, eq=False)
class Layout:
    """In `order`, the first `banded` rows have `width` diagonals below the main one, and the others are full."""

    order: np.ndarray
    banded: int
    width: int

    @classmethod
    def cheapest(cls, links: sparse.csr_array, blocks: list[np.ndarray], size: int) -> Layout:
        """Move the `blocks` of rows with the most links to the border, as far as that pays. Rows past them are full."""
        degrees = np.diff(links.indptr)
        blocks, layouts = sorted(blocks, key=lambda block: degrees[block].mean()), []
        for kept in range(len(blocks) + 1):
            rows = np.concatenate([np.zeros(0, int), *blocks[:kept]])
            if kept:
                rows = rows[reverse_cuthill_mckee(links[rows][:, rows], symmetric_mode=True)]
            width = int(np.subtract(*links[rows][:, rows].nonzero()).max(initial=0))
            layouts.append(cls(np.concatenate([rows, *blocks[kept:], np.arange(len(degrees), size)]), len(rows), width))
        return min(layouts, key=lambda layout: layout.work)

    @property
    def border(self) -> int:
        return len(self.order) - self.banded

    @property
    def work(self) -> float:
        return self.banded * (1.0 + self.width + self.border) ** 2 + self.border**3 / 3

    @property
    def numbers(self) -> int:
        """In the flat form of a matrix: the band's diagonals, and then the border's rows."""
        return (self.width + 1) * self.banded + self.border * len(self.order)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries lie in the flat form. Only the lower triangle counts."""
        ranks = np.argsort(self.order)
        low, high = np.minimum(ranks[rows], ranks[columns]), np.maximum(ranks[rows], ranks[columns])
        in_border = (self.width + 1) * self.banded + (high - self.banded) * len(self.order) + low
        return np.where(high < self.banded, (high - low) * self.banded + low, in_border)

    def parts(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        end = (self.width + 1) * self.banded
        return flat[:end].reshape(self.width + 1, self.banded), flat[end:].reshape(self.border, len(self.order))

    def factor(self, flat: np.ndarray) -> Factor | None:
        """Of the matrix, with as much added to its diagonal as makes it positive definite."""
        band, rows = self.parts(flat)
        for jitter in _JITTERS if np.isfinite(flat).all() else ():
            own, corner = band.copy(), rows[:, self.banded :].copy()
            own[0] += jitter * (np.abs(own[0]) + 1)
            corner[np.diag_indices(self.border)] += jitter * (np.abs(corner.diagonal()) + 1)
            own, failed = lapack.dpbtrf(own, lower=1) if self.banded else (own, 0)
            if not failed:
                cross = _banded_solve(own, rows[:, : self.banded].T, "N")
                corner, failed = lapack.dpotrf(corner - cross.T @ cross, lower=1) if self.border else (corner, 0)
                if not failed:
                    return Factor(self, own, cross, corner)
        return None


@dataclass(frozen=True, eq=False)
class Factor:
    """L, with L L' the matrix. Vectors are columns; those that L acts on are in the layout's order."""

    layout: Layout
    band: np.ndarray
    cross: np.ndarray
    corner: np.ndarray

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.band[0]).sum() + np.log(self.corner.diagonal()).sum())

    def whiten(self, slopes: np.ndarray) -> np.ndarray:
        """The inverse of L, times columns in the original order."""
        first, last = np.split(slopes[self.layout.order], [self.layout.banded])
        first = _banded_solve(self.band, first, "N")
        return np.vstack([first, _dense_solve(self.corner, last - self.cross.T @ first, 0)])

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """The inverse of L', times columns, in the original order. It gives noise the matrix as its precision."""
        first, last = np.split(noise, [self.layout.banded])
        last, result = _dense_solve(self.corner, last, 1), np.empty(noise.shape)
        result[self.layout.order] = np.vstack([_banded_solve(self.band, first - self.cross @ last, "T"), last])
        return result


def _banded_solve(band: np.ndarray, columns: np.ndarray, transposed: str) -> np.ndarray:
    if not columns.size or len(band) == 1:
        return columns / band[0][:, None]
    return lapack.dtbtrs(band, columns, uplo="L", trans=transposed)[0]


def _dense_solve(lower: np.ndarray, columns: np.ndarray, transposed: int) -> np.ndarray:
    return lapack.dtrtrs(lower, columns, lower=1, trans=transposed)[0] if columns.size else columns
