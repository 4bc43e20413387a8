"""Runs of `estimate` held against a known evidence, for the studies of accuracy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import hypot
from multiprocessing import get_context
from time import perf_counter
from typing import Any, TypeVar

import evidencecv

from .zoo import Case

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Trial:
    """One run. `z` and `covered` allow for the truth's own error."""

    seed: int
    error: float
    std_error: float
    z: float
    covered: bool
    verdict: str
    warnings: tuple[str, ...]
    num_evals: int
    seconds: float
    route: str

    @property
    def reliable(self) -> bool:
        return self.verdict == "reliable"

    @property
    def sound(self) -> bool:
        """Whether the result claims that its value and error hold."""
        return self.verdict != "unreliable"


def run_trial(case: Case, seed: int, **options: Any) -> Trial:
    start = perf_counter()
    with warnings.catch_warnings(action="ignore", category=evidencecv.EvidenceWarning):
        result = evidencecv.estimate(case.model, case.data, seed=seed, progress_bar=False, **options)
    seconds = perf_counter() - start
    error = result.log_evidence - case.truth()
    low, high = result.interval(0.95)
    reach = result.log_evidence - low if error > 0 else high - result.log_evidence
    return Trial(
        seed=seed,
        error=error,
        std_error=result.std_error,
        z=error / hypot(result.std_error, case.truth_error),
        covered=bool(abs(error) <= hypot(reach, 1.96 * case.truth_error)),
        verdict=result.verdict,
        warnings=tuple(result.warnings),
        num_evals=result.num_evals,
        seconds=seconds,
        route=result.diagnostics.route,
    )


def in_processes(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], workers: int
) -> Iterator[tuple[Task, Outcome]]:
    """Each task with its outcome, as they finish. A task has a process to itself, so compiled code does not pile up."""
    with get_context("spawn").Pool(workers, maxtasksperchild=1) as pool:
        yield from pool.imap_unordered(partial(_beside_its_task, work), tasks)


def _beside_its_task(work: Callable[[Task], Outcome], task: Task) -> tuple[Task, Outcome]:
    return task, work(task)
