"""Choose how far to recentre each dependent coordinate, from a Gaussian approximation of the posterior."""

from __future__ import annotations

import numpy as np

from evidencecv.density.target import Target
from evidencecv.transport.flow import Affine


def recentre(target: Target, gaussian: Affine) -> tuple[Target, np.ndarray] | None:
    """A centring in which each dependent coordinate, given the earlier ones, is standard normal at the Gaussian's mean.

    Returns the target under it and that mean's new scores, or None if the data say too little to recentre anything.
    """
    loc, scale = target.frame(gaussian.mean)
    order = target.generative_order
    conditional = np.diag(Affine.from_axes(gaussian.mean, gaussian.axes, order).lower)[np.argsort(order)]
    precision, anchor = target.centring
    with np.errstate(all="ignore"):
        left = 1 / (1 + precision * scale**2)
        offset = precision * scale * left * (anchor - loc) + np.sqrt(left) * gaussian.mean
        left *= conditional**2
        centring = np.stack([(1 / left - 1) / scale**2, loc + scale * offset / (1 - left)])
    pulled = (scale != 0) & (left < 0.95) & np.isfinite(centring).all(axis=0)
    centring, start = np.where(pulled, centring, 0.0), np.where(pulled, 0.0, np.nan_to_num(offset))
    for block in target.compiled.recentrable.fields:  # their anchors are set once, from the plain centring
        first = not target.centring.any()
        centring[:, block] = _local_likelihood(target, gaussian.mean, block) if first else target.centring[:, block]
        start[block] *= not (first and centring[0, block].any())
    return (
        None
        if np.array_equal(centring, target.centring) or not centring.any()
        else (target.with_centring(centring), start)
    )


def _local_likelihood(target: Target, point: np.ndarray, block: slice) -> np.ndarray:
    """A field's precisions and anchors, from the likelihood's slope in each value and its curvature in all at once."""
    steps = np.eye(target.dim)[block]
    values = target.compiled.part("field_values", target.centring).run(
        np.vstack([point, point + steps]), target.centring, size=2
    )
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(np.nan_to_num(values[1:, block] - values[0, block]).T)
        lift = inverse.sum(axis=1) @ steps  # raises every value by one
        size = 0.01 / (np.linalg.norm(lift) + 1e-300)
        above, below = target.gradient(point + size * np.array([lift, -lift]))[1][:, block] @ inverse
        precision, slope = (below - above) / (2 * size), (above + below) / 2
        # Where the likelihood is flat or convex, keep its slope, with a little of the others' precision.
        precision = np.maximum(precision, 0.1 * np.maximum(precision, 0).mean())
        centring = np.stack([precision, values[0, block] + slope / precision])
    return np.where(np.isfinite(centring).all(axis=0), centring, 0.0)
