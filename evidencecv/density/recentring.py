"""Choose how far to centre each latent of a hierarchy, from a Gaussian approximation to the posterior.

The non-centred form suits weak data, and the centred form informative data. A *centring* gives each coordinate a form
in between. Its two rows are a *precision* and an *anchor*, which stand for the data as one Gaussian observation of the
latent. The base normal then standardises the product of that observation and the Normal(loc, scale) prior:

    left = 1 / (1 + precision scale^2), the share of the prior's variance that is left
    latent = loc + (1 - left) (anchor - loc) + scale sqrt(left) z

A precision of zero gives the non-centred form, and a large one approaches the centred form.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from evidencecv.transport.flow import Affine

_WORTH_PULLING = 0.95  # a coordinate is recentred only if the data leave less than this share of its prior variance


def centring_for(
    gaussian: Affine, centring: np.ndarray, frame: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a centring under which `gaussian` is standard normal near its mean, and that mean's new coordinates.

    Args:
        gaussian: An approximation to the posterior, under the present centring.
        centring: The present centring, (2, dim).
        frame: The loc and scale of each coordinate's prior at the Gaussian's mean, (dim, 2). The scale is 0 for a
            coordinate that cannot be recentred.
        order: An order of the coordinates in which each `loc` and `scale` depends on earlier ones only.
    """
    conditional = np.diag(Affine.from_axes(gaussian.mean, gaussian.axes, order).lower)[np.argsort(order)]
    precision, anchor = centring
    loc, scale = frame.T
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
    """Return the (2, size) centring of a Gaussian field, from a quadratic fit to the likelihood at `point`.

    Each value's precision is the fall in its slope when all the values rise together, which takes only two gradients.

    Args:
        point: Base normals under the plain centring, (dim,).
        block: The field's coordinates.
        field_values: Maps (n, dim) points to `Pointwise.field_values` at each.
        gradient: Maps (n, dim) points to the log-ratio and its gradient.
    """
    steps = np.eye(len(point))[block]
    values = field_values(np.vstack([point, point + steps]))
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(np.nan_to_num(values[1:, block] - values[0, block]).T)
        lift = inverse.sum(axis=1) @ steps  # the step in base normals that raises every value by one
        size = 0.01 / (np.linalg.norm(lift) + 1e-300)
        above, below = gradient(point + size * np.array([lift, -lift]))[1][:, block] @ inverse
        precision, slope = (below - above) / (2 * size), (above + below) / 2
        # Where the likelihood is flat or convex, keep its slope, with a little of the others' precision.
        precision = np.maximum(precision, 0.1 * np.maximum(precision, 0).mean())
        centring = np.stack([precision, values[0, block] + slope / precision])
    return np.where(np.isfinite(centring).all(axis=0), centring, 0.0)
