"""`Joint`: the density of all of a model's continuous latents together, with the discrete ones summed out or drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.entries import Traced
from evidencecv.density.model_density import ModelDensity
from evidencecv.density.recentring import centring_for, field_centring
from evidencecv.density.timing import TIMED_EVALS, TIMED_TOGETHER, Timing, cost_of, is_slow
from evidencecv.evaluation.density import Gradient
from evidencecv.evaluation.evaluator import Evaluator
from evidencecv.transport.flow import Affine


@dataclass(frozen=True, eq=False)
class Joint(ModelDensity):
    """The compiled log-ratio itself."""

    seconds_each: float = 0.0  # the measured time of an evaluation, or 0 if it has not been timed

    @classmethod
    def of(cls, compiled: CompiledModel) -> Joint:
        return cls(compiled, compiled.plain_centring)

    def evaluate(self, points: np.ndarray, gradient: bool, width: int = 0) -> tuple[np.ndarray, int]:
        size = min(width, self.batch_size(False)) or self.batch_size(gradient)
        program = self.compiled.program_for(self.centring)
        return program.run(points, self.centring, gradient, size, hot=width > 0), len(points)

    def inspect(self, key: str, points: np.ndarray, levels: np.ndarray, names: list[str] | None = None) -> Any:
        program = self.inspection.program(key, names)
        return program.run(np.column_stack([points, levels]), self.centring, size=1 if key == "audit" else None)

    @property
    def inspection(self) -> Traced:
        return self.compiled.inspection(self.centring)

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.compiled.dim)

    def key(self) -> bytes:
        return self.centring.astype("<f8").tobytes()

    @property
    def cost(self) -> int:
        plain = self.compiled.program
        return cost_of(plain, self.seconds_each) + self.compiled.program_for(self.centring).cost - plain.cost

    def batch_size(self, gradient: bool) -> int:
        return self.compiled.program.batch_size(gradient)

    @property
    def differentiable(self) -> bool:
        return self.compiled.differentiable

    def prepared(self, evaluator: Evaluator) -> Self:
        survey, in_time = self.compiled.survey, not evaluator.budget.out_of_time
        climbs = self.searchable and self.compiled.dim and not any(site.drawn for site in survey.continuous)
        if climbs and in_time:
            self.compiled.prepare(gradient=True)
        self.compiled.prepare(gradient=False)
        stays_plain = not any(site.dependent for site in survey.continuous)
        if checks_first := stays_plain and in_time:
            self.checks()  # traced while the log-ratio and its gradient compile
        seconds = self._timed(evaluator, 1)
        in_batches = self.compiled.program.calls_in_batches and not is_slow(seconds)
        if in_batches and evaluator.affords(2 * TIMED_EVALS * TIMED_TOGETHER):  # a single call is mostly overhead
            seconds = self._timed(evaluator, TIMED_TOGETHER)
        if checks_first:
            self.prepare_checks()
        evaluator.seconds_each = seconds / evaluator.runner.workers
        return replace(self, seconds_each=seconds)

    def _timed(self, evaluator: Evaluator, together: int) -> float:
        """Return the seconds that a point takes, in calls of `together` points."""
        program, size = self.compiled.program, self.batch_size(False)
        evaluator.require(evals := TIMED_EVALS * together)
        program.compile(False, size)
        if program.opaque:  # a thread that traces holds the GIL for 5 ms, which would make one call look slow
            program.finish_compiling()
        job = Timing(self.compiled.probes()[:TIMED_EVALS], together, program.opaque)
        seconds = float(evaluator.perform(self, [job], evals)[0][0])
        # A program that is not opaque pads its points to a whole batch.
        evaluator.seconds_each = seconds / (together if program.opaque else size)
        return evaluator.seconds_each

    def locate(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        first = {name: value[0] for name, value in draws.items()}
        return self.compiled.part("locate", self.centring, first).run(draws, self.centring)

    @property
    def hierarchical(self) -> bool:
        """Whether some latent's prior depends on other latents, directly or in a hierarchy written by hand."""
        dependent = any(site.dependent for site in self.compiled.survey.continuous)
        return dependent or bool(self.compiled.recentrable.offsets)

    def recentred(self, gaussian: Affine, gradient: Gradient) -> tuple[Self, np.ndarray] | None:
        compiled, late = self.compiled, np.zeros(self.compiled.dim)
        for offsets in compiled.recentrable.offsets:  # their recentring depends on the other coordinates
            late[offsets.block] = 1
        frame = compiled.part("frame", self.centring).run(gaussian.mean[None], self.centring, size=1)[0]
        centring, start = centring_for(gaussian, self.centring, frame, np.argsort(late, kind="stable"))
        for block in compiled.recentrable.fields:  # their anchors are set once, from the plain centring
            if self.is_recentred:
                centring[:, block] = self.centring[:, block]
                continue
            values = partial(compiled.part("field_values", self.centring).run, centring=self.centring, size=2)
            centring[:, block] = field_centring(gaussian.mean, block, values, gradient)
            start[block] *= not centring[0, block].any()
        return self._moved(centring, start)

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        return self.compiled.part("convert", self.centring).run(plain_points, self.centring, size=2)
