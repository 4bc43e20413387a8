"""A chain with any likelihood: a grid at each step, summed over all paths.

Setting the even steps to one node and the odd steps to another gives every pair of neighbours at once, so K nodes take
K squared evaluations.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from evidencecv.latents.conditional import Given
from evidencecv.latents.field import Field, Gaussian
from evidencecv.latents.nodes import Estimate, corrected, pick, shifted_nodes

_FINENESS = (6, 9, 14)  # nodes, for each time that a step's deviation given its neighbours goes into its whole one
_USUAL_STIFFNESS, _MOST_NODES, _MOST_NUMBERS = 3, 64, 2**24
_GAUSSIAN_LEVEL = 2


class Chain(Field):
    name, levels = "chain", len(_FINENESS)

    @property
    def feasible(self) -> bool:
        return self.layout.width == 1 and not self.layout.border

    def nodes(self, level: int, modes: int) -> int:
        return (_FINENESS[level] * _USUAL_STIFFNESS) ** 2

    def most_evals(self, level: int, modes: int) -> int:
        return super().most_evals(level, modes) + _MOST_NODES**2

    def least_noise(self, given: Given, start: np.ndarray, level: int, rng: np.random.Generator) -> float:
        """That of draws, where the chain is too stiff for a grid."""
        if (found := self.laplace(given, start)) is None or self._grid(found, level)[0]:
            return 0.0
        return super().least_noise(given, start, _GAUSSIAN_LEVEL, rng)

    def _grid(self, gaussian: Gaussian, level: int) -> tuple[int, np.ndarray]:
        """The nodes at each step, or 0 if they would be too many, and the deviation of each step."""
        steps, (diagonal, below) = self.split.size, gaussian.factor.band
        recursion = np.stack([np.ones(steps), -((below / diagonal) ** 2)])
        deviations = np.sqrt(lapack.dtbtrs(recursion, diagonal[:, None] ** -2.0, uplo="L", trans="T")[0][:, 0])
        stiffness = np.quantile(deviations * np.sqrt(diagonal**2 + np.r_[0, below[:-1]] ** 2), 0.9)
        count = np.ceil(_FINENESS[level] * stiffness)
        return int(count) if count <= _MOST_NODES and steps * count**2 <= _MOST_NUMBERS else 0, deviations

    def around(self, given: Given, gaussian: Gaussian, level: int, rng: np.random.Generator) -> Estimate:
        """A chain that is too stiff for a grid has few ways to move, and so is near Gaussian."""
        order, steps, (count, deviations) = self.layout.order, self.split.size, self._grid(gaussian, level)
        if not count:
            return super().around(given, gaussian, _GAUSSIAN_LEVEL, rng)
        noise, log_weights = shifted_nodes(count, rng.random(steps))
        nodes = gaussian.centre[order, None] + deviations[:, None] * noise
        columns = np.empty((steps, count, count))
        columns[order[0::2]], columns[order[1::2]] = nodes[0::2, :, None], nodes[1::2, None, :]
        links = given.terms(columns.reshape(steps, -1), by=self._by_step).reshape(steps, count, count)
        links[0::2] = links[0::2].mT.copy()  # from the node of the step before, to the step's own
        log_value, path = _sum_over_paths(links + (log_weights + np.log(deviations)[:, None])[:, None, :], rng)
        inner = np.empty(steps)
        inner[order] = nodes[np.arange(steps), path]
        claimed = links[np.arange(steps), np.r_[0, path[:-1]], path].sum()
        return Estimate(corrected(log_value, claimed, given.whole(inner)), inner, np.zeros(0))

    @cached_property
    def _by_step(self) -> sparse.csr_array:
        """Sums the terms by the last step that they depend on."""
        rows, latents = self.pattern.nonzero()
        last = np.full(self.pattern.shape[0], -1)
        np.maximum.at(last, rows, np.argsort(self.layout.order)[latents])
        owned = np.flatnonzero(last >= 0)
        return sparse.csr_array((np.ones(len(owned)), (last[owned], owned)), (self.split.size, len(last)))


def _sum_over_paths(links: np.ndarray, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """ln of the sum over all paths from node 0 through (steps, from, to) log-weights, and one path drawn by them.

    Neighbours are multiplied in pairs, then the products in pairs, and so on, which needs no loop over the steps.
    """
    tops = np.maximum(links.max(axis=(1, 2)), -1e300)
    log_value, tree = tops.sum(), [np.exp(links - tops[:, None, None])]
    while (count := len(tree[-1])) > 1:
        products = tree[-1][0 : count - 1 : 2] @ tree[-1][1::2]
        tops = np.maximum(products.max(axis=(1, 2)), 1e-300)
        log_value += np.log(tops).sum()
        tree.append(np.concatenate([products / tops[:, None, None], tree[-1][count - count % 2 :]]))
    log_value += np.log(tree[-1][0, 0].sum())
    ends = pick(tree[-1][:, 0], rng)
    for level in tree[-2::-1]:
        pairs, finer = np.arange(len(level) // 2), np.empty(len(level), int)
        starts = np.r_[0, ends[:-1]][pairs]
        finer[2 * pairs] = pick(level[2 * pairs, starts] * level[2 * pairs + 1, :, ends[pairs]], rng)
        finer[2 * pairs + 1], finer[-1] = ends[pairs], ends[-1]
        ends = finer
    return float(log_value), ends
