"""Widen the error bar of `integrate` for the faces and corners of the cube that no point has come near.

A polynomial fit is worst there, above all if the integrand is singular. A sample that happens to leave a wide gap has
small residuals and a large error, so the gap itself must widen the error bar.
"""

from itertools import product
from math import factorial

import numpy as np

_MOST_CORNERED_DIM = 4  # in more dimensions no point is near any corner, so only the faces count
_USUAL = 4.0  # times the mean squared residual; a squared residual up to this size is no sign of trouble at an edge


def unvisited_variance(points: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    """Return each output's squared error from the gaps, given (n, dim) points and (outputs, n) out-of-fold values.

    A gap of volume v lies between a face or corner and the nearest point, whose residual r stands for it. That gives an
    error of r v. It is multiplied by n v, the gap's volume over that of one point, because a fit strays faster the
    further it extrapolates. So each gap adds (r n v^2)^2, where only the unusual part of r^2 counts.
    """
    volumes = _volumes_beyond(points)
    gaps, squares = volumes.min(axis=0), (corrected - np.median(corrected, axis=1, keepdims=True)) ** 2
    excess = np.maximum(squares[:, volumes.argmin(axis=0)] - _USUAL * squares.mean(axis=1, keepdims=True), 0.0)
    return excess @ (len(points) * gaps**2) ** 2


def _volumes_beyond(points: np.ndarray) -> np.ndarray:
    """Return the volume between each point and each face, and in few dimensions each corner, as (n, gaps)."""
    dim, volumes = points.shape[1], [points, 1 - points]
    for corner in product((0, 1), repeat=dim) if 1 < dim <= _MOST_CORNERED_DIM else ():
        volumes.append(np.abs(points - corner).sum(axis=1, keepdims=True) ** dim / factorial(dim))
    return np.hstack(volumes)
