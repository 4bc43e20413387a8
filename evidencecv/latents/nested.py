"""An inner integral as nested sums over a tree, with nodes that a Gaussian guides.

One evaluation of the model places a node in every block at once. Each block is summed by itself for each node of those
above it, since one weight over all the blocks would have the variance of their sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from evidencecv.latents import ladders
from evidencecv.latents.conditional import Conditional, Given
from evidencecv.latents.guide import CENTRED, EXACT, MOST_STEPS, Gaussians, Guide
from evidencecv.latents.indexing import places_among_equals, summed
from evidencecv.latents.modes import has_other_modes, modes_of_units, starts_of
from evidencecv.latents.nodes import Estimates, Generators, Rules, corrected, log_totals, pick, place, shares_of
from evidencecv.latents.plan import Plan, moves
from evidencecv.latents.slopes import mean_slopes
from evidencecv.latents.splits import MOST_IN_A_UNIT, SURELY_EFFECTS
from evidencecv.latents.tree import Tree


class Nested:
    """The inner integral of one split, under any rules.

    A single rule sums each independent group as a whole, on the `flat` tree. Several rules sum the levels of the `deep`
    tree, one rule for each. If the groups are units, each is summed in each of its discrete states, and at each of its
    modes. An argument `modes` is the number of modes of each unit that get nodes.
    """

    def __init__(self, conditional: Conditional) -> None:
        self.split, self.conditional = (split := conditional.split), conditional
        self.flat, self.deep = Tree.flat(split), Tree.deepest(split)
        self._top, self._unit_of_state = self.flat.levels[0], split.groups[split.size :]
        counts, slots = split.terms.state_counts, places_among_equals(self._unit_of_state)
        most = [int(counts[slots == slot].max()) for slot in range(slots.max(initial=-1) + 1)]
        own_counts = np.ones((split.num_groups, len(most)), int)
        own_counts[self._unit_of_state, slots] = counts
        joint = np.array(list(np.ndindex(*most)), int)
        self.states = np.minimum(joint[:, slots], counts - 1).astype(float)  # (joint states, discrete latents)
        self._possible = np.asarray((joint[:, None] < own_counts).all(axis=2))  # (joint states, groups)

    @cached_property
    def guide(self) -> Guide:
        """Return the `Guide` of this split, or raise `Obstacle` if its Cholesky factor would be too large."""
        return Guide(self.conditional, self.flat, self.deep)

    def words(self, rules: Rules) -> dict[str, str]:
        """Return `Diagnostics.integrated_out`. Where units hang from a few fixed effects, only the units are named."""
        split, leaves = self.split, self._tree(rules).levels[-1]
        lowest = [name for name, own in split.blocks.items() if own[0] in leaves.latents]
        few_above = all(len(own) < SURELY_EFFECTS for name, own in split.blocks.items() if name not in lowest)
        scalars = leaves.width == 1 and len(split.outer) > 1
        if few_above and leaves.width <= MOST_IN_A_UNIT and (scalars or rules[-1].grid or len(rules) > 1):
            return dict.fromkeys(lowest, "units")
        return dict.fromkeys(split.sites, "field")

    def all_grids(self, rules: Rules) -> bool:
        """Return whether every level has a grid. With fixed shifts, such estimates are smooth and beat Laplace's."""
        return all(rule.grid for rule in rules)

    def draws_at_the_top(self, rules: Rules) -> bool:
        """Return whether the estimates' `log_weights` belong to several mirrored pairs of draws."""
        return not rules[0].grid and rules[0].along > 2

    def differentiable(self, rules: Rules) -> bool:
        """Return whether the rules are so accurate that the mean gradient at their nodes is that of the estimate."""
        return self.all_grids(rules)

    def first_rules(self, modes: int = 1) -> list[Rules]:
        """Return the coarsest rules of each kind, or none if the split cannot serve so many `modes`.

        Grids are listed from the start, because refinement may give up on draws before it reaches a grid.
        """
        grids = ladders.coarsest(self.flat, grids=1) if self.split.has_small_groups else []
        if modes > 1 or self.split.discrete:
            return grids
        nested = (own for count in (0, 1, len(self.deep.levels)) for own in ladders.coarsest(self.deep, count))
        return list(dict.fromkeys([*grids, *nested, *ladders.coarsest(self.flat, grids=0)]))

    def finer(self, rules: Rules) -> Iterator[Rules]:
        return ladders.finer(self._tree(rules), rules)

    def nodes(self, rules: Rules, modes: int) -> int:
        """Return the evaluations of the whole model that the nodes of one inner integral take."""
        return len(self.states) * modes * ladders.count_nodes(self._tree(rules), rules)

    def climbs(self, modes: int) -> int:
        """Return the number of climbs that one inner integral takes."""
        return len(self.states) * (1 if modes == 1 else 1 + len(starts_of(self._top)))

    def most_evals(self, rules: Rules, modes: int) -> int:
        """Return a bound on the evaluations of the whole model that one inner integral and its gradient take."""
        return self.climbs(modes) * (MOST_STEPS + 5) + 2 * self.nodes(rules, modes) + 3

    def mode(self, given: Given, start: np.ndarray, close: float = EXACT, state: int = 0) -> Gaussians:
        """Return the Gaussians at the inner mode, in the joint discrete `state`. `close` is as in `Guide.climb`."""
        return self.guide.climb(given, start, self.states[state], close, or_the_prior=True)

    def count_modes(self, given: Given, start: np.ndarray) -> int:
        """Return the most modes that any unit has. For groups that are not units, 2 stands for any number above 1."""
        if not self.split.has_small_groups:
            return 1 + has_other_modes(self.guide, self.flat, given, self.mode(given, start).centre)
        found = (self._modes(given, start, state, len(starts_of(self._top))) for state in range(len(self.states)))
        return max(sum(bool((mode.heights[:, :-1] > -np.inf).any()) for mode in modes) for modes in found)

    def integrate(
        self, given: Given, start: np.ndarray, plan: Plan, generators: Generators, gradient: bool = False
    ) -> Estimates:
        """Return the estimates at the points of `given`, with climbs that begin at `start`."""
        found = [self._modes(given, start, state, plan.modes) for state in range(len(self.states))]
        if plan.skew is not None and (len(plan.rules) > 1 or not plan.rules[0].grid):  # a lone grid needs no shift
            skew = plan.skew + moves(plan.skew_drift, given)
            found = [[self.guide.shifted(mode, skew, plan.stretch) for mode in modes] for modes in found]
        return self.around(given, found, plan.rules, generators, gradient)

    def around(
        self, given: Given, found: list[list[Gaussians]], rules: Rules, generators: Generators, gradient: bool = False
    ) -> Estimates:
        """Return the estimates from nodes around `found`, which lists the modes in each joint state."""
        tree = self._tree(rules)
        columns, sums, log_weights = self._nodes(given, found, rules, generators)
        tables = _tables(tree, sums, log_weights)
        inner, claimed, chosen = _drawn(tree, columns, sums, tables, generators)
        state = chosen[:, self._unit_of_state] * len(self.states) // columns.shape[-1]
        states = self.states[state, np.arange(len(self._unit_of_state))]
        top = tables[0][:, :, 0]
        log_values = corrected(log_totals(top).sum(axis=1), claimed, given.whole(inner, states))
        slopes = mean_slopes(given, tree, columns, _shares(tree, tables), inner, self.states) if gradient else None
        return Estimates(log_values, inner, states, top, slopes)

    def _tree(self, rules: Rules) -> Tree:
        return self.flat if len(rules) == 1 else self.deep

    def _modes(self, given: Given, start: np.ndarray, state: int, most: int) -> list[Gaussians]:
        first = self.mode(given, start, CENTRED, state)
        return [first] if most == 1 else modes_of_units(self.guide, self._top, given, first, self.states[state], most)

    def _nodes(
        self, given: Given, found: list[list[Gaussians]], rules: Rules, generators: Generators
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the nodes of all states and modes, each block's summed terms there, and each level's log-weights."""
        tree, pieces = self._tree(rules), []
        for state, modes in enumerate(found):
            for mode in modes:
                columns, log_weights = self._columns(mode, rules, generators)
                log_weights[0][:, ~self._possible[state]] = -np.inf
                if len(modes) > 1:  # each mode's rule takes the share of the integrand that its Gaussian claims
                    claims = [own.heights[:, :-1, None] - self.guide.distances(own, columns) / 2 for own in modes]
                    log_weights[0] += claims[modes.index(mode)] - np.logaddexp.reduce(claims)
                sums = given.sums(columns, tree.by_owner, self.states[state])
                pieces.append([columns, sums, *log_weights])
        joined = pieces[0] if len(pieces) == 1 else [np.concatenate(own, axis=-1) for own in zip(*pieces, strict=True)]
        return joined[0], joined[1], joined[2:]

    def _columns(self, mode: Gaussians, rules: Rules, generators: Generators) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return every combination of the levels' nodes as (points, latents, columns), and each level's log-weights.

        A block's nodes are centred on its conditional mean under the Gaussian, given the nodes above it. The lowest
        level's nodes vary fastest along the columns.
        """
        columns, log_weights, log_deviations = mode.centre[..., None], [], self.guide.log_deviations(mode)
        for rule, level in zip(rules, self._tree(rules).levels, strict=True):
            noise, own = place(rule, level, generators, mode.stretch)
            offsets = self.guide.offsets(mode, level.latents, noise)
            columns = (columns[..., None] + offsets[:, :, None]).reshape(*mode.centre.shape, -1)
            log_weights.append(own + summed(level.by_block, log_deviations[:, level.latents])[..., None])
        return columns, log_weights


def _tables(tree: Tree, sums: np.ndarray, log_weights: list[np.ndarray]) -> list[np.ndarray]:
    """Return each level's (points, blocks, nodes above, own nodes) log-weights, with the levels below it summed out."""
    tables, stride = list[np.ndarray](), 1
    for depth in range(len(tree.levels) - 1, -1, -1):
        own = sums[:, tree.starts[depth] : tree.starts[depth + 1], ::stride]
        if tables:
            own = own + summed(tree.by_parent[depth + 1], log_totals(tables[-1]))
        count = log_weights[depth].shape[-1]
        tables.append(own.reshape(*own.shape[:2], -1, count) + log_weights[depth][:, :, None])
        stride *= count
    return tables[::-1]


def _shares(tree: Tree, tables: list[np.ndarray]) -> np.ndarray:
    """Return the (points, all blocks, columns) posterior weights of each block's node, jointly with those above it."""
    levels, above = list[np.ndarray](), np.ones((len(tables[0]), 1, 1))
    for level, table in zip(tree.levels, tables, strict=True):
        above = (above[:, level.parent, :, None] * shares_of(table)).reshape(*table.shape[:2], -1)
        levels.append(above)
    strides = (above.shape[-1] // own.shape[-1] for own in levels)
    return np.hstack([np.repeat(own / stride, stride, axis=-1) for own, stride in zip(levels, strides, strict=True)])


def _drawn(
    tree: Tree, columns: np.ndarray, sums: np.ndarray, tables: list[np.ndarray], generators: Generators
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw a node for each block, from the top down.

    Return the latents at those nodes, the sum of their terms, and the column that each leaf drew.
    """
    points, stride = np.arange(len(columns))[:, None], columns.shape[-1]
    inner, claimed, chosen = np.empty(columns.shape[:2]), np.zeros(len(columns)), np.zeros((len(columns), 1), int)
    for start, level, table in zip(tree.starts, tree.levels, tables, strict=False):
        blocks, above = np.arange(len(level.parent)), chosen[:, level.parent]
        uniforms = np.stack([rng.random(len(blocks)) for rng in generators])
        chosen = above * table.shape[-1] + pick(shares_of(table[points, blocks, above]), uniforms)
        stride //= table.shape[-1]
        inner[:, level.latents] = columns[points, level.latents, stride * chosen[:, level.block]]
        claimed += sums[points, start + blocks, stride * chosen].sum(axis=1)
    return inner, claimed, chosen
