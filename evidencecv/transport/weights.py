"""Importance weights, as the maps are fitted to them."""

from __future__ import annotations

import numpy as np


def normalised(log_weights: np.ndarray) -> np.ndarray:
    if log_weights.max() == -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights + 1e-300))


def largest_power(log_weights: np.ndarray, size: float, most: float = 1.0) -> float:
    """The largest power of the weights, up to `most`, that leaves them an effective sample size of `size`."""
    finite = log_weights[log_weights > -np.inf]
    finite = finite - finite.max()
    size = min(size, 0.8 * len(finite)) if len(finite) < len(log_weights) else size
    if effective_size(np.exp(most * finite)) >= size:
        return most
    low, high = -60.0, 0.0
    for _ in range(24):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if effective_size(np.exp(most * np.exp(middle) * finite)) >= size else (low, middle)
    return most * float(np.exp(low))


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn systematically by weights that sum to one."""
    levels = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), levels), np.flatnonzero(weights)[-1])
