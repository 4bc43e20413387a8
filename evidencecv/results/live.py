"""The model and proposal behind a result, from which it draws more on request."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evidencecv.cubature.sequential import NUM_REPLICATES
from evidencecv.results.draws import Draws
from evidencecv.search.integrand import Integrand


@dataclass(frozen=True, eq=False)
class Live:
    """A `Source`. It draws at `most` so many at a time."""

    integrand: Integrand
    most: float

    @classmethod
    def after(cls, integrand: Any, draws: int) -> Live:
        """Free of the run's workers and limits. Chains are costly, so a request gets no more than the run took."""
        detached = replace(integrand, target=integrand.target.detached())
        return cls(detached, draws if integrand.evals_per_draw > 1 else np.inf)

    @property
    def latents(self) -> Collection[str]:
        return self.integrand.target.compiled.survey.sites

    def draw(self, count: int, seed: int) -> Draws:
        count = int(min(count, self.most))
        cube = np.random.default_rng(seed).uniform(1e-16, 1.0, (count, self.integrand.dim))
        log_weights, scores = self.integrand(cube)
        return Draws(cube, scores, log_weights, np.arange(count) % NUM_REPLICATES)

    def values(self, scores: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        return self.integrand.target.values(scores, np.random.default_rng(seed).random(len(scores)))
