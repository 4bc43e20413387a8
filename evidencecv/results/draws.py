"""The weighted draws that an integral leaves, and the interface through which a result asks the model for more."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted draws from the frozen proposal, in independent replicates."""

    points: np.ndarray  # (n, cube dimensions), uniform on the unit cube, where the controls have mean zero
    scores: np.ndarray  # (n, latent dimensions): the base normals, under the name that stored pickles have
    log_weights: np.ndarray  # (n,), -inf where the likelihood is zero; their exponentials have mean Z
    replicates: np.ndarray  # (n,): the replicate that each draw belongs to, counted from 0


class Source(Protocol):
    """The model and proposal behind a result. They exist only in the process that ran it."""

    @property
    def latents(self) -> Collection[str]:
        """The names of the latent sites."""

    def draw(self, count: int, seed: int) -> Draws:
        """Return up to `count` fresh draws, independent of the run's own. They cost likelihood evaluations."""

    def values(self, normals: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        """Return the latent and deterministic sites, each (n, *site shape), at `normals`, which are rows of `scores`.

        `seed` draws the discrete latents that were summed out.
        """
