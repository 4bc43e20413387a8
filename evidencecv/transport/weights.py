"""Normalise, temper and resample importance weights, for the fits and samplers that use weighted draws."""

from __future__ import annotations

import numpy as np


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that sum to one, or zeros if every log-weight is -inf."""
    if log_weights.max() == -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    """Return the effective sample size, sum(w)^2 / sum(w^2). The weights need not be normalised."""
    return float(weights.sum() ** 2 / (weights @ weights + 1e-300))


def largest_power(log_weights: np.ndarray, size: float, most: float = 1.0) -> float:
    """Return the largest power of the weights, up to `most`, that leaves them an effective sample size of `size`.

    No power revives a weight of zero, so if there are any, `size` is capped at 80% of the number of other draws.
    """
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
    """Return `count` indices by systematic resampling. The weights must sum to one."""
    levels = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), levels), np.flatnonzero(weights)[-1])
