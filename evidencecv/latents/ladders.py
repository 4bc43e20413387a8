"""The *ladder* of each level of a tree: the rules that the level may have, from the coarsest to the finest.

A reduction starts from the coarsest rules, and refines one level at a time while the fall in noise repays the nodes.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import prod

from evidencecv.latents.nodes import NodeRule, Rules
from evidencecv.latents.tree import Tree

# The nodes along each axis of a grid, by the latents in a block. On a smooth block, two more nodes leave a hundredth
# of the variance.
_GRIDS = {1: (8, 16, 32, 64, 256), 2: (6, 8, 16, 32, 64), 3: (4, 8, 12, 16), 4: (4, 8)}
_DRAWS = (2, 8, 16, 32, 64, 128, 256)  # the numbers of draws, which come in mirrored pairs
# By the latents in a block, the number of draws from which a grid does better. Wider blocks get a grid only after the
# last of `_DRAWS`.
_WORTH_A_GRID = {1: 4, 2: 32}
_MOST_NODES = 4096  # combinations of the levels' nodes, each of which is one evaluation of the whole model


def coarsest(tree: Tree, grids: int) -> list[Rules]:
    """Return the coarsest rules in which the lowest `grids` levels have grids, as a list of one.

    The list is empty if such a level is too wide for a grid, or if the rules have too many nodes.
    """
    ladders = [_ladder(tree, depth, depth >= len(tree.levels) - grids) for depth in range(len(tree.levels))]
    if not all(ladders):
        return []
    rules = tuple(ladder[0] for ladder in ladders)
    return [rules] if count_nodes(tree, rules) <= _MOST_NODES else []


def finer(tree: Tree, rules: Rules) -> Iterator[Rules]:
    """Yield the rules that are one step finer at one level. A grid is followed only by grids."""
    for depth, rule in enumerate(rules):
        ladder = _ladder(tree, depth, rule.grid)
        for following in ladder[ladder.index(rule) + 1 :][:1]:
            if count_nodes(tree, wider := (*rules[:depth], following, *rules[depth + 1 :])) <= _MOST_NODES:
                yield wider


def count_nodes(tree: Tree, rules: Rules) -> int:
    """Return the evaluations of the whole model that place every combination of the levels' nodes."""
    return prod(rule.nodes(level.width) for rule, level in zip(rules, tree.levels, strict=True))


def _ladder(tree: Tree, depth: int, grid: bool) -> list[NodeRule]:
    """Return one level's ladder: grids alone if `grid`, and otherwise draws followed by grids.

    Each node of an upper level costs a whole rule below it, so upper levels start with fewer nodes.
    """
    width, upper = tree.levels[depth].width, depth < len(tree.levels) - 1
    grids = [NodeRule(along, True) for along in (6,) * (upper and width == 1) + _GRIDS.get(width, ())]
    if grid:
        return grids
    draws = [NodeRule(count) for count in (1,) * upper + _DRAWS if count < _WORTH_A_GRID.get(width, _MOST_NODES)]
    return draws + [rule for rule in grids if rule.nodes(width) > draws[-1].along]
