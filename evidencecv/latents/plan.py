"""All that an inner integral depends on, besides the model and the outer point."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evidencecv.latents.nodes import Rules

_FURTHEST = 4.0  # standard deviations, beyond which the inner mode is not extrapolated


@dataclass(frozen=True, eq=False)
class Drift:
    """How the inner mode moves with the outer latents, near their own mode and under the plain centring."""

    mean: np.ndarray
    to_deviations: np.ndarray  # (outer, outer)
    moves: np.ndarray  # (outer, inner), for one deviation each

    def at(self, points: np.ndarray) -> np.ndarray:
        deviations = (points - self.mean) @ self.to_deviations
        return (deviations / np.maximum(np.abs(deviations).max(axis=1, keepdims=True) / _FURTHEST, 1) ** 2) @ self.moves


@dataclass(frozen=True, eq=False)
class Plan:
    method: int | str  # among `methods_of`, or the site that a ridge is crossed by
    start: np.ndarray  # of the inner latents' climbs
    rules: Rules
    modes: int = 1  # that each unit is searched for
    drift: Drift | None = None
    skew: np.ndarray | None = None  # as `Guide.skew` gives it

    def starts(self, points: np.ndarray, centring: np.ndarray) -> np.ndarray:
        """Return where the inner climbs start, for all the outer points or for each."""
        return self.start + self.drift.at(points) if self.drift and not centring.any() else self.start

    @cached_property
    def digest(self) -> bytes:
        arrays = [self.start, self.skew, *(vars(self.drift).values() if self.drift else ())]
        numbers = b"".join(own.tobytes() for own in arrays if own is not None)
        return hashlib.sha256(repr((self.method, self.rules, self.modes)).encode() + numbers).digest()
