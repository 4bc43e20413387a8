"""The error from the edges of the cube that no point has come near.

A polynomial fit is worst there, above all if the integrand is singular. A sample that happens to leave a wide gap has
small residuals and a large error, so the gap itself must widen the error bar.
"""

from itertools import product
from math import factorial

import numpy as np

_MOST_CORNERED_DIM = 4  # above it, no point is near any corner
_USUAL = 4.0  # a squared residual of so many times the mean one says nothing of an edge


def unvisited_variance(points: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    """For each row of out-of-fold `corrected` values at the (n, dim) points, the squared error from those gaps.

    The residual next to a gap stands for the gap. It is scaled by the gap's volume over that of one point, because a
    fit strays faster the further it extrapolates.
    """
    volumes = _volumes_beyond(points)
    gaps, squares = volumes.min(axis=0), (corrected - np.median(corrected, axis=1, keepdims=True)) ** 2
    excess = np.maximum(squares[:, volumes.argmin(axis=0)] - _USUAL * squares.mean(axis=1, keepdims=True), 0.0)
    return excess @ (len(points) * gaps**2) ** 2


def _volumes_beyond(points: np.ndarray) -> np.ndarray:
    """The volume between each point and each face; and in few dimensions, each corner."""
    dim, volumes = points.shape[1], [points, 1 - points]
    for corner in product((0, 1), repeat=dim) if 1 < dim <= _MOST_CORNERED_DIM else ():
        volumes.append(np.abs(points - corner).sum(axis=1, keepdims=True) ** dim / factorial(dim))
    return np.hstack(volumes)
