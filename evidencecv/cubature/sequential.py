"""Integrate a non-negative function, given by its logarithm, over more and more points of the cube.

The points come from *replicates*: independently randomised sequences, whose scatter gives the standard error. Controls
fitted on one half of the replicates correct the other half, so the estimate stays unbiased. The function's values are
called weights, since in `estimate` they are importance weights.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from evidencecv.cubature.bases import Basis, Legendre
from evidencecv.cubature.blind_spots import discord, largest_jump, rim_contrast, rim_points
from evidencecv.cubature.estimators import ControlFit, fit_controls
from evidencecv.cubature.points import PointStream
from evidencecv.cubature.surrogate import SquaredFit, fit_surrogate
from evidencecv.cubature.tails import MOST_IN_TAIL, pareto_shape, tail_length

NUM_REPLICATES = 32  # more give a steadier standard error; fewer make each sequence longer, and so more even
_NUM_HEAVIEST = 64  # draws with the largest weights, whose rows are kept however long the run is
_WORTH_KEEPING = 1.25  # the factor of variance that controls must save to repay their cost on further draws

# Maps (n, dim) points to (n,) log-weights, and to (n, width) rows that the caller wants kept with them.
LogIntegrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Mapper = Callable[[Callable, Iterable], Iterable]  # `map`, or a parallel version that keeps the order


@dataclass(frozen=True)
class Rule:
    """The estimator, the kind of points and the basis. With `surrogate`, the controls are `cubature.surrogate`'s."""

    method: str
    points: str
    basis: Basis
    surrogate: bool
    thoroughness: int = 4  # multiplies the number of probes of the cube's rim; see `blind_spots`


