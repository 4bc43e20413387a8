"""The choices that an inner integral depends on, besides the model and the outer point.

They are plain data, so that they can be sent to a worker and can identify a task in a checkpoint.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evidencecv.latents.conditional import Given
from evidencecv.latents.nodes import Rules

_FURTHEST = 4.0  # posterior standard deviations; further out, the predicted move shrinks back towards zero


@dataclass(frozen=True, eq=False)
class Drift:
    """A linear prediction of how the inner mode, or the skew, moves with the outer latents.

    It holds near the outer mode, and only if no outer latent is recentred.
    """

    mean: np.ndarray  # (outer,): the outer mode
    to_deviations: np.ndarray  # (outer, outer): converts an offset from `mean` to posterior standard deviations
    moves: np.ndarray  # (outer, inner): the move for one standard deviation along each axis

    @property
    def neighbours(self) -> np.ndarray:
        """The (2, outer, outer) points that lie one standard deviation ahead of `mean` on each axis, and one behind."""
        axes = np.linalg.inv(self.to_deviations)
        return self.mean + np.stack([axes, -axes])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the (points, inner) moves away from the value at the outer mode."""
        deviations = (points - self.mean) @ self.to_deviations
        return (deviations / np.maximum(np.abs(deviations).max(axis=1, keepdims=True) / _FURTHEST, 1) ** 2) @ self.moves


@dataclass(frozen=True, eq=False)
class Plan:
    """The method of an inner integral, its rules, and where its climbs start."""

    method: int | str  # an index into `methods_of`, or the name of the site that is integrated out across a ridge
    start: np.ndarray  # (inner,): where the climbs start, before any `drift`
    rules: Rules
    modes: int = 1  # how many modes of each unit get nodes
    drift: Drift | None = None  # of the inner mode, which gives climbs a close start
    skew: np.ndarray | None = None  # (inner,): the shift from the mode towards the mean, from `Guide.skews`
    skew_drift: Drift | None = None
    stretch: np.ndarray | None = None  # (inner,): from `Guide.stretches`; it goes with a `skew`

    def starts(self, given: Given) -> np.ndarray:
        """Return where the inner climbs start: (points, inner) with a drift, or else (inner,) for all the points."""
        return self.start + moves(self.drift, given)

    @cached_property
    def digest(self) -> bytes:
        drifts = [own for drift in (self.drift, self.skew_drift) if drift for own in vars(drift).values()]
        arrays = [self.start, self.skew, self.stretch, *drifts]
        numbers = b"".join(own.tobytes() for own in arrays if own is not None)
        return hashlib.sha256(repr((self.method, self.rules, self.modes)).encode() + numbers).digest()


def moves(drift: Drift | None, given: Given) -> np.ndarray | float:
    """Return the (points, inner) moves that `drift` predicts at the points of `given`, or zero if it does not hold."""
    return drift.at(given.outer) if drift and not given.centring.any() else 0.0
