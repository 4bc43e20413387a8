"""Index arithmetic on sparse matrices and labels."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from evidencecv.latents.limits import within_memory


def owners(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_pairs(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the `indptr` of two matrices: the pairs of stored entries that share a row, and the `indptr` of those."""
    widths = np.diff(other).astype(int)
    counts = np.diff(one) * widths
    within_memory(counts.sum())
    ends, rows = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(counts)), counts)
    left, right = np.divmod(np.arange(ends[-1]) - ends[rows], widths[rows])
    return one[rows] + left, other[rows] + right, ends


def summing(rows: np.ndarray, count: int, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return the matrix that adds each entry of a vector to its one of `count` rows."""
    return sparse.csr_array((weights * np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


def summed(matrix: sparse.sparray, arrays: np.ndarray) -> np.ndarray:
    """Return the matrix times each of a stack of vectors or tables."""
    return (matrix @ arrays.T).T if arrays.ndim == 2 else np.stack([matrix @ table for table in arrays])


def places_among_equals(labels: np.ndarray) -> np.ndarray:
    """Return the position of each entry among those with its label."""
    order, places = np.argsort(labels, kind="stable"), np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places
