"""Arrays that are affine in the inner latents, held as constant sparse matrices.

Each entry is a sum of *monomials*: a constant, times a *factor* that depends on the outer latents alone, times one
inner latent or 1. A mixed model has few factors, such as a scale over the noise, however many rows it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import sparse

from evidencecv.latents.indexing import row_pairs
from evidencecv.latents.limits import within_memory

_LATENT_BITS = 24  # the low bits of a monomial's integer key, which hold its latent; the others hold its factor


@dataclass(frozen=True, eq=False)
class Form:
    """An array whose entries are sums of monomials.

    `matrix` holds the constants, with a row for each entry and a column for each monomial. `factors` and `latents` give
    each monomial's factor and inner latent by number. In both, number 0 stands for the constant 1.
    """

    shape: tuple[int, ...]
    matrix: sparse.csr_array
    factors: np.ndarray
    latents: np.ndarray

    @classmethod
    def constant(cls, values: np.ndarray) -> Form:
        one = np.zeros(1, int)
        return cls(values.shape, sparse.csr_array(values.reshape(-1, 1).astype(float)), one, one)

    @classmethod
    def of_each(cls, shape: tuple[int, ...], factors: np.ndarray | int, latents: np.ndarray | int) -> Form:
        """Return a form in which entry i is the single monomial of `factors[i]` and `latents[i]`."""
        count = prod(shape)
        columns = (np.broadcast_to(each, count) for each in (factors, latents))
        return cls(shape, sparse.eye_array(count, format="csr"), *columns)

    @classmethod
    def joined(cls, forms: Sequence[Form]) -> Form:
        """Return the forms' entries as one vector, where equal monomials share a column. A lone form is unchanged."""
        if len(forms) == 1:
            return forms[0]
        keys = np.concatenate([form.factors << _LATENT_BITS | form.latents for form in forms])
        keys, columns = np.unique(keys, return_inverse=True)
        starts, blocks = np.cumsum([0, *(len(form.factors) for form in forms)]), []
        for start, form in zip(starts, forms, strict=False):
            own = form.matrix
            blocks.append(
                sparse.csr_array((own.data, columns[start + own.indices], own.indptr), (form.size, len(keys)))
            )
        matrix = sparse.vstack(blocks, format="csr")
        return cls(matrix.shape[:1], matrix, keys >> _LATENT_BITS, keys & (2**_LATENT_BITS - 1))

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def take(self, positions: np.ndarray) -> Form:
        """Return the entries at these flat positions, in the shape of `positions`."""
        flat = positions.ravel()
        if np.array_equal(flat, np.arange(self.size)):
            return replace(self, shape=positions.shape)
        within_memory(np.diff(self.matrix.indptr)[flat].sum())
        return replace(self, shape=positions.shape, matrix=self.matrix[flat])

    def broadcast(self, shape: tuple[int, ...]) -> Form:
        return self.take(np.broadcast_to(self.positions, shape))

    def summed(self, positions: np.ndarray, weights: np.ndarray | float = 1.0) -> Form:
        """Return the weighted sums of the entries at these flat positions, along the last axis of `positions`."""
        shape, count = positions.shape[:-1], positions.shape[-1]
        data = np.broadcast_to(weights, positions.shape).astype(float).ravel()
        sums = sparse.csr_array((data, positions.ravel(), count * np.arange(prod(shape) + 1)), (prod(shape), self.size))
        sums = sums.copy()
        sums.eliminate_zeros()
        within_memory(min(np.diff(self.matrix.indptr)[sums.indices].sum(), prod(shape) * len(self.factors)))
        return replace(self, shape=shape, matrix=sums @ self.matrix)

    def pruned(self) -> Form:
        """Return the form without the monomials that no entry uses."""
        used = np.flatnonzero(np.bincount(self.matrix.indices, minlength=len(self.factors)))
        return Form(self.shape, self.matrix[:, used], self.factors[used], self.latents[used])


class Factors:
    """The table of factors. Each is a product of two others, or a *source*: a number that the model computes."""

    def __init__(self) -> None:
        self._parts = np.zeros((1, 2), int)  # each factor's two parts; a source has itself and factor 0

    def new_sources(self, count: int) -> np.ndarray:
        """Add `count` sources to the table, and return their numbers."""
        new = len(self._parts) + np.arange(count)
        self._parts = np.vstack([self._parts, np.column_stack([new, 0 * new])])
        return new

    def times(self, one: Form, other: Form) -> Form:
        """Return the elementwise product of two forms of one shape. At most one of them may hold inner latents."""
        left, right, ends = row_pairs(one.matrix.indptr, other.matrix.indptr)
        width = len(other.factors)
        pairs, columns = distinct(one.matrix.indices[left].astype(int) * width + other.matrix.indices[right])
        data = one.matrix.data[left] * other.matrix.data[right]
        first, second = np.divmod(pairs, width)
        return Form(
            one.shape,
            sparse.csr_array((data, columns, ends), (one.size, len(pairs))),
            self._products(one.factors[first], other.factors[second]),
            one.latents[first] + other.latents[second],
        )

    def sources(self, factors: np.ndarray) -> np.ndarray:
        """Return a row for each factor, with the sources whose product it is. Shorter rows are padded with zeros."""
        rows = factors[:, None]
        while self._parts[rows, 1].any():
            within_memory(2 * rows.size)
            rows = np.sort(self._parts[rows].reshape(len(factors), -1), axis=1)
            rows = rows[:, rows.any(axis=0)]
        return rows

    def _products(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        products, both, known = one + other, (one > 0) & (other > 0), len(self._parts)
        pairs, which = distinct(one[both] * known + other[both])
        self._parts = np.vstack([self._parts, np.column_stack(np.divmod(pairs, known))])
        products[both] = known + which
        return products


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys and the inverse, as `np.unique` does, but without a sort if their range is small."""
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
