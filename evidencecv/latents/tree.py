"""The inner latents as a tree: *levels* of *blocks*, which are independent given the blocks above them.

Each block can then be summed by itself. Independent units have one level, and pupils in classes in schools have three.
The blocks of the lowest level are the *leaves*. Of crossed effects, the larger set is the leaves, under one block that
holds all the rest.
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

_MOST_LEVELS = 4  # each level multiplies the number of nodes
_SAME_GROUPING = 0.9  # a site joins a level if the level keeps at least this share of its number of blocks


@dataclass(frozen=True, eq=False)
class Level:
    """The latents of one level of a tree, and their blocks."""

    latents: np.ndarray  # indices among the inner latents
    block: np.ndarray  # the block of each of those latents
    parent: np.ndarray  # for each block, its parent in the level above; all zero at the top

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.block, minlength=len(self.parent))

    @cached_property
    def width(self) -> int:
        """Return the most latents that a block has."""
        return int(self.sizes.max())

    @cached_property
    def slot(self) -> np.ndarray:
        """Return the place of each latent in its block."""
        return places_among_equals(self.block)

    @cached_property
    def by_block(self) -> sparse.csr_array:
        return summing(self.block, len(self.parent))


@dataclass(frozen=True, eq=False)
class Tree:
    """The levels of a split's inner latents, from the top down. The blocks at the top are the split's groups."""

    split: Split
    levels: Sequence[Level]

    @classmethod
    def flat(cls, split: Split) -> Tree:
        """Return the tree with one level, in which each group is a single block."""
        return cls(split, [Level(np.arange(split.size), split.groups[: split.size], np.zeros(split.num_groups, int))])

    @classmethod
    def deepest(cls, split: Split) -> Tree:
        """Return the tree with as many levels as the pattern allows."""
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
        """Return where each level begins in the list of all blocks, followed by the length of that list."""
        return np.cumsum([0, *(len(level.parent) for level in self.levels)])

    @cached_property
    def blocks(self) -> np.ndarray:
        """Return each continuous latent's block, as an index into the list of all blocks."""
        blocks = np.empty(self.split.size, int)
        for start, level in zip(self.starts, self.levels, strict=False):
            blocks[level.latents] = start + level.block
        return blocks

    @cached_property
    def owners(self) -> np.ndarray:
        """Return each term's *owner*, which is the lowest block that it depends on.

        The terms that depend on no inner latent get one extra owner, numbered after all the blocks.
        """
        split = self.split
        blocks = np.r_[self.blocks, split.groups[split.size :]]
        owners, (rows, columns) = np.full(split.terms.count, 0 if split.num_dense else -1), split.pattern.nonzero()
        np.maximum.at(owners, rows, blocks[columns])
        return owners % (self.starts[-1] + 1)

    @cached_property
    def by_owner(self) -> sparse.csc_array:
        """Return the matrix that sums the terms by owner. It is stored by columns, to read the terms in their order."""
        return summing(self.owners, self.starts[-1] + 1).tocsc()

    @cached_property
    def by_parent(self) -> list[sparse.csr_array]:
        """Return, for each level, the matrix that sums its blocks by their parents."""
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
