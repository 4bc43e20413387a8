"""A frozen proposal as a function on the unit cube, whose integral is Z.

The loop of draws sees a proposal only in this form, so it treats maps and annealed chains alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.transport.flow import Flow, Transport


class Integrand(Protocol):
    """Unbiased importance weights. A *draw* is one point of a transport, or one annealed chain."""

    @property
    def problem(self) -> Problem: ...

    @property
    def dim(self) -> int: ...

    @property
    def evals_per_draw(self) -> int: ...

    @property
    def first_draws(self) -> int:
        """The fewest draws from which an error bar is trusted."""

    @property
    def chunk(self) -> int:
        """The draws to take at a time: enough to hide the overhead, few enough to fit the cache and stop in time."""

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-weights at (n, dim) points of the cube, and the base normals that they belong to."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The integrand of a transport: likelihood x prior / proposal, at the image of each point of the cube."""

    problem: Problem
    transport: Transport
    evals_per_draw = 1

    @property
    def dim(self) -> int:
        return max(self.transport.cube_dim, 1)

    @property
    def first_draws(self) -> int:
        return self.problem.first_draws

    @property
    def chunk(self) -> int:
        return self.problem.evaluator.chunk(2, max(64, min(8192, 2**18 / self.dim, 2e9 / self.problem.density.cost)))

    @property
    def smooth(self) -> bool:
        """Whether the transport is a fitted, smooth map."""
        return isinstance(self.transport, Flow) and bool(self.transport.stages)

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, log_proposal = self.transport.draw(cube[:, : self.transport.cube_dim])
        if isinstance(self.transport, Flow) and not self.transport.stages:
            return self.problem.log_ratio(points), points
        return self.problem.log_density(points) - log_proposal, points
