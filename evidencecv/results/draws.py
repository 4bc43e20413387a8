"""Weighted draws of the posterior, as the integral leaves them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws from the frozen transport. Row i belongs to replicate `replicates[i]`; replicates are independent."""

    points: np.ndarray  # (n, cube dimensions), uniform on the unit cube, where the controls have mean zero
    scores: np.ndarray  # (n, latent dimensions): the base normals, under the name that stored pickles have
    log_weights: np.ndarray  # (n,), -inf where the likelihood is zero; their exponentials have mean Z
    replicates: np.ndarray  # (n,) integers from 0


class Source(Protocol):
    """The live model and transport behind a result."""

    @property
    def latents(self) -> Collection[str]:
        """The names of the latent sites."""

    def draw(self, count: int, seed: int) -> Draws:
        """Up to `count` fresh draws, independent of the run's own. They cost likelihood evaluations."""

    def values(self, normals: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        """Latent and deterministic sites in the model's shapes, stacked along a first axis."""
