"""Index arithmetic on sparse matrices and labels."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from evidencecv.latents.limits import within_memory


def owners(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_pairs(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all pairs of stored entries, one from each of two CSR matrices, that lie in the same row.

    `one` and `other` are the matrices' `indptr`. The result is each pair's index into the first matrix's data, its
    index into the second's, and the `indptr` of the pairs.
    """
    widths = np.diff(other).astype(int)
    counts = np.diff(one) * widths
    within_memory(counts.sum())
    ends, rows = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(counts)), counts)
    left, right = np.divmod(np.arange(ends[-1]) - ends[rows], widths[rows])
    return one[rows] + left, other[rows] + right, ends


def summing(rows: np.ndarray, count: int, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return the (count, len(rows)) matrix that adds entry i of a vector, times its weight, to row `rows[i]`."""
    return sparse.csr_array((weights * np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


def summed(matrix: sparse.sparray, arrays: np.ndarray) -> np.ndarray:
    """Return the matrix applied along axis 1 of `arrays`, which is (points, n) or (points, n, nodes)."""
    return (matrix @ arrays.T).T if arrays.ndim == 2 else np.stack([matrix @ table for table in arrays])


def places_among_equals(labels: np.ndarray) -> np.ndarray:
    """Return the position of each entry among those with its label."""
    order, places = np.argsort(labels, kind="stable"), np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places