def default_basis(dim: int, surrogate: bool) -> Legendre:
    """Return the richest of a few Legendre bases that has at most 1,200 controls, or else one without interactions."""
    ladder = [(8, 3, 8), (6, 3, 6), (6, 2, 6)] if surrogate else [(16, 1, 16)] * (dim == 1) + [(10, 3, 10), (6, 3, 6)]
    for caps in [*ladder, (4, 2, 4), (3, 2, 3), (2, 2, 2)]:
        if Legendre(*caps).size(dim) <= 1200:
            return Legendre(*caps)
    return Legendre(int(np.clip(600 // dim, 1, 4)), 1)


@dataclass(frozen=True, eq=False)
class Summary:
    """The integral so far. `std_error` and `tail` are relative to it, so the error is also that of `log_value`."""

    log_value: float
    std_error: float
    draws: int
    effective_size: float
    pareto_k: float  # the shape of the weights' upper tail
    tail: np.ndarray  # the largest weights, in descending order
    gain: float  # the variance without controls, over that with them
    negative: bool  # the controls gave a negative integral, and were left out

    @property
    def cv2(self) -> float:
        """The squared coefficient of variation of the weights."""
        return max(self.draws / self.effective_size - 1, 0.0) if self.effective_size else np.inf

    @property
    def leverage(self) -> float:
        """The relative change in the estimate that is due to the largest weight alone.

        That weight may by chance be small, so it is also predicted from the fifth largest, and the greater one counts.
        In a Pareto tail of shape k, the j-th largest excess is about j^-k times the largest.
        """
        excess = self.tail - self.tail[-1]
        implied = excess[min(4, len(excess) - 1)] * 5 ** np.clip(self.pareto_k, 0, 1)
        return float(max(excess[0], implied)) / self.draws


@dataclass(frozen=True, eq=False)
class _Block:
    """Sums over some draws, in units of exp(log_unit). Each array has an entry for each replicate."""

    log_unit: float
    counts: np.ndarray
    sums: np.ndarray
    corrections: np.ndarray
    squares: float  # the sum of the squared weights of all replicates


class Replicated:
    """The running integral.

    The first `capacity` draws are stored in `kept`, and the controls are fitted on them. Later draws are reduced to
    sums and to their largest weights, which saves memory in a long run.
    """

    def __init__(
        self, integrand: LogIntegrand, dim: int, rule: Rule, seed: np.random.SeedSequence, most: float, width: int = 0
    ) -> None:
        """Prepare for at most `most` draws, of an integrand that returns a row of `width` numbers for each."""
        self.integrand, self.dim, self.rule = integrand, dim, rule
        self.num_replicates = int(np.clip(most // 2, 2, NUM_REPLICATES))
        self.streams = [PointStream(rule.points, dim, child) for child in seed.spawn(self.num_replicates)]
        self.controls = rule.basis.bind(dim)
        self.draws, self.capacity = 0, 1 << int(np.log2(np.clip(2**21 / max(dim, width), 2048, 32768)))
        self.kept: list[np.ndarray] = []  # points, rows, log-values and replicates
        self.fits: list[ControlFit | SquaredFit] = []  # for the even replicates, and for the odd
        self._log_unit, self._corrections, self._correct_more = 0.0, np.empty(0), False
        self._discord = 0.0
        self._blocks: list[_Block] = []
        self._largest = np.empty(0)
        self.heaviest: list[np.ndarray] = []  # the rows and log-values of the few largest values
        self._rng = np.random.default_rng(seed)
        self._rim: tuple[np.ndarray, np.ndarray] | None = None

    def extend(self, total: int, chunk: int, stop: Callable[[], bool] = lambda: False, mapper: Mapper = map) -> None:
        """Draw until there are `total` points, `chunk` at a time, or until `stop()` is true between two chunks."""
        if self.draws < self.capacity:
            pieces = list(mapper(self._evaluate, self._chunks(min(total, self.capacity), chunk, stop)))
            if pieces:
                self.kept = [np.concatenate(parts) for parts in zip(*filter(None, [self.kept]), *pieces, strict=True)]
                self._largest = _top(self.kept[2])
                self.heaviest = _heaviest(self.kept[1], self.kept[2])
                self._fit(mapper)
        if self.draws >= self.capacity:
            for block, largest, heaviest in mapper(self._reduce, self._chunks(total, chunk, stop)):
                self._blocks.append(block)
                self._largest = _top(np.r_[self._largest, largest])
                self.heaviest = _heaviest(*map(np.concatenate, zip(self.heaviest, heaviest, strict=True)))

    def _chunks(self, total: int, chunk: int, stop: Callable[[], bool]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield chunks of new points, each with the index of every point's replicate, and count them as drawn."""
        while self.draws < total and not (self.draws and stop()):
            indices = np.arange(self.draws, min(total, self.draws + chunk))
            counts = np.bincount(indices % self.num_replicates, minlength=self.num_replicates)
            self.draws += len(indices)
            taken = np.concatenate([stream.take(count) for stream, count in zip(self.streams, counts, strict=True)])
            # The replicates take turns, so that a chunk which is cut short begins with the same points.
            points, replicates = np.empty_like(taken), indices % self.num_replicates
            points[np.argsort(replicates, kind="stable")] = taken
            yield points, replicates

    def _evaluate(self, chunk: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
        log_values, rows = self.integrand(chunk[0])
        return chunk[0], rows, log_values, chunk[1]

    def _reduce(self, chunk: tuple[np.ndarray, np.ndarray]) -> tuple[_Block, np.ndarray, list[np.ndarray]]:
        """Evaluate a chunk, and return only its sums, its largest log-weights and its heaviest draws."""
        points, rows, log_values, replicates = self._evaluate(chunk)
        corrections = self._correction(points, replicates) if self._correct_more else np.zeros(len(points))
        return self._block(log_values, corrections, replicates), _top(log_values), _heaviest(rows, log_values)

    def _fit(self, mapper: Mapper) -> None:
        """Fit controls for each half of the replicates on the other half, and decide whether later draws use them."""
        points, _, log_values, replicates = self.kept
        self.fits, self._corrections = [], np.zeros(len(points))
        if (top := log_values.max()) == -np.inf:
            return
        self._log_unit = top + np.log(np.exp(log_values - top).mean())
        values = np.exp(log_values - self._log_unit)

        def fit(half: int) -> ControlFit | SquaredFit:
            others = replicates % 2 != half
            fitter = fit_surrogate if self.rule.surrogate else fit_controls
            return fitter(self.controls, points[others], values[others], self.rule.method)

        if self.rule.method != "mc" and len(points) >= 16 and np.ptp(values) > 0:
            self.fits = list(mapper(fit, range(2)))
            self._corrections = self._correction(points, replicates)
            even, odd = self.fits
            self._discord = discord(lambda at: even.correction(at) - odd.correction(at), points, replicates, self._rng)
        self._correct_more = self.summary().gain > _WORTH_KEEPING

    def _correction(self, points: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        corrections = np.zeros(len(points))
        for half, fit in enumerate(self.fits):
            own = replicates % 2 == half
            corrections[own] = fit.correction(points[own])
        return corrections

    def _block(self, log_values: np.ndarray, corrections: np.ndarray, replicates: np.ndarray) -> _Block:
        log_unit = max(log_values.max(), self._log_unit if self.fits else -1e300)
        values = np.exp(log_values - log_unit)
        corrections = corrections * np.exp(min(self._log_unit - log_unit, 0.0))
        counts, sums, removed = (np.bincount(replicates, v, self.num_replicates) for v in (None, values, corrections))
        return _Block(log_unit, counts, sums, removed, float(values @ values))

    def summary(self) -> Summary:
        """Return the integral so far, with its standard error.

        The error is the scatter of the replicates, widened for the two halves' fits (`blind_spots.discord`), raised to
        the floor of `_blind_spot`, and combined with rounding. Controls that do not lower it are left out.
        """
        total = _merged([self._block(self.kept[2], self._corrections, self.kept[3]), *self._blocks])
        draws, (plain, plain_error) = int(total.counts.sum()), _mean(total.sums, total.counts)
        if plain == 0:
            return Summary(-np.inf, np.inf, draws, 0.0, np.inf, np.zeros(1), 1.0, False)
        value, error = _mean(total.sums - total.corrections, total.counts)
        if self.fits:
            apart = self._discord * np.exp(self._log_unit - total.log_unit) / draws
            # Half the variance of the fits' difference is the error that the halves share. All of it is a floor.
            error = max(np.sqrt(error**2 + apart**2 / 2), apart)
        negative = value <= 0
        # If the controls move the estimate far beyond its plain error, they have mass where the draws do not go.
        astray = abs(value - plain) > 5 * plain_error + 1e-12 * plain
        if negative or astray or error >= plain_error:
            value, error = plain, plain_error
        tail = np.exp(self._largest[: tail_length(draws) + 1] - total.log_unit) / plain
        # A log-weight is rounded in proportion to its size. Replicates whose sums tie are the sign of a step function.
        rounding, ties = 1e-13 + 4e-16 * abs(total.log_unit), len(np.unique((total.sums / plain).round(9))) <= 4
        error, plain_error = (
            np.hypot(max(scatter / value, self._blind_spot(corrected, ties) / draws), rounding)
            for scatter, corrected in ((error, value != plain), (plain_error, False))
        )
        size = total.sums.sum() ** 2 / total.squares
        gain = float(plain_error / error) ** 2
        return Summary(
            total.log_unit + np.log(value), float(error), draws, size, pareto_shape(tail), tail, gain, negative
        )

    def probe(self) -> None:
        """Evaluate the integrand at the rim of the cube, where the draws so far may well have no point."""
        points = rim_points(self.dim, self.draws, self.rule.thoroughness, self._rng)
        self._rim = points, self.integrand(points)[0]

    def _blind_spot(self, corrected: bool, ties: bool) -> float:
        """Return the error in the sum of the weights from a region of about one draw's volume, in units of their mean.

        All replicates can miss such a region alike, and then agree on a wrong value. Misplacing one draw changes the
        sum by the integrand's change across the region. The result is the largest such change: at the rim, at the
        largest jump in one dimension, or over the whole range of values if the replicates' sums have `ties`. With
        `corrected`, these are measured after subtracting the controls. Plain independent draws need no such floor.
        """
        points, _, log_values, replicates = self.kept
        if self.rule.points == "iid" and not corrected:
            return 0.0
        values, sizes = np.exp(log_values - self._log_unit) - corrected * self._corrections, [0.0]
        if self._rim is not None:
            rim = np.exp(np.minimum(self._rim[1] - self._log_unit, np.log(self.draws)))
            rim = rim - self.fits[0].correction(self._rim[0]) if corrected else rim
            sizes.append(rim_contrast(rim, self.dim, self.rule.thoroughness))
        if self.dim == 1:
            sizes.append(1.5 * largest_jump(points[replicates % 2 == 0, 0], values[replicates % 2 == 0]))
        return max(*sizes, float(np.ptp(values)) * (ties and self.dim > 1))

    def history(self) -> np.ndarray:
        """Return rows of (draws, log-value, standard error) as the draws accumulated. The last row is the summary's."""
        _, _, log_values, replicates = self.kept
        order = np.argsort(replicates, kind="stable")
        ranks = np.empty(len(order), int)
        ranks[order] = np.arange(len(order)) - np.searchsorted(replicates[order], replicates[order])
        last = self.summary()
        corrections = self._corrections * (last.gain > 1)
        totals = []
        for count in 2 ** np.arange(1, int(ranks.max()).bit_length() + 1):
            first = ranks < count
            totals.append(self._block(log_values[first], corrections[first], replicates[first]))
        for block in self._blocks:
            totals.append(_merged([totals[-1], replace(block, corrections=block.corrections * (last.gain > 1))]))
        rows: list[tuple[float, float, float]] = []
        for total in totals[:-1]:
            value, error = _mean(total.sums - total.corrections, total.counts)
            if value > 0 and (not rows or total.counts.sum() > 1.2 * rows[-1][0]):
                rows.append((total.counts.sum(), total.log_unit + np.log(value), error / value))
        return np.array([*rows, (last.draws, last.log_value, last.std_error)], float)

    def shares(self) -> dict[tuple[int, ...], float]:
        """Return the share of the fitted variance that goes to the controls of each set of coordinates."""
        shares: dict[tuple[int, ...], float] = {}
        for fit in self.fits:
            for term, coefficient in zip(fit.controls.terms(fit.active), fit.coefficients, strict=True):
                if coordinates := tuple(sorted(coordinate for coordinate, _ in term)):
                    shares[coordinates] = shares.get(coordinates, 0.0) + float(coefficient) ** 2
        total = sum(shares.values())
        return {coordinates: share / total for coordinates, share in shares.items() if share > 0}


def _top(log_values: np.ndarray) -> np.ndarray:
    """Return the largest log-values in descending order, as many as a tail can need."""
    if len(log_values) > MOST_IN_TAIL:
        log_values = np.partition(log_values, -MOST_IN_TAIL)[-MOST_IN_TAIL:]
    return np.sort(log_values)[::-1]


def _heaviest(rows: np.ndarray, log_values: np.ndarray) -> list[np.ndarray]:
    """Return the rows and log-values of the draws with the largest weights, in no particular order."""
    chosen = np.argpartition(-log_values, min(_NUM_HEAVIEST, len(rows) - 1))[:_NUM_HEAVIEST]
    return [rows[chosen], log_values[chosen]]


def _merged(blocks: list[_Block]) -> _Block:
    units = np.array([block.log_unit for block in blocks])
    factors = np.exp(units - units.max())
    return _Block(
        float(units.max()),
        np.sum([block.counts for block in blocks], axis=0),
        factors @ [block.sums for block in blocks],
        factors @ [block.corrections for block in blocks],
        float(factors**2 @ [block.squares for block in blocks]),
    )


def _mean(sums: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Return the pooled mean of replicates of nearly equal size, and its standard error.

    The mean is a ratio estimator over R independent replicates, so its variance is estimated by R / (R - 1) * sum((sums
    - mean * counts)^2) / sum(counts)^2.
    """
    mean = sums.sum() / counts.sum()
    return float(mean), float(np.sqrt(((sums - mean * counts) ** 2).sum() * len(sums) / (len(sums) - 1)) / counts.sum())
