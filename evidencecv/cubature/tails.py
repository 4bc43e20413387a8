"""Fit the upper tail of importance weights, whose shape tells whether their standard error can be trusted."""

from __future__ import annotations

import numpy as np

MOST_IN_TAIL = 3000  # the largest weights that a run stores, which bounds the length of the tail


def tail_length(draws: int) -> int:
    """Return how many of the largest weights make the tail (Vehtari et al. 2024)."""
    return int(min(draws / 5, 3 * np.sqrt(draws), MOST_IN_TAIL - 1))


def pareto_shape(descending: np.ndarray) -> float:
    """Return the generalised Pareto shape k of the excesses over the last weight (Zhang and Stephens 2009).

    `descending` holds the largest weights, not their logarithms. The weights have a variance if k is below 0.5. Under
    five excesses allow no fit: k is then inf if the first weight dwarfs the last, and otherwise -inf, for no tail.
    """
    excess = (descending[:-1] - descending[-1])[::-1]
    excess = excess[excess > 1e-12 * descending[0]]
    if len(excess) < 5:
        return np.inf if len(excess) and descending[0] > 100 * descending[-1] else -np.inf
    count, grid = len(excess), 30 + int(np.sqrt(len(excess)))
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    belief = np.exp(profile - profile.max())
    shape = np.log1p(-(belief @ rates / belief.sum()) * excess).mean()
    return float((count * shape + 5) / (count + 10))  # shrunk towards 0.5, by a prior worth ten weights
