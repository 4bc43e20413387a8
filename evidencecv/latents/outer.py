"""The base class of the targets whose points are the outer latents, however the inner ones are integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.effort import FIRST_DRAWS, power_of_two
from evidencecv.density.entries import Traced
from evidencecv.density.programs import Program
from evidencecv.density.target import Target
from evidencecv.latents.splits import Split
from evidencecv.latents.terms import Terms
from evidencecv.tracing.failures import explained

_FIRST_DRAWS_EACH = 256  # draws for each outer latent, before an error bar is trusted


@dataclass(frozen=True)
class Outer(Target):
    """A `Target` of the outer latents, in which `compiled` is still the whole model.

    If every latent is integrated out, points have one dummy coordinate that nothing depends on.
    """

    @property
    def split(self) -> Split:
        raise NotImplementedError

    @property
    def dim(self) -> int:
        return self.centring.shape[1]

    @property
    def varies(self) -> bool:
        return len(self.split.outer) > 0

    @property
    def first_draws(self) -> int:
        """Return the fewest draws from which an error bar is trusted.

        The number grows with the outer latents, because each scale may have a long tail towards zero. Too few draws
        would miss that tail, and their scatter would not show it.
        """
        return power_of_two(np.clip(_FIRST_DRAWS_EACH * self.dim, FIRST_DRAWS.at(self.cost), FIRST_DRAWS.most))

    @property
    def coordinates(self) -> np.ndarray:
        return self.split.outer if self.varies else np.zeros(1, int)

    @property
    def generative_order(self) -> np.ndarray:
        return np.arange(self.dim)

    @property
    def fields(self) -> tuple[slice, ...]:
        return ()

    def locate(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        rows = [
            {name: value[row : row + 1] for name, value in draws.items()}
            for row in range(len(next(iter(draws.values()))))
        ]
        program = self._part("locate", {name: value[0] for name, value in draws.items()})
        centring = self._embedded(self.centring)
        return np.array([program.run(row, centring, size=1)[0, self.coordinates] for row in rows])

    def zeros(self, points: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        zeros, centring, share = super().zeros(points, log_weights)
        return self._embedded(zeros), self._embedded(centring), share

    def _inspect(self, key: str, names: list[str] | None, points: np.ndarray, *rest: np.ndarray) -> Any:
        """Return an entry of `Terms.inspect` at each point.

        `rest` holds three arrays with a row for each point: the inner latents, the discrete states, and the uniform
        `levels` of `Target.inspect`.
        """
        program, count = self._inspection().program(key, names), len(self.split.outer)
        return program.run((points[:, :count], *rest), self.centring[:, :count], size=1 if key == "audit" else None)

    def _inspection(self) -> Traced:
        return self.compiled.once(_inspection, self.split)

    def _part(self, name: str, point: Any = None) -> Program:
        """Return the program of the whole model's `Pointwise` method of this name."""
        return self.compiled.once(_part, name, terms=self.split.terms, point=point)

    def _embedded(self, rows: np.ndarray) -> np.ndarray:
        """Return rows of the outer latents as rows of the whole model, with zeros for the inner latents."""
        whole = np.zeros((len(rows), self.compiled.dim))
        whole[:, self.coordinates] = rows
        return whole


def _inspection(compiled: CompiledModel, split: Split) -> Traced:
    """Return the trace of `Terms.inspect`, whose point is (outer latents, inner latents, discrete states, level)."""

    def inspect(point: Any, centring: Any) -> dict[str, Any]:
        return split.terms.inspect(*split.by_site(point[0], point[1], centring), *point[2:])

    point = tuple(np.zeros(shape) for shape in (len(split.outer), split.size, len(split.terms.state_counts), ()))
    with explained():
        return Traced(inspect, point, np.zeros((2, len(split.outer))))


def _part(compiled: CompiledModel, name: str, terms: Terms, point: Any) -> Program:
    return compiled.trace(getattr(terms.pointwise, name), point)
