"""The inner latents as levels of blocks. Given the blocks above them, those of a level are independent.

Independent units have one level. Pupils in classes in schools have three. Of crossed effects, the larger set is the
*leaves*, under one block that holds all the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evidencecv.latents.incidence import MOST_IN_A_BLOCK
from evidencecv.latents.indexing import places_among_equals, summing
from evidencecv.latents.splits import Split

_MOST_LEVELS = 4
_SAME_GROUPING = 0.9  # a site joins a level if it leaves this share of the blocks apart


@dataclass(frozen=True, eq=False)
class Level:
    latents: np.ndarray
    block: np.ndarray  # of each of those latents
    parent: np.ndarray  # of each block, in the level above. All zero at the top

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.block, minlength=len(self.parent))

    @cached_property
    def width(self) -> int:
        """The most latents in a block."""
        return int(self.sizes.max())

    @cached_property
    def slot(self) -> np.ndarray:
        """The place of each latent in its block."""
        return places_among_equals(self.block)

    @cached_property
    def by_block(self) -> sparse.csr_array:
        return summing(self.block, len(self.parent))


@dataclass(frozen=True, eq=False)
class Tree:
    """`levels` run from the top down. The blocks at the top are the split's groups."""

    split: Split
    levels: Sequence[Level]

    @classmethod
    def flat(cls, split: Split) -> Tree:
        return cls(split, [Level(np.arange(split.size), split.groups[: split.size], np.zeros(split.num_groups, int))])

    @classmethod
    def deepest(cls, split: Split) -> Tree:
        heights, levels = _heights(split), list[Level]()
        above = np.zeros(split.size, int)
        for height in range(heights.max(), -1, -1):
            below, labels = np.flatnonzero(heights <= height), split.groups.copy()
            if levels:
                labels[below] = _components(split, below)
            parent = np.zeros(labels[below].max() + 1 if levels else split.num_groups, int)
            parent[labels[below]] = above[below]
            levels.append(Level(own := np.flatnonzero(heights == height), labels[own], parent))
            above = labels
        return cls(split, levels)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each level begins in a list of all the blocks, and where that ends."""
        return np.cumsum([0, *(len(level.parent) for level in self.levels)])

    @cached_property
    def blocks(self) -> np.ndarray:
        """The place of each continuous latent's block in that list."""
        blocks = np.empty(self.split.size, int)
        for start, level in zip(self.starts, self.levels, strict=False):
            blocks[level.latents] = start + level.block
        return blocks

    @cached_property
    def owners(self) -> np.ndarray:
        """The lowest block that each term depends on. Terms of no inner latent form one more, after all the others."""
        split = self.split
        blocks = np.r_[self.blocks, split.groups[split.size :]]
        owners, (rows, columns) = np.full(split.terms.count, 0 if split.num_dense else -1), split.pattern.nonzero()
        np.maximum.at(owners, rows, blocks[columns])
        return owners % (self.starts[-1] + 1)

    @cached_property
    def by_owner(self) -> sparse.csc_array:
        """Sums the terms of each block. It is stored by columns, so that a million terms are read in their order."""
        return summing(self.owners, self.starts[-1] + 1).tocsc()

    @cached_property
    def by_parent(self) -> list[sparse.csr_array]:
        """For each level, the matrix that sums over the children of each block above it."""
        counts = [1, *np.diff(self.starts)]
        return [summing(level.parent, count) for level, count in zip(self.levels, counts, strict=False)]


def _heights(split: Split) -> np.ndarray:
    """Return each latent's level, counted from the leaves.

    A level starts from one of the largest sites that are left. Putting a small site below a large one would link the
    latents of the large one densely.
    """
    heights = np.full(split.size, _MOST_LEVELS)
    left = [] if split.discrete else [own for own in split.blocks.values() if own[0] < split.num_sparse]
    for height in range(_MOST_LEVELS - 1):
        count, largest = 0, len(left[0]) if left else 0
        for own in list(left):
            trial = heights.copy()
            trial[own] = height
            labels = _components(split, below := np.flatnonzero(trial <= height))
            sizes = np.bincount(labels[trial[below] == height])
            fits = sizes.max() <= min(MOST_IN_A_BLOCK, sizes.sum() / 2)
            if fits and (labels.max() + 1 >= _SAME_GROUPING * count if count else 2 * len(own) >= largest):
                heights, count, left = trial, labels.max() + 1, [each for each in left if each is not own]
        if not count:
            break
    return np.unique(heights, return_inverse=True)[1]


def _components(split: Split, latents: np.ndarray) -> np.ndarray:
    return connected_components(split.links[latents][:, latents], directed=False)[1]
