"""Legendre and Fourier tensor bases on the unit cube, which supply the control variates.

Each one-dimensional function is orthogonal to the constant, so every product but the constant has an integral of zero.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import accumulate, chain, combinations

import numpy as np

from evidencecv.cubature.checks import check_count, check_memory, readable
from evidencecv.cubature.controls import Controls, TensorControls

__all__ = ["Basis", "Controls", "Fourier", "Legendre", "fourier_table", "legendre_table"]


def legendre_table(x: np.ndarray, degree: int) -> np.ndarray:
    """Return the orthonormal Legendre polynomials on [0, 1] at `x`, constant first, as (degree + 1, *x.shape)."""
    centred = 2.0 * np.asarray(x, dtype=float) - 1.0
    table = np.empty((degree + 1, *centred.shape))
    table[0] = 1.0
    below = 0.0
    for k in range(1, degree + 1):
        step = k / math.sqrt(4 * k * k - 1)
        row = np.multiply(centred, table[k - 1], out=table[k, ...])
        if k > 1:
            row -= below * table[k - 2]
        row *= 1 / step
        below = step
    return table


def fourier_table(x: np.ndarray, degree: int) -> np.ndarray:
    """Return 1, then sqrt(2) times cos(2 pi x), sin(2 pi x), cos(4 pi x) and so on, as (degree + 1, *x.shape)."""
    angle = 2 * np.pi * np.asarray(x, dtype=float)
    table = np.empty((degree + 1, *angle.shape))
    table[0] = 1.0
    for k in range(1, degree + 1):
        wave = np.cos if k % 2 else np.sin
        table[k] = math.sqrt(2) * wave((k + 1) // 2 * angle)
    return table


@dataclass(frozen=True)
class Basis(ABC):
    """Products of one function per coordinate, the constant left out, in ascending order of total degree."""

    degree: int
    interactions: int | None = None
    total_degree: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", check_count("degree", self.degree))
        for cap in ("interactions", "total_degree"):
            if getattr(self, cap) is not None:
                object.__setattr__(self, cap, check_count(cap, getattr(self, cap)))

    @staticmethod
    @abstractmethod
    def table(x: np.ndarray, degree: int) -> np.ndarray:
        """Return the one-dimensional functions at `x`, constant first, as (degree + 1, *x.shape)."""

    def size(self, dim: int) -> int:
        """Return the number of controls in `dim` dimensions, without listing them."""
        slots, total = self._caps(dim)
        if total == dim * self.degree:
            return (self.degree + 1) ** slots - 1
        if total == slots * self.degree:
            return sum(math.comb(dim, order) * self.degree**order for order in range(1, slots + 1))
        ways, count = [1] + [0] * total, 0  # ways[t]: tuples of `order` positive degrees that sum to t
        for order in range(1, slots + 1):
            below = [0, *accumulate(ways)]
            ways = [below[t] - below[max(0, t - self.degree)] for t in range(total + 1)]
            count += math.comb(dim, order) * sum(ways)
        return count

    def bind(self, dim: int) -> TensorControls:
        """Return the controls on [0, 1]^dim, or raise `TooLargeError` if their list cannot fit in memory."""
        slots, total = self._caps(dim)
        size = self.size(dim)
        check_memory(
            6 * size * (slots + 1),
            f"Listing the {readable(size)} controls of {self} in {dim} dimensions",
            "Lower its degree, interactions or total_degree.",
        )
        top = min(self.degree, total)
        degrees, blocks = np.zeros((1, 0), dtype=np.intp), []
        for order in range(1, slots + 1):
            rows, last = np.nonzero(degrees.sum(axis=1)[:, None] + np.arange(1, top + 1) <= total)
            degrees = np.column_stack([degrees[rows], last + 1])
            subsets = np.fromiter(chain.from_iterable(combinations(range(dim), order)), dtype=np.intp)
            block = (subsets.reshape(-1, 1, order) * (top + 1) + degrees).reshape(-1, order)
            blocks.append(np.pad(block, ((0, 0), (slots - order, 0))))
        codes = np.vstack(blocks)
        return TensorControls(self.table, top, codes[np.argsort((codes % (top + 1)).sum(axis=1), kind="stable")])

    def _caps(self, dim: int) -> tuple[int, int]:
        """Return the most coordinates and the highest total degree that a control can have."""
        dim = check_count("dim", dim)
        slots = min(dim, self.interactions or dim, self.total_degree or dim)
        return slots, min(slots * self.degree, self.total_degree or slots * self.degree)


@dataclass(frozen=True)
class Legendre(Basis):
    """Products of orthonormal Legendre polynomials.

    `degree` caps the degree in each coordinate, `interactions` the number of coordinates in one product, and
    `total_degree` the sum of its degrees. None means no cap.
    """

    table = staticmethod(legendre_table)


@dataclass(frozen=True)
class Fourier(Basis):
    """Products of sines and cosines, for periodic integrands, with the same caps as `Legendre`.

    Degrees 2k - 1 and 2k are the cosine and the sine of frequency k, so `degree` counts functions per coordinate.
    """

    table = staticmethod(fourier_table)
