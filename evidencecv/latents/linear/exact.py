"""`Exact`: the density of the latents that an exact integral leaves. One integral counts as one evaluation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from evidencecv.evaluation.effort import power_of_two
from evidencecv.evaluation.evaluator import Evaluator
from evidencecv.latents.incidence import FEWEST_PROBED
from evidencecv.latents.linear.integral import Linear, linear_of
from evidencecv.latents.outer import Outer
from evidencecv.latents.splits import SURELY_EFFECTS, Split
from evidencecv.transport.normal import log_standard_normal

_MOST_TASKS = 16  # the most tasks that a request is divided into, for workers to share
_TASK_COST = 2**22  # numbers computed; about the least work that is worth a task of its own


@dataclass(frozen=True, eq=False)
class Exact(Outer):
    """The density of a model for which `linear_of` finds an integral. It is never recentred."""

    @property
    def linear(self) -> Linear:
        linear = linear_of(self.compiled)
        assert linear is not None
        return linear

    def evaluate(self, points: np.ndarray, gradient: bool, width: int = 0) -> tuple[np.ndarray, int]:
        return self.linear.run(points, gradient), len(points)

    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        inner, log_density = np.broadcast_to(0.0, (len(points), self.split.size)), np.zeros(len(points))
        if self.inspection.needs(key, names)[1]:
            inner, log_density = self.linear.draw(points)
        found = self._inspect(key, names, points, inner, np.zeros((len(points), 0)), levels)
        if key == "audit":
            outer = log_standard_normal(points[:, : len(self.split.outer)])
            found |= {"clamped": found["direct"], "log_ratio": found["direct"] - outer - log_density}
        return found

    @property
    def split(self) -> Split:
        return self.linear.split

    @property
    def integrated_out(self) -> dict[str, str]:
        """Return the word for each inner site that has many latents.

        It is "units" if the large sites' latents are all independent given the model's other coordinates, and there are
        at least two of those. Otherwise it is "field".
        """
        blocks = self.split.blocks
        many = np.concatenate([np.zeros(0, int), *(own for own in blocks.values() if len(own) >= SURELY_EFFECTS)])
        if 0 < len(many) == self.linear.quadratic.pattern[many][:, many].nnz and self.compiled.dim - len(many) > 1:
            return {name: "units" for name, own in blocks.items() if len(own) >= SURELY_EFFECTS}
        fewest = min(FEWEST_PROBED, max(map(len, blocks.values())))
        return {name: "field" for name, own in blocks.items() if len(own) >= fewest}

    def key(self) -> bytes:
        return b"linear "

    @property
    def cost(self) -> int:
        return self.linear.cost

    def num_tasks(self, count: int) -> int:
        return min(count, _MOST_TASKS, power_of_two(count * self.cost / _TASK_COST))

    @property
    def differentiable(self) -> bool:
        return True

    def prepared(self, evaluator: Evaluator) -> Self:
        with self.linear.compiling():  # to its end, so that the first evaluations show their own time
            self.prepare_checks()
        return self
