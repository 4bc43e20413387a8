"""The inner integral of a Markov chain with any likelihood: a grid at each step, summed over all paths.

Setting the even steps to one node and the odd steps to another gives every pair of neighbours at once, so K nodes take
K squared evaluations. A step's grid must span its marginal standard deviation, and resolve its standard deviation given
its neighbours. The ratio of the two is the chain's *stiffness*, and K grows in proportion to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from evidencecv.latents.conditional import Given
from evidencecv.latents.guide import CENTRED
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import Estimates, Generators, NodeRule, Rules, corrected, pick, shifted_nodes
from evidencecv.latents.plan import Plan
from evidencecv.latents.splits import Split

_FINENESS = (6, 9, 14)  # nodes for each unit of stiffness, from the coarsest rule to the finest
_USUAL_STIFFNESS = 3  # assumed in predicting the cost, since the true stiffness varies with the outer point
_MOST_NODES = 64  # at each step; a chain that needs more gets `_DRAWS`
_MOST_NUMBERS = 2**24  # entries in the (steps, nodes, nodes) table, beyond which a chain also gets `_DRAWS`
_DRAWS = NodeRule(64)


def steps_of(split: Split) -> np.ndarray | None:
    """Return the latents in an order in which each is linked only to its neighbours, if there is one."""
    if split.num_dense or split.discrete or split.has_small_groups or np.diff(split.links.indptr).max() not in (2, 3):
        return None
    order = reverse_cuthill_mckee(split.links, symmetric_mode=True)
    return order if np.subtract(*split.links[order][:, order].nonzero()).max() == 1 else None


class Chain(Nested):
    """The inner integral of a split for which `steps_of` finds an order. A rule's `along` is one of `_FINENESS`."""

    def words(self, rules: Rules) -> dict[str, str]:
        return dict.fromkeys(self.split.sites, "chain")

    def all_grids(self, rules: Rules) -> bool:
        return False

    def draws_at_the_top(self, rules: Rules) -> bool:
        return True

    def first_rules(self, modes: int = 1) -> list[Rules]:
        return [(NodeRule(_FINENESS[0], True),)] if modes == 1 else []

    def finer(self, rules: Rules) -> Iterator[Rules]:
        yield from [(NodeRule(along, True),) for along in _FINENESS if along > rules[0].along][:1]

    def nodes(self, rules: Rules, modes: int) -> int:
        return (rules[0].along * _USUAL_STIFFNESS) ** 2

    def most_evals(self, rules: Rules, modes: int) -> int:
        return super().most_evals(rules, modes) + _MOST_NODES**2

    def integrate(
        self, given: Given, start: np.ndarray, plan: Plan, generators: Generators, gradient: bool = False
    ) -> Estimates:
        """Return the estimates at the points of `given`, each on a grid that suits its stiffness.

        A chain that is too stiff for a grid has few ways to move, and so is near Gaussian: it gets draws instead.
        """
        mode = self.mode(given, start, CENTRED)
        deviations, given_the_others = self.guide.deviations(mode)
        counts = np.ceil(plan.rules[0].along * np.quantile(deviations / given_the_others, 0.9, axis=1))
        log_values, inner = np.empty(len(given)), np.empty_like(deviations)
        log_weights = np.empty((len(given), 1, _DRAWS.along))
        for row, (count, rng) in enumerate(zip(counts, generators, strict=True)):
            one = np.array([row])
            if 0 < count <= _MOST_NODES and self.split.size * count**2 <= _MOST_NUMBERS:
                log_values[one], inner[one] = self._on_a_grid(given[one], mode.centre[row], deviations[row], count, rng)
                log_weights[row] = log_values[row] - np.log(_DRAWS.along)
            else:
                drawn = self.around(given[one], [[mode[one]]], (_DRAWS,), [rng])
                log_values[one], inner[one] = drawn.log_values, drawn.inner
                log_weights[row] = drawn.log_weights.sum(axis=1)
        return Estimates(log_values, inner, np.zeros((len(given), 0)), log_weights)

    def _on_a_grid(
        self, given: Given, centre: np.ndarray, deviations: np.ndarray, along: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log estimate and a draw of the chain for one point, with `along` nodes at each step."""
        order, steps, count = self._order, self.split.size, int(along)
        noise, log_weights = shifted_nodes(count, rng.random(steps))
        nodes = centre[order, None] + deviations[order, None] * noise
        columns = np.empty((steps, count, count))
        columns[order[0::2]], columns[order[1::2]] = nodes[0::2, :, None], nodes[1::2, None, :]
        links = given.sums(columns.reshape(1, steps, -1), self._by_step).reshape(steps, count, count)
        links[0::2] = links[0::2].mT.copy()  # from the node of the step before, to the step's own
        log_value, path = _sum_over_paths(links + (log_weights + np.log(deviations[order, None]))[:, None, :], rng)
        inner = np.empty((1, steps))
        inner[0, order] = nodes[np.arange(steps), path]
        claimed = links[np.arange(steps), np.r_[0, path[:-1]], path].sum()
        return corrected(np.array([log_value]), claimed, given.whole(inner)), inner

    @cached_property
    def _order(self) -> np.ndarray:
        order = steps_of(self.split)
        assert order is not None
        return order

    @cached_property
    def _by_step(self) -> sparse.csr_array:
        """Return the matrix that sums the terms by the last step that they depend on."""
        rows, latents = self.split.pattern.nonzero()
        last = np.full(self.split.terms.count, -1)
        np.maximum.at(last, rows, np.argsort(self._order)[latents])
        owned = np.flatnonzero(last >= 0)
        return sparse.csr_array((np.ones(len(owned)), (last[owned], owned)), (self.split.size, len(last)))


def _sum_over_paths(links: np.ndarray, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """Return ln of the total weight of all paths from node 0, and one path drawn in proportion to its weight.

    `links` holds the (steps, from, to) log-weights. Neighbouring matrices are multiplied in pairs, then the products in
    pairs, and so on, which needs no loop over the steps.
    """
    tops = np.maximum(links.max(axis=(1, 2)), -1e300)
    log_value, tree = tops.sum(), [np.exp(links - tops[:, None, None])]
    while (count := len(tree[-1])) > 1:
        products = tree[-1][0 : count - 1 : 2] @ tree[-1][1::2]
        tops = np.maximum(products.max(axis=(1, 2)), 1e-300)
        log_value += np.log(tops).sum()
        tree.append(np.concatenate([products / tops[:, None, None], tree[-1][count - count % 2 :]]))
    log_value += np.log(tree[-1][0, 0].sum())
    ends = pick(tree[-1][:, 0], rng.random(1))
    for level in tree[-2::-1]:
        pairs, finer = np.arange(len(level) // 2), np.empty(len(level), int)
        starts = np.r_[0, ends[:-1]][pairs]
        finer[2 * pairs] = pick(level[2 * pairs, starts] * level[2 * pairs + 1, :, ends[pairs]], rng.random(len(pairs)))
        finer[2 * pairs + 1], finer[-1] = ends[pairs], ends[-1]
        ends = finer
    return float(log_value), ends
