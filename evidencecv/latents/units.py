"""Independent units. One evaluation of the model places a node in every unit at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from evidencecv.latents.conditional import Conditional, Given
from evidencecv.latents.nodes import Estimate, corrected, pick, shifted_nodes, weigh
from evidencecv.latents.splits import Split

# Along an axis, by the axes. On a smooth unit, two more nodes leave a hundredth of the variance.
_NODES = {1: (8, 10, 16, 32, 64, 256), 2: (8, 16, 32, 64), 3: (4, 8, 12, 16), 4: (4, 8)}
_MOST_STEPS, _FIRST_RADIUS = 30, 3.0
_CENTRED = 0.02  # the squared length of a Newton step, in standard deviations, at which the climb ends
_FLATTEST = 0.25  # curvature, in that of the prior
_APART, _NEGLIGIBLE = 3.0, np.log(1e-6)  # for a mode to need nodes of its own: its distance, and its share
_WEIGHTLESS = 1e-12


@dataclass(frozen=True, eq=False)
class _Frames:
    """A Gaussian for each unit."""

    centre: np.ndarray  # (units, dim)
    axes: np.ndarray  # (units, dim, dim), orthogonal columns
    height: np.ndarray

    @property
    def log_volume(self) -> np.ndarray:
        return 0.5 * np.log((self.axes**2).sum(axis=1)).sum(axis=1)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared, of (units, dim, count) points."""
        inverse = self.axes.mT / (self.axes**2).sum(axis=1)[:, :, None]
        return (_times(inverse, points - self.centre[:, :, None]) ** 2).sum(axis=1)


