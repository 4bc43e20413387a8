"""What the inner integrals share: an unbiased rule on the real line, and one draw from weighted nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_STRETCH = 1.3  # balances the spacing at the centre against that in the tails, on skewed and heavy-tailed units too


@dataclass(frozen=True, eq=False)
class Estimate:
    """An unbiased estimate of an inner integral, with a draw of the inner latents that is weighted by it."""

    log_value: float
    inner: np.ndarray
    states: np.ndarray
    slope: np.ndarray | None = None  # of `log_value` in the outer latents


def shifted_nodes(count: int, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log-weights along a new last axis, for functions about as wide as a standard normal density.

    The trapezoid rule on (-1, 1) is stretched over the whole line, so that with uniform `shifts` it has no bias at all.
    Eight nodes leave an error of about 0.001, and sixteen 0.00001.
    """
    grid = (np.arange(count) * (2 / count) - 1) + np.clip(shifts, 1e-9, 1 - 1e-9)[..., None] * (2 / count)
    scale = _STRETCH * np.sqrt(count)
    stretch = scale / np.sqrt(1 - grid * grid)
    grid *= stretch
    return grid, 3 * np.log(stretch, out=stretch) + np.log(2 / (count * scale**2))


def weigh(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row: ln of its sum, and its shares."""
    top = np.maximum(log_weights.max(axis=1), -1e300)
    weights = log_weights - top[:, None]
    totals = np.exp(weights, out=weights).sum(axis=1)
    weights /= np.maximum(totals, 1e-300)[:, None]
    return top + np.log(totals), weights


def pick(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each row, in proportion to its weight."""
    edges = weights.cumsum(axis=1)
    return (edges[:, :-1] < (rng.random(len(edges)) * edges[:, -1])[:, None]).sum(axis=1)


def corrected(log_value: float, claimed: float, whole: float) -> float:
    """Weigh a draw by the whole density over what the structure claims for it.

    The two agree where the structure is right. Where it is not, this keeps the estimate unbiased.
    """
    return log_value + (whole - claimed) if np.isfinite(log_value) and claimed > -np.inf else -np.inf


def origin(size: int) -> np.ndarray:
    """Next to zero. At zero itself, JAX takes wrong derivatives of smooth terms that are written with `abs`."""
    return 1e-8 * np.cos(np.arange(size))
