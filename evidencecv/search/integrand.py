"""A frozen proposal as a function on the unit cube, whose integral is Z."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from evidencecv.density.effort import power_of_two
from evidencecv.density.target import Target
from evidencecv.transport.flow import Flow, Transport

TIME_CHECKS = 32  # under `max_time`, the clock is read at least so often


class Integrand(Protocol):
    """Importance weights: of one draw of a transport, or of one annealed chain."""

    @property
    def target(self) -> Target: ...

    @property
    def dim(self) -> int: ...

    @property
    def evals_per_draw(self) -> int: ...

    @property
    def first_draws(self) -> int:
        """The fewest from which an error bar is trusted."""

    @property
    def chunk(self) -> int:
        """Draws at a time: enough to hide the overhead, and few enough to stay in the cache and to stop in time."""

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-weights at (n, dim) points, and the scores that they belong to."""


@dataclass(frozen=True, eq=False)
class Weights:
    """Likelihood x prior / proposal, where a transport sends each point."""

    target: Target
    transport: Transport
    evals_per_draw = 1

    @property
    def dim(self) -> int:
        return max(self.transport.cube_dim, 1)

    @property
    def first_draws(self) -> int:
        return self.target.first_draws

    @property
    def chunk(self) -> int:
        fitting = max(64, min(8192, 2**18 / self.dim, 2e9 / self.target.cost))
        return power_of_two(min(fitting, max(2, self.target.budget.in_time / TIME_CHECKS)))

    @property
    def smooth(self) -> bool:
        """Whether the transport is a fitted, smooth map."""
        return isinstance(self.transport, Flow) and bool(self.transport.stages)

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, log_proposal = self.transport.draw(cube[:, : self.transport.cube_dim])
        if isinstance(self.transport, Flow) and not self.transport.stages:
            return self.target.log_ratio(scores), scores
        return self.target.log_density(scores) - log_proposal, scores
