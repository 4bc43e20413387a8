"""Choose how far to centre each latent of a hierarchy, from a Gaussian approximation to the posterior."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from evidencecv.transport.flow import Affine

_WORTH_PULLING = 0.95  # of a coordinate's prior variance, left by the data


def centring_for(
    gaussian: Affine, centring: np.ndarray, loc: np.ndarray, scale: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a centring under which the Gaussian is standard normal near its mean, and that mean's new coordinates.

    The Gaussian is under the present `centring`. `loc` and `scale` are those of each coordinate's prior at its mean,
    and in `order` they depend on earlier coordinates only. A centring is a row of precisions and a row of anchors.
    """
    conditional = np.diag(Affine.from_axes(gaussian.mean, gaussian.axes, order).lower)[np.argsort(order)]
    precision, anchor = centring
    with np.errstate(all="ignore"):
        left = 1 / (1 + precision * scale**2)
        offset = precision * scale * left * (anchor - loc) + np.sqrt(left) * gaussian.mean
        left *= conditional**2
        centring = np.stack([(1 / left - 1) / scale**2, loc + scale * offset / (1 - left)])
    pulled = (scale != 0) & (left < _WORTH_PULLING) & np.isfinite(centring).all(axis=0)
    return np.where(pulled, centring, 0.0), np.where(pulled, 0.0, np.nan_to_num(offset))


def field_centring(
    point: np.ndarray,
    block: slice,
    field_values: Callable[[np.ndarray], np.ndarray],
    gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Return a field's centring, from the likelihood's slope in each value and its curvature in all at once."""
    steps = np.eye(len(point))[block]
    values = field_values(np.vstack([point, point + steps]))
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(np.nan_to_num(values[1:, block] - values[0, block]).T)
        lift = inverse.sum(axis=1) @ steps  # raises every value by one
        size = 0.01 / (np.linalg.norm(lift) + 1e-300)
        above, below = gradient(point + size * np.array([lift, -lift]))[1][:, block] @ inverse
        precision, slope = (below - above) / (2 * size), (above + below) / 2
        # Where the likelihood is flat or convex, keep its slope, with a little of the others' precision.
        precision = np.maximum(precision, 0.1 * np.maximum(precision, 0).mean())
        centring = np.stack([precision, values[0, block] + slope / precision])
    return np.where(np.isfinite(centring).all(axis=0), centring, 0.0)