class Units:
    """Newton steps centre a product rule on each unit's mode, or on each of its modes, in each discrete state."""

    name, differentiable = "units", True

    def __init__(self, split: Split) -> None:
        self.split, self.dim, self.count = split, split.widest, int(split.groups.max()) + 1
        self.unit, self.discrete_unit = np.split(split.groups, [split.size])
        self.slot = _ranks(self.unit)
        self.conditional = Conditional(split, self.slot)
        self.spare = np.ones((self.count, self.dim))  # a unit with fewer latents is filled up with standard normals
        self.spare[self.unit, self.slot] = 0.0
        self.flattest = 1e-12 if split.terms.by_value else _FLATTEST
        counts, slots = split.terms.density.state_counts, _ranks(self.discrete_unit)
        most = [int(counts[slots == slot].max()) for slot in range(slots.max(initial=-1) + 1)]
        own_counts = np.ones((self.count, len(most)), int)
        own_counts[self.discrete_unit, slots] = counts
        joint = np.array(list(np.ndindex(*most)), int)
        self.states = np.minimum(joint[:, slots], counts - 1).astype(float)  # (joint states, discrete latents)
        self.possible = np.asarray((joint[:, None] < own_counts).all(axis=2))  # (joint states, units)
        self.levels = len(_NODES[self.dim])

    def nodes(self, level: int, modes: int) -> int:
        return len(self.states) * modes * _NODES[self.dim][level] ** self.dim

    def most_evals(self, level: int, modes: int) -> int:
        starts = 1 + len(self._starts()) * (modes > 1)
        return len(self.states) * starts * (_MOST_STEPS + 1) + 2 * self.nodes(level, modes) + 1

    def centre(self, given: Given, start: np.ndarray) -> np.ndarray:
        return self._climb(given, self.states[0], self._by_unit(start)).centre[self.unit, self.slot]

    def count_modes(self, given: Given, start: np.ndarray) -> int:
        """The most that any unit has."""
        found = (self._modes(given, states, start, len(self._starts())) for states in self.states)
        return max(sum(bool((frames.height > -np.inf).any()) for frames in modes) for modes in found)

    def least_noise(self, given: Given, start: np.ndarray, level: int, rng: np.random.Generator) -> float:
        """Repeats show all of it, for a shifted grid has no rare weights."""
        return 0.0

    def integrate(
        self, given: Given, start: np.ndarray, level: int, modes: int, rng: np.random.Generator, gradient: bool
    ) -> Estimate:
        pieces = list(self._pieces(given, start, level, modes, rng))
        nodes, sums, log_weights = (np.concatenate([piece[part] for piece in pieces], axis=-1) for part in range(3))
        totals, shares = weigh(sums[:-1] + log_weights)
        columns, chosen = nodes[self.unit, self.slot], pick(shares, rng)
        each = nodes.shape[-1] // len(self.states)
        inner = columns[np.arange(len(columns)), chosen[self.unit]]
        states = self.states[chosen[self.discrete_unit] // each, np.arange(len(self.discrete_unit))]
        claimed = sums[np.arange(self.count), chosen].sum()
        log_value = corrected(totals.sum(), claimed, given.whole(inner, states))
        if not gradient or log_value == -np.inf:
            return Estimate(log_value, inner, states, np.zeros(len(given.outer)))
        # The slope of the log integral is the mean slope of the log integrand. Far nodes may have none.
        columns = np.where(shares[self.unit] > _WEIGHTLESS, columns, inner[:, None])
        shares = np.vstack([np.where(shares > _WEIGHTLESS, shares, 0.0), np.full(shares.shape[1], 1 / shares.shape[1])])
        parts = zip(*(np.split(each, len(self.states), axis=1) for each in (columns, shares)), self.states, strict=True)
        return Estimate(log_value, inner, states, np.sum([given.outer_slope(*part) for part in parts], axis=0))

    def _pieces(
        self, given: Given, start: np.ndarray, level: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each state and mode: the nodes (units, dim, K), the sums of the terms there, and the log-weights."""
        along = _NODES[self.dim][level]
        grid = np.arange(self.dim)[:, None], np.indices((along,) * self.dim).reshape(self.dim, -1)
        for states, possible in zip(self.states, self.possible, strict=True):
            modes = self._modes(given, states, start, count)
            for index, frames in enumerate(modes):
                noise, log_weights = shifted_nodes(along, rng.random((self.count, self.dim)))
                if self.dim > 1:
                    noise, log_weights = noise[:, *grid], log_weights[:, *grid]
                nodes = frames.centre[:, :, None] + _times(frames.axes, noise)
                log_weights = log_weights.sum(axis=1) + np.where(possible, frames.log_volume, -np.inf)[:, None]
                if self.spare.any():
                    log_weights -= 0.5 * (self.spare[:, :, None] * (nodes**2 + np.log(2 * np.pi))).sum(axis=1)
                if count > 1:  # each mode's rule takes the share of the integrand that its Gaussian claims
                    claims = [each.height[:, None] - 0.5 * each.distances(nodes) for each in modes]
                    log_weights += claims[index] - np.logaddexp.reduce(claims)
                yield nodes, given.sums(nodes[self.unit, self.slot], states), log_weights

    def _modes(self, given: Given, states: np.ndarray, start: np.ndarray, count: int) -> list[_Frames]:
        """The largest first. Where a unit has fewer, the rest have no height."""
        first = self._climb(given, states, self._by_unit(start))
        if count == 1:
            return [first]
        found = [first, *(self._climb(given, states, np.tile(own, (self.count, 1))) for own in self._starts())]
        centres, axes, heights = (
            np.stack(parts) for parts in zip(*(vars(each).values() for each in found), strict=True)
        )
        masses, units = heights + [each.log_volume for each in found], np.arange(self.count)
        masses[masses < masses.max(axis=0) + _NEGLIGIBLE] = -np.inf
        modes: list[_Frames] = []
        for _ in range(count):
            best = masses.argmax(axis=0), units
            height = np.where(masses[best] > -np.inf, heights[best], -np.inf if modes else 0.0)
            modes.append(_Frames(centres[best], axes[best], height))
            masses[~(modes[-1].distances(np.moveaxis(centres, 0, -1)).T > _APART**2)] = -np.inf
        return modes

    def _starts(self) -> np.ndarray:
        count = 8 * min(self.dim, 2)
        return 1.7 * ndtri(qmc.Sobol(self.dim, scramble=False).random(count) + 0.5 / count)

    def _climb(self, given: Given, states: np.ndarray, centre: np.ndarray) -> _Frames:
        """Damped Newton steps. Stopping short costs variance only."""
        height, slope, axes = self._local(given, states, centre)
        length, radius = np.ones(self.count), np.full(self.count, _FIRST_RADIUS)
        for done in range(_MOST_STEPS + 1):
            step = _times(axes, _times(axes.mT, slope[:, :, None]))[:, :, 0]
            promise = (step * slope).sum(axis=1)
            if done == _MOST_STEPS or not (promise * np.minimum(length, 1) > _CENTRED).any():
                break
            factor = np.minimum(length, radius / np.sqrt((step**2).sum(axis=1) + 1e-300))
            trial = centre + factor[:, None] * step
            new_height, new_slope, new_axes = self._local(given, states, trial)
            better, short = new_height >= height, (new_slope * step).sum(axis=1) > 0.25 * promise
            radius = np.where(better & (factor < length), 2 * radius, radius)
            length = np.where(better, np.where(short, 2 * factor, 1.0), factor / 4)
            centre, slope = np.where(better[:, None], trial, centre), np.where(better[:, None], new_slope, slope)
            height, axes = np.where(better, new_height, height), np.where(better[:, None, None], new_axes, axes)
        return _Frames(centre + np.where(promise < _CENTRED, 1.0, 0.0)[:, None] * step, axes, height)

    def _local(self, given: Given, states: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unit's height, slope and axes. Where they are undefined, the prior's axes and no slope."""
        by_unit = self.conditional.by_group
        terms, firsts, seconds = given.derivatives(centre[self.unit, self.slot], states)
        height = (by_unit @ terms)[:-1] - 0.5 * (self.spare * centre**2).sum(axis=1)
        slope = np.column_stack([by_unit @ row for row in firsts])[:-1] - self.spare * centre
        entries = -np.column_stack([by_unit @ row for row in seconds])[:-1]
        broken = ~(np.abs(height) + np.abs(slope).sum(axis=1) + np.abs(entries).sum(axis=1) < 1e150)
        curvature = np.zeros((self.count, self.dim, self.dim))
        curvature[:, *self.conditional.pairs] = entries
        curvature += self.spare[:, :, None] * np.eye(self.dim)
        height[broken], slope[broken], curvature[broken] = -np.inf, 0.0, np.eye(self.dim)
        values, vectors = np.linalg.eigh(curvature) if self.dim > 1 else (curvature[:, 0], np.ones(1))
        return height, slope, vectors / np.sqrt(np.maximum(np.abs(values), self.flattest))[:, None]

    def _by_unit(self, inner: np.ndarray) -> np.ndarray:
        centre = np.zeros((self.count, self.dim))
        centre[self.unit, self.slot] = inner
        return centre


def _times(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns


def _ranks(labels: np.ndarray) -> np.ndarray:
    """The position of each entry among those with its label."""
    order, ranks = np.argsort(labels, kind="stable"), np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks
