"""Streams of independent, Halton or Sobol points in the open unit cube.

The scrambles are written here because SciPy's engines scramble every digit of every coordinate when they are built,
which is too slow for dozens of streams in thousands of dimensions.
"""

import math
from functools import lru_cache

import numpy as np

from evidencecv.cubature.checks import check_choice, check_count
from evidencecv.internals import SOBOL_TABLE

POINT_KINDS = ("iid", "halton", "sobol")
MAX_SOBOL_DIM = 21201  # the length of SciPy's table of direction numbers
_BITS = 52  # of a coordinate; centring each point in its cell adds one more, which fills a float64


class PointStream:
    """A reproducible sequence of points, each uniform on (0, 1)^dim. Streams with different seeds are independent."""

    def __init__(self, kind: str, dim: int, seed: int | np.random.SeedSequence = 0) -> None:
        check_choice("points", kind, POINT_KINDS)
        self.kind, self.dim, self.taken = kind, check_count("dim", dim), 0
        if kind == "sobol" and dim > MAX_SOBOL_DIM:
            raise ValueError(f"Sobol points exist up to dim={MAX_SOBOL_DIM}, not {dim}. Use points='iid'.")
        sources: dict[str, type[_Independent | _Halton | _Sobol]] = {
            "iid": _Independent,
            "halton": _Halton,
            "sobol": _Sobol,
        }
        self._source = sources[kind](self.dim, np.random.default_rng(seed))

    def take(self, n: int) -> np.ndarray:
        """Return the next `n` points, as (n, dim). The sequence does not depend on how it is divided among calls."""
        n = check_count("n", n, least=0)
        points = self._source.between(self.taken, self.taken + n) if n else np.empty((0, self.dim))
        self.taken += n
        return points


def _cell_centres(cells: np.ndarray) -> np.ndarray:
    points = cells + 0.5
    points *= 2.0**-_BITS
    return points


class _Independent:
    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        self.dim, self.rng = dim, rng

    def between(self, start: int, stop: int) -> np.ndarray:
        return _cell_centres(self.rng.integers(2**_BITS, size=(stop - start, self.dim)))


class _Sobol:
    """Sobol points with a random linear scramble and a digital shift.

    Each direction number is scrambled when it is first needed. Each call must start where the last one stopped.
    """

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        self.dim, self.rng = dim, rng
        self.last = rng.integers(2**_BITS, size=dim)
        self.scramble = np.empty((0, dim), dtype=np.int64)  # columns of a unit lower-triangular bit matrix
        self.directions = np.empty((0, dim), dtype=np.int64)

    def between(self, start: int, stop: int) -> np.ndarray:
        while len(self.directions) < max(1, (stop - 1).bit_length()):
            self._add_direction()
        # In Gray-code order, point i is its predecessor plus the direction of the lowest set bit of i.
        index = np.maximum(np.arange(start, stop), 1)
        cells = self.directions[np.bitwise_count((index & -index) - 1)]
        cells[0] = cells[0] ^ self.last if start else self.last
        np.bitwise_xor.accumulate(cells, axis=0, out=cells)
        self.last = cells[-1].copy()
        return _cell_centres(cells)

    def _add_direction(self) -> None:
        level = len(self.directions)
        diagonal = 1 << (_BITS - 1 - level)
        self.scramble = np.vstack([self.scramble, diagonal | self.rng.integers(diagonal, size=self.dim)])
        bits = (sobol_direction(self.dim, level) >> np.arange(level, -1, -1)[:, None]) & 1
        self.directions = np.vstack([self.directions, np.bitwise_xor.reduce(bits * self.scramble, axis=0)])


@lru_cache(maxsize=256)
def sobol_direction(dim: int, level: int) -> np.ndarray:
    """Return each coordinate's direction number at `level`, an odd integer below 2^(level + 1), from SciPy's table."""
    table = _sobol_table()
    if table is None:
        from scipy.stats import qmc

        engine = qmc.Sobol(dim, scramble=False).fast_forward(2 ** (level + 1) - 1)
        return (engine.random(1)[0] * 2 ** (level + 1)).astype(np.int64)
    polynomials, initial = table[0][:dim], table[1][:dim]
    order = np.frexp(polynomials)[1] - 1
    number = np.zeros(dim, dtype=np.int64)
    for lag in range(1, min(level, order.max()) + 1):
        earlier = sobol_direction(dim, level - lag)
        tap = (lag <= order) * (polynomials >> np.maximum(order - lag, 0) & 1)
        number ^= tap * (earlier << lag) ^ (lag == order) * earlier
    if level < initial.shape[1]:
        number = np.where(level < order, initial[:, level], number)
    number[0] = 1
    return number


@lru_cache(maxsize=1)
def _sobol_table() -> tuple[np.ndarray, np.ndarray] | None:
    """Return SciPy's polynomials and initial direction numbers, or None if its file has moved.

    Reading the file directly spares the slow import of `scipy.stats`.
    """
    try:
        with np.load(SOBOL_TABLE) as table:
            return table["poly"].astype(np.int64), table["vinit"].astype(np.int64)
    except (OSError, KeyError):
        return None


class _Halton:
    """Halton points in which each digit of each coordinate has its own random map, (slope * digit + shift) mod base."""

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        self.rng, self.bases = rng, _primes(dim)
        self.origin = rng.random(dim)  # the first point: its digits are the shifts
        self.remainder = self.origin
        self.maps: list[tuple[np.ndarray, np.ndarray]] = []

    def between(self, start: int, stop: int) -> np.ndarray:
        points = np.tile(self.origin, (stop - start, 1))
        quotients = np.arange(start, stop)[:, None]
        for level in range((stop - 1).bit_length()):
            slopes, shifts = self._map(level)
            moving = int(np.count_nonzero(self.bases.astype(float) ** level < stop))
            bases = self.bases[:moving]
            quotients, digits = np.divmod(quotients[:, :moving], bases)
            change = (slopes[:moving] * digits + shifts[:moving]) % bases - shifts[:moving]
            points[:, :moving] += change * bases ** -(level + 1.0)
        return np.clip(points, 2.0**-53, 1 - 2.0**-53, out=points)

    def _map(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        if level == len(self.maps):
            shifts, self.remainder = np.divmod(self.remainder * self.bases, 1.0)
            self.maps.append((self.rng.integers(1, self.bases), shifts.astype(np.int64)))
        return self.maps[level]


@lru_cache(maxsize=8)
def _primes(count: int) -> np.ndarray:
    limit = 15 + int(2 * count * math.log(count + 1))
    is_prime = np.arange(limit) > 1
    for factor in range(2, math.isqrt(limit) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count]
