"""The order in which a sparse Cholesky factorisation takes the latents, so that it needs few array operations.

Each *level* eliminates, all at once, latents that share no entry of the matrix. These are not the levels of a `Tree`:
groups of k effects take k of them, and a chain takes some for each halving of its length. The latents that are left
form the *border*, which is factorised as a dense matrix.

The last row and column stand for the constant 1, so the matrix H holds a whole quadratic: with v the latents followed
by 1, the sum of squares is v' H v. H is stored as a vector, its *flat form*, which holds the entries of the levels and
then the border's square.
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

MOST_IN_THE_BORDER = 2048  # latents; the time of a dense factorisation grows with their cube
_FEWEST_IN_A_LEVEL = 8  # latents; rather than form a smaller level, the rest go to the border
_LEAST_SHARE = 1 / 32  # the same limit, as a share of the latents that are left
_LEVEL_WORK = 500  # the overhead of a level, in the unit of `Ordering.work`: the update of one sparse entry
_DENSE_SPEED = 80  # the multiplications that a dense product does in the time of one such update
_ROUNDS = 8  # of the search for latents that share no entry; more rounds could only add to a level


@dataclass(frozen=True, eq=False)
class Ordering:
    """An elimination order, with the sparse pattern of the Cholesky factor that it gives.

    Attributes:
        order: The latents by level, then those of the border, and last the constant. A latent's place in it is its
            *rank*.
        links: For each level, a (latents of the level, ranks) matrix. It marks the later ranks with which each latent
            shares an entry, fill-in included.
    """

    order: np.ndarray
    links: Sequence[sparse.csr_array]

    @classmethod
    def cheapest(
        cls, pattern: sparse.csr_array, blocks: Sequence[np.ndarray], first: Sequence[np.ndarray] = ()
    ) -> Ordering:
        """Return the ordering with the least `work` among those tried, or raise `Obstacle` if all are too large.

        Args:
            pattern: The symmetric pattern of the matrix, with a full diagonal and the constant last.
            blocks: Sets of latents, such as sites. Those with the most links are tried in the border as a whole.
            first: Sets of latents that are eliminated before all others, each completely before the next.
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
        """Return an ordering whose levels take latents of `left`, the lowest `stages` first.

        The result is None if its border is too large, or as soon as its work is seen to exceed that of `best`.
        """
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
        """Return the first rank of each level, and of the border."""
        return np.cumsum([0, *(own.shape[0] for own in self.links)])

    @property
    def border(self) -> int:
        """Return the size of the border, including the constant."""
        return int(len(self.order) - self.starts[-1])

    @cached_property
    def _updates(self) -> tuple[float, float, float]:
        """Return the work of three kinds of update: among the levels, sparsely on the border, and densely on it."""
        each = np.concatenate([np.zeros(0), *(np.diff(own.indptr) for own in self.links)])
        far = np.concatenate([np.zeros(0), *(np.diff(own[:, self.starts[-1] :].indptr) for own in self.links)])
        pairs, far_pairs, cells = each @ (each + 1) / 2, far @ (far + 1) / 2, len(far) * self.border
        dense = cells * (1 + self.border / _DENSE_SPEED) if cells < MOST_NUMBERS else inf
        return pairs - far_pairs + each.sum(), far_pairs, dense

    @property
    def dense_updates(self) -> bool:
        """Return whether it is cheaper for the levels to update the border by one dense product."""
        return self._updates[2] < self._updates[1]

    @property
    def work(self) -> float:
        """Return the predicted time of one factorisation, in updates of a sparse entry."""
        among, *on_the_border = self._updates
        corner = self.border**2 * (1 + self.border / (4 * _DENSE_SPEED))
        return _LEVEL_WORK * len(self.links) + among + min(on_the_border) + corner

    @cached_property
    def _keys(self) -> np.ndarray:
        """Return a key, made of its two ranks, for each entry of the levels in the flat form.

        Each level has its diagonal first, and then its links.
        """
        size, keys = len(self.order), [np.zeros(0, int)]
        for first, own in zip(self.starts, self.links, strict=False):
            keys += [(first + np.arange(own.shape[0])) * (size + 1), (first + owners(own)) * size + own.indices]
        return np.concatenate(keys)

    @cached_property
    def _sorter(self) -> np.ndarray:
        return np.argsort(self._keys)

    @property
    def size(self) -> int:
        """Return the length of the flat form."""
        return len(self._keys) + self.border**2

    def places(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return where the entries between these ranks lie in the flat form. The border uses its lower triangle."""
        low, high, first = np.minimum(one, other).astype(int), np.maximum(one, other).astype(int), self.starts[-1]
        places, early = len(self._keys) + (high - first) * self.border + low - first, low < first
        keys = low[early] * len(self.order) + high[early]
        places[early] = self._sorter[np.searchsorted(self._keys, keys, sorter=self._sorter)]
        return places


def _apart(pattern: sparse.csr_array, priority: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Return a mask of `eligible` rows that share no entry.

    In each round, a row is taken if its `priority` is lower than that of all its undecided neighbours.
    """
    priority = np.where(eligible, np.argsort(np.argsort(priority)), inf)
    chosen = np.zeros(len(priority), bool)
    for _ in range(_ROUNDS):
        chosen |= (priority < inf) & (np.minimum.reduceat(priority[pattern.indices], pattern.indptr[:-1]) == priority)
        priority[pattern @ chosen] = inf
    return chosen
