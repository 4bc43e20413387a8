"""The upper tail of importance weights."""

from __future__ import annotations

import numpy as np

MOST_IN_TAIL = 3000


def tail_length(draws: int) -> int:
    """How many of the largest weights make the tail (Vehtari et al. 2024)."""
    return int(min(draws / 5, 3 * np.sqrt(draws), MOST_IN_TAIL - 1))


def pareto_shape(descending: np.ndarray) -> float:
    """The shape of a generalised Pareto fitted to the excesses over the last weight (Zhang and Stephens 2009).

    The weights have a variance if it is below 0.5. It is -inf when they are tied, and so have no tail.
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
    return float((count * shape + 5) / (count + 10))
