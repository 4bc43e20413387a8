"""What the densities of the outer latents have in common, however the inner ones are integrated out."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.entries import Traced
from evidencecv.density.model_density import ModelDensity
from evidencecv.density.programs import Program
from evidencecv.evaluation.density import Coordinates
from evidencecv.latents.splits import Split
from evidencecv.latents.terms import Terms
from evidencecv.tracing.failures import explained


@dataclass(frozen=True, eq=False)
class Outer(ModelDensity):
    """A density of the outer latents. If every latent is integrated out, points have one dummy coordinate."""

    @property
    @abstractmethod
    def split(self) -> Split: ...

    @property
    def places(self) -> np.ndarray:
        return self.split.outer if len(self.split.outer) else np.zeros(1, int)

    @property
    def coordinates(self) -> Coordinates:
        return replace(super().coordinates, outer=True, dummy=not len(self.split.outer))

    @property
    def inspection(self) -> Traced:
        return self.compiled.once(_inspection, self.split)

    def locate(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        program = self._part("locate", {name: value[0] for name, value in draws.items()})
        count, centring = len(next(iter(draws.values()))), self.embedded(self.centring)
        rows = ({name: value[row : row + 1] for name, value in draws.items()} for row in range(count))
        return np.array([program.run(row, centring, size=1)[0, self.places] for row in rows])

    def _inspect(self, key: str, names: list[str] | None, points: np.ndarray, *rest: np.ndarray) -> Any:
        """Return an entry of `Terms.inspect` at each point.

        `rest` holds three arrays with a row for each point: the inner latents, the discrete states, and the uniform
        `levels` of `inspect`.
        """
        program, count = self.inspection.program(key, names), len(self.split.outer)
        return program.run((points[:, :count], *rest), self.centring[:, :count], size=1 if key == "audit" else None)

    def _part(self, name: str, point: Any = None) -> Program:
        """Return the program of the whole model's `Pointwise` method of this name."""
        return self.compiled.once(_part, name, terms=self.split.terms, point=point)


def _inspection(compiled: CompiledModel, split: Split) -> Traced:
    """Return the trace of `Terms.inspect`, whose point is (outer latents, inner latents, discrete states, level)."""

    def inspect(point: Any, centring: Any) -> dict[str, Any]:
        return split.terms.inspect(*split.by_site(point[0], point[1], centring), *point[2:])

    point = tuple(np.zeros(shape) for shape in (len(split.outer), split.size, len(split.terms.state_counts), ()))
    with explained():
        return Traced(inspect, point, np.zeros((2, len(split.outer))))


def _part(compiled: CompiledModel, name: str, terms: Terms, point: Any) -> Program:
    return compiled.trace(getattr(terms.pointwise, name), point)
