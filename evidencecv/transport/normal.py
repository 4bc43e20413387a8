"""The standard normal distribution, which is the prior of the base normals and the noise of every map."""

from __future__ import annotations

import numpy as np


def log_standard_normal(points: np.ndarray) -> np.ndarray:
    """Return the standard normal log-density of each row of the (n, dim) points."""
    return -0.5 * np.einsum("ij,ij->i", points, points) - 0.5 * points.shape[1] * np.log(2 * np.pi)
