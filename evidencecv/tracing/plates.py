"""Name the dimensions of each site's value, from its plates or from the model's own labels, for use in results."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from evidencecv.tracing.walk import Message

Plates = dict[str, tuple[str | None, ...]]  # by site, for each dimension of its value
Coords = dict[str, list[Any]]  # the labels along a dimension, by its name


@dataclass(frozen=True, eq=False)
class Labelled:
    """A model that names the dimensions of its sites itself."""

    dims: Plates
    coords: Coords

    def notes(self, likelihood: Collection[str]) -> list[str]:
        """Return warnings for the reader of a result, given the names of the sites that counted as the likelihood."""
        return []

    def present_in(self, site: str) -> np.ndarray | None:
        """Return a mask of the data that an observed site holds in one flat row, or None if it has their shape."""
        return None

    def completed(self, draws: Mapping[str, Any]) -> dict[str, Any]:
        """Return a sampler's draws by site, with those of any latent that it is known to leave out."""
        return dict(draws)


def plates_of(trace: dict[str, Message]) -> Plates:
    """Return the name of the plate on each axis of each site's value, or None for an axis that has no plate.

    Sites with no plates are left out. A deterministic site is taken to have no event dimensions.
    """
    found: Plates = {}
    for name, site in trace.items():
        if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape"):
            shape = np.shape(site["value"])
            batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
            sizes = {batch + frame.dim: (frame.name, frame.size) for frame in site.get("cond_indep_stack", ())}
            names = tuple(
                sizes[axis][0] if sizes.get(axis, (None, None))[1] == size else None for axis, size in enumerate(shape)
            )
            found |= {name: names} if any(names) else {}
    return found
