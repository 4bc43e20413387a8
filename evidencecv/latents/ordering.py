"""The order in which a sparse Cholesky factorisation takes the latents, so that it needs few array operations.

Each *level* eliminates, all at once, latents that share no entry. Groups of k effects take k levels, and a chain takes
some for each halving of its length. What is left is a dense *border*. The last row and column stand for the constant 1,
so the matrix holds a whole quadratic: with v the latents followed by 1, the sum of squares is v' H v.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from scipy import sparse

from evidencecv.latents.indexing import owners
from evidencecv.latents.limits import MOST_NUMBERS, Obstacle

MOST_IN_THE_BORDER = 2048
_FEWEST_IN_A_LEVEL, _LEAST_SHARE = 8, 1 / 32  # latents, and their share of those that are left
_LEVEL_WORK = 500  # the overhead of a level, in updates of an entry
_DENSE_SPEED = 80  # multiplications of a dense product in the time of one such update
_ROUNDS = 8  # of the search for latents that share no entry


@dataclass(frozen=True, eq=False)
class Ordering:
    """`order` lists the latents by level, then those of the border, and last the constant. Its *ranks* index it.

    `links` has a matrix for each level: the later ranks that each of its latents shares an entry with, fill included.
    """

    order: np.ndarray
    links: Sequence[sparse.csr_array]

    @classmethod
    def cheapest(
        cls, pattern: sparse.csr_array, blocks: Sequence[np.ndarray], first: Sequence[np.ndarray] = ()
    ) -> Ordering:
        """Of a symmetric pattern with a full diagonal. The fullest `blocks` may go to the border whole.

        Before them, each of the `first` sets of latents is eliminated in turn, to its end.
        """
        degrees, best = np.diff(pattern.indptr), None
        blocks, stages = sorted(blocks, key=lambda block: degrees[block].mean()), np.zeros(len(degrees), int)
        for stage, latents in enumerate(first):
            stages[latents] = stage - len(first)
        for kept in [*range(1, len(blocks) + 1), 0]:
            left = np.sort(np.concatenate([np.zeros(0, int), *first, *blocks[:kept]]))
            found = cls._by_levels(pattern, left, stages, best)
            best = found if found and found.work < (best.work if best else inf) else best
        if best is None:
            raise Obstacle(f"more than {MOST_IN_THE_BORDER:,} of the latents are densely linked")
        return best

    @classmethod
    def _by_levels(
        cls, pattern: sparse.csr_array, left: np.ndarray, stages: np.ndarray, best: Ordering | None
    ) -> Ordering | None:
        size, rng = pattern.shape[0], np.random.default_rng(0)
        rows, allowed = pattern[left].astype(bool), min(best.work if best else inf, MOST_NUMBERS)
        done, levels, links = np.zeros(size, bool), [], []
        while len(left):
            stage = stages[left].min()
            chosen = _apart(rows[:, left], np.diff(rows.indptr) + rng.random(len(left)), stages[left] == stage)
            if not stage and chosen.sum() < max(_FEWEST_IN_A_LEVEL, _LEAST_SHARE * len(left)):
                break
            levels.append(left[chosen])
            done[levels[-1]] = True
            rows.data &= ~done[rows.indices]
            rows.eliminate_zeros()
            links.append(own := rows[chosen])
            near = own[:, left := left[~chosen]]
            if (allowed := allowed - np.diff(near.indptr) @ np.diff(own.indptr).astype(float) / 2) < 0:
                return None
            rows = (rows[~chosen] + near.T @ own).tocsr()
        order = np.concatenate([*levels, np.flatnonzero(~done)])
        if (~done).sum() > MOST_IN_THE_BORDER + 1:
            return None
        return cls(order, [own[:, order].sorted_indices() for own in links])

    @cached_property
    def ranks(self) -> np.ndarray:
        return np.argsort(self.order)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first rank of each level, and of the border."""
        return np.cumsum([0, *(own.shape[0] for own in self.links)])

    @property
    def border(self) -> int:
        """Its size, with the constant."""
        return int(len(self.order) - self.starts[-1])

    @cached_property
    def _updates(self) -> tuple[float, float, float]:
        """The work of the levels on each other; and on the border, entry by entry and as one dense product."""
        each = np.concatenate([np.zeros(0), *(np.diff(own.indptr) for own in self.links)])
        far = np.concatenate([np.zeros(0), *(np.diff(own[:, self.starts[-1] :].indptr) for own in self.links)])
        pairs, far_pairs, cells = each @ (each + 1) / 2, far @ (far + 1) / 2, len(far) * self.border
        dense = cells * (1 + self.border / _DENSE_SPEED) if cells < MOST_NUMBERS else inf
        return pairs - far_pairs + each.sum(), far_pairs, dense

    @property
    def dense_updates(self) -> bool:
        """Whether the levels update the border as one dense product."""
        return self._updates[2] < self._updates[1]

    @property
    def work(self) -> float:
        among, *on_the_border = self._updates
        corner = self.border**2 * (1 + self.border / (4 * _DENSE_SPEED))
        return _LEVEL_WORK * len(self.links) + among + min(on_the_border) + corner

    @cached_property
    def _keys(self) -> np.ndarray:
        """Of the stored entries of the levels: for each level its diagonal, and then its links."""
        size, keys = len(self.order), [np.zeros(0, int)]
        for first, own in zip(self.starts, self.links, strict=False):
            keys += [(first + np.arange(own.shape[0])) * (size + 1), (first + owners(own)) * size + own.indices]
        return np.concatenate(keys)

    @cached_property
    def _sorter(self) -> np.ndarray:
        return np.argsort(self._keys)

    @property
    def size(self) -> int:
        """Of the flat form of a matrix: the entries of the levels, and then the border's square."""
        return len(self._keys) + self.border**2

    def places(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Where the entries between these ranks lie in the flat form. Of the border, only the lower triangle counts."""
        low, high, first = np.minimum(one, other).astype(int), np.maximum(one, other).astype(int), self.starts[-1]
        places, early = len(self._keys) + (high - first) * self.border + low - first, low < first
        keys = low[early] * len(self.order) + high[early]
        places[early] = self._sorter[np.searchsorted(self._keys, keys, sorter=self._sorter)]
        return places


def _apart(pattern: sparse.csr_array, priority: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Return a mask of rows that share no entry. A row is taken if it comes before all its undecided neighbours."""
    priority = np.where(eligible, np.argsort(np.argsort(priority)), inf)
    chosen = np.zeros(len(priority), bool)
    for _ in range(_ROUNDS):
        chosen |= (priority < inf) & (np.minimum.reduceat(priority[pattern.indices], pattern.indptr[:-1]) == priority)
        priority[pattern @ chosen] = inf
    return chosen
