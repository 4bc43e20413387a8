"""Map the unit cube to what `integrate` integrates over: the cube itself, a box, or independent SciPy distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Domain:
    """A map from (n, dim) points of the cube to the domain, and the `volume` that turns a mean into the integral."""

    place: Callable[[np.ndarray], np.ndarray]
    volume: float = 1.0


def make_domain(dim: int, bounds: Any, distributions: Any) -> Domain:
    """Return the domain that `integrate`'s `bounds` or `distributions` describe, or the cube if both are None."""
    if bounds is not None and distributions is not None:
        raise ValueError("Give bounds or distributions, not both. For a bounded coordinate use scipy.stats.uniform.")
    if bounds is not None:
        return _box(dim, bounds)
    if distributions is not None:
        return _product_measure(dim, distributions)
    return Domain(np.copy)


def _box(dim: int, bounds: Any) -> Domain:
    try:
        pairs = np.asarray(bounds, dtype=float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape not in ((2,), (dim, 2)):
        raise ValueError(f"bounds must be one (low, high) pair, or one for each of the {dim} coordinates: {bounds!r}.")
    low, high = np.broadcast_to(pairs, (dim, 2)).T
    if not np.isfinite(pairs).all():
        raise ValueError("bounds must be finite. For an unbounded domain give distributions instead.")
    if (low >= high).any():
        raise ValueError(f"bounds needs low < high in every pair, which coordinate {np.argmax(low >= high)} breaks.")
    with np.errstate(over="ignore"):
        volume = float(np.prod(high - low))
    if not 0 < volume < np.inf:
        raise ValueError("The volume of bounds is outside the range of a float. Rescale the coordinates.")
    return Domain(lambda cube: low + (high - low) * cube, volume)


def _product_measure(dim: int, distributions: Any) -> Domain:
    members = list(distributions) if isinstance(distributions, list | tuple) else [distributions] * dim
    if len(members) != dim:
        raise ValueError(f"distributions has {len(members)} members for dim={dim}. Give one, or one per coordinate.")
    quantiles = [_quantile_function(member, coordinate) for coordinate, member in enumerate(members)]
    return Domain(lambda cube: np.column_stack([quantile(u) for quantile, u in zip(quantiles, cube.T, strict=True)]))


def _quantile_function(distribution: Any, coordinate: int) -> Callable[[np.ndarray], np.ndarray]:
    message = (
        f"distributions[{coordinate}] must be a one-dimensional SciPy distribution with valid scalar parameters, "
        f"such as scipy.stats.norm(0, 2), not {distribution!r}."
    )
    quantile: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        median = np.asarray(quantile(0.5), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if median.shape or not np.isfinite(median):
        raise ValueError(message)
    return quantile
