"""Sets of control variates, or *controls*: functions on the unit cube whose integrals are zero.

A tensor basis can be too large to tabulate at every point. So a set evaluates only the controls that are asked for, and
where it saves work, writes each as the product of two functions from short lists.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

Indices = np.ndarray | Sequence[int]
Term = tuple[tuple[int, int], ...]  # a control's (coordinate, degree) pairs
Table = Callable[[np.ndarray, int], np.ndarray]  # (x, degree) -> one-dimensional functions, as `Basis.table`

_BLOCK = 2**17  # numbers handled at a time, so that a block stays in the cache
_MATMUL_ADVANTAGE = 24  # multiply-adds of a matrix product that cost as much as one entry read from memory


class Controls(Protocol):
    """What the estimators need of a set of controls. `points` is always (n, dim)."""

    @property
    def size(self) -> int:
        """The number of controls."""

    def columns(self, points: np.ndarray, which: Indices | None = None) -> np.ndarray:
        """Return the controls numbered `which` (all by default) at the points, as (n, len(which))."""

    def terms(self, which: Indices) -> list[Term]:
        """Return the (coordinate, degree) pairs that describe each control in `which`."""

    def combine(self, points: np.ndarray, which: Indices, coefficients: np.ndarray) -> np.ndarray:
        """Return `columns(points, which) @ coefficients`, without holding all the columns in memory."""


def row_blocks(rows: int, width: int) -> list[slice]:
    """Return slices that divide the rows of a (rows, width) computation into blocks that fit the cache."""
    step = max(256, _BLOCK // max(1, width))
    return [slice(start, start + step) for start in range(0, rows, step)]


@dataclass(frozen=True)
class Factorisation:
    """Controls as products of two factors: control j is `left[left_of[j]]` times `right[right_of[j]]`.

    `left` and `right` list the distinct factors, coded as in `TensorControls`.
    """

    left: np.ndarray
    left_of: np.ndarray
    right: np.ndarray
    right_of: np.ndarray

    @property
    def pairs(self) -> int:
        return len(self.left) * len(self.right)

    @property
    def width(self) -> int:
        return len(self.left) + len(self.right)

    @property
    def saves_work(self) -> bool:
        """Whether a product of the two small matrices beats handling the controls one by one."""
        return self.pairs <= _MATMUL_ADVANTAGE * len(self.left_of) and self.width < len(self.left_of)


@runtime_checkable
class Factored(Protocol):
    """Controls that are each the product of two functions from short lists."""

    @property
    def split(self) -> Factorisation: ...

    def halves(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the functions of `split.left` and of `split.right` at the points, each as (functions, n)."""


class TensorControls:
    """Controls that are products of one-dimensional orthonormal functions.

    `codes` is (controls, slots), with one slot for each factor. The factor of degree k in coordinate i has the code i *
    (degree + 1) + k. Unused slots come first and hold 0, which is the constant function.
    """

    def __init__(self, table: Table, degree: int, codes: np.ndarray) -> None:
        self.table, self.stride, self.codes = table, degree + 1, codes

    @property
    def size(self) -> int:
        return len(self.codes)

    def columns(self, points: np.ndarray, which: Indices | None = None) -> np.ndarray:
        return self.products(points, self.codes if which is None else self._pick(which)).T

    def terms(self, which: Indices) -> list[Term]:
        return [tuple(divmod(code, self.stride) for code in row if code) for row in self._pick(which).tolist()]

    def combine(self, points: np.ndarray, which: Indices, coefficients: np.ndarray) -> np.ndarray:
        codes, total = self._pick(which), np.zeros(len(points))
        if not len(codes):
            return total
        split = self.split_of(codes)
        if split.saves_work:
            matrix = np.zeros((len(split.left), len(split.right)))
            np.add.at(matrix, (split.left_of, split.right_of), coefficients)
            codes = np.vstack([split.left, split.right])
        evaluate = self._evaluator(codes)
        for rows in row_blocks(len(points), len(codes)):
            block = evaluate(points[rows])
            if split.saves_work:
                total[rows] = np.einsum("ij,ij->j", block[: len(matrix)], matrix @ block[len(matrix) :])
            else:
                total[rows] = coefficients @ block
        return total

    @cached_property
    def split(self) -> Factorisation:
        return self.split_of(self.codes)

    def halves(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.products(points, self.split.left), self.products(points, self.split.right)

    def products(self, points: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Return the functions that `codes` describes at the points, as (len(codes), n)."""
        result = np.empty((len(codes), len(points)))
        if len(codes):
            evaluate = self._evaluator(codes)
            for rows in row_blocks(len(points), len(codes)):
                result[:, rows] = evaluate(points[rows])
        return result

    def _pick(self, which: Indices) -> np.ndarray:
        return self.codes[np.asarray(which, dtype=np.intp)]

    def _evaluator(self, codes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from points to these products, which tabulates only the coordinates and degrees in use."""
        coordinates, degrees = np.divmod(codes, self.stride)
        used, position = np.unique(coordinates, return_inverse=True)
        lines = degrees * len(used) + position.reshape(codes.shape)
        slots = [slot for slot in lines.T if slot.any()] or [lines[:, 0]]
        top = int(degrees.max())

        def evaluate(points: np.ndarray) -> np.ndarray:
            table = self.table(points.T[used], top).reshape(-1, len(points))
            product = table[slots[0]]
            for slot in slots[1:]:
                product *= table[slot]
            return product

        return evaluate

    def split_of(self, codes: np.ndarray) -> Factorisation:
        """Return the products split in two, by slots or by coordinates, whichever leaves fewer pairs of factors."""
        slots = codes.shape[1]
        on_left = [np.arange(slots) < slots // 2]
        if slots > 2:
            on_left.append(codes // self.stride < (codes.max() // self.stride + 1) // 2)
        splits = [Factorisation(*_distinct(codes * mask), *_distinct(codes * ~mask)) for mask in on_left]
        return min(splits, key=lambda split: split.pairs)


def _distinct(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct products and each row's index among them, many times faster than `np.unique(axis=0)`."""
    codes = np.sort(codes, axis=1)
    order = np.lexsort(codes.T)
    ranked = codes[order]
    is_new = np.r_[True, (ranked[1:] != ranked[:-1]).any(axis=1)]
    place = np.empty(len(codes), dtype=np.intp)
    place[order] = np.cumsum(is_new) - 1
    return ranked[is_new], place


class FunctionControls:
    """Controls given as one function from (n, dim) points to (n, size) values."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self.function, self.size = function, size

    def columns(self, points: np.ndarray, which: Indices | None = None) -> np.ndarray:
        which = np.arange(self.size) if which is None else np.asarray(which, dtype=np.intp)
        result = np.empty((len(points), len(which)), order="F")
        for rows in row_blocks(len(points), self.size):
            result[rows] = self.function(points[rows])[:, which]
        return result

    def terms(self, which: Indices) -> list[Term]:
        return [() for _ in which]

    def combine(self, points: np.ndarray, which: Indices, coefficients: np.ndarray) -> np.ndarray:
        total = np.empty(len(points))
        for rows in row_blocks(len(points), self.size):
            total[rows] = self.columns(points[rows], which) @ coefficients
        return total
