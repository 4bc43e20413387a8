"""The model and proposal behind a result, from which it draws more on request.

A result is *live* while it has them: in the process that ran it, and not after it has been loaded or unpickled.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evidencecv.cubature.sequential import NUM_REPLICATES
from evidencecv.density.model_density import ModelDensity
from evidencecv.errors import ModelError, warn
from evidencecv.results.draws import Draws
from evidencecv.search.integrand import Integrand, Weights
from evidencecv.transport.normal import log_standard_normal

_KNOWN = 2  # the number of heaviest draws that are evaluated again to detect a changed callback
_CHANGED = "A Python callback of the model has changed since the run"


@dataclass(frozen=True, eq=False)
class Live:
    """The `Source` of a live result: the run's frozen integrand, with a record that shows if the model changes."""

    integrand: Integrand
    most: float  # the most draws that one request gets
    known: tuple[np.ndarray, np.ndarray]  # points of the cube, and their log-weights in the run
    width: int  # the number of columns in `Draws.scores`

    @classmethod
    def after(cls, integrand: Any, draws: int, kept: Draws) -> Live:
        """Return the source for a finished run that took `draws` draws of `integrand`, and kept those in `kept`.

        It uses none of the run's workers and has none of its limits. But if a draw takes several evaluations, as an
        annealed chain does, one request gets no more draws than the run took.
        """
        density = integrand.problem.density
        _ = density.inspection  # traced now, since the model's code or data may change later
        detached = replace(integrand, problem=density.problem())
        rows = np.argsort(-kept.log_weights)[:_KNOWN]
        known = kept.points[rows], kept.log_weights[rows]
        return cls(detached, draws if integrand.evals_per_draw > 1 else np.inf, known, kept.scores.shape[1])

    @property
    def density(self) -> ModelDensity:
        return self.integrand.problem.density

    @property
    def latents(self) -> Collection[str]:
        return self.density.compiled.survey.sites

    def draw(self, count: int, seed: int) -> Draws:
        count = int(min(count, self.most))
        if self.has_changed():
            warn(f"{_CHANGED}, so only the run's own draws are used.")
            return Draws(np.empty((0, self.integrand.dim)), np.empty((0, self.width)), np.empty(0), np.empty(0, int))
        cube = np.random.default_rng(seed).uniform(1e-16, 1.0, (count, self.integrand.dim))
        log_weights, normals = self.integrand(cube)
        return Draws(cube, normals, log_weights, np.arange(count) % NUM_REPLICATES)

    def values(self, normals: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        density = self.density
        opaque = density.calls_python and not density.integrated_out
        if opaque and density.inspection.program("values").calls_python and self.has_changed():
            raise ModelError(f"{_CHANGED}, and some sites are computed by it. Restore it, or estimate again.")
        return density.complete(*self._split(normals, seed))

    @property
    def records_likelihoods(self) -> bool:
        """Whether a draw's likelihood can be recovered from its weight.

        It cannot if the weight comes from a chain, or if latents were summed or integrated out.
        """
        density = self.density
        return isinstance(self._weights, Weights) and not (density.integrated_out or density.compiled.survey.discrete)

    def log_likelihoods(self, draws: Draws, rows: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at these `rows` of `draws`: from their weights, or else by evaluation."""
        density, weights, (normals, levels) = self.density, self._weights, self._split(draws.scores[rows], 0)
        if not (self.records_likelihoods and isinstance(weights, Weights)):
            return density.inspect("likelihood", normals, levels)
        log_proposal = weights.transport.draw(draws.points[rows, : weights.transport.cube_dim])[1]
        return (
            draws.log_weights[rows]
            + log_proposal
            - log_standard_normal(normals)
            - density.inspect("prior", normals, levels)
        )

    @property
    def _weights(self) -> Integrand:
        """The integrand over the whole posterior, before any restriction to a region."""
        return self.integrand

    def _split(self, normals: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the density's base normals, and for each row a uniform number that draws its discrete latents."""
        return normals, np.random.default_rng(seed).random(len(normals))

    def has_changed(self) -> bool:
        """Return whether a Python callback of the model now gives other values than it did in the run.

        The rest of the model was compiled, and cannot change. A random callback does not count as changed, and is
        recognised because it also differs between two calls now.
        """
        if not self.density.calls_python:
            return False
        now = self.integrand(self.known[0])[0]
        return not np.allclose(now, self.known[1], 1e-9, 1e-6) and np.array_equal(now, self.integrand(self.known[0])[0])
