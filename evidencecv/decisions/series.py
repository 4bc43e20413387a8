"""Run many cases of one model, for `estimate_many`, `sequential` and `effects`.

A *case* is a model with its data: one data set, one count of rows, or one coefficient held. Cases that trace alike
share compiled programs. The *lead*, which is the first case that does not fail, is searched in full. The later searches
start from the lead's fit alone, so that no result depends on the order in which the others finish.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from evidencecv.decisions.outcome import Outcome
from evidencecv.density.compiled import Restart
from evidencecv.density.identity import Identity
from evidencecv.density.series import SeriesCompiler
from evidencecv.errors import EvidenceWarning, ModelError, warn
from evidencecv.execution.estimates import has_processes, loss, on_workers, own_file, portable
from evidencecv.execution.journal import Refused
from evidencecv.execution.pool import pack
from evidencecv.execution.progress import labelled, tally
from evidencecv.execution.runner import DIFFERENT_MODEL
from evidencecv.execution.threads import serial_blas
from evidencecv.execution.worker import Lost
from evidencecv.options import Options, Setting, Start
from evidencecv.pipeline import conduct_compiled, over_everything
from evidencecv.results.evidence import Evidence
from evidencecv.sampling.proposal import Proposal
from evidencecv.settings import tolerates_underflow, traces_user_code

Row = tuple[int, str, Any]  # a position, a label, and the item from which the case is made


@dataclass(frozen=True, eq=False)
class Series:
    """The cases of one model, and the options with which each is run.

    `case` turns an item into a model and its data. `name` and an item's position set the seed of its run, so the runs
    are independent, and also name its checkpoint file.
    """

    name: str
    case: Callable[[Any], tuple[Callable[..., Any], Any]]
    options: Options
    setting: Setting

    def run(self, items: Sequence[Any], labels: Sequence[str]) -> list[Outcome]:
        """Return an outcome for each item, in order. An item that fails gets a failed outcome, and the others go on.

        `labels` name the items in the progress bar and in checkpoint files. The lead runs in this process. The later
        items go to the executor if that has worker processes.
        """
        rows: list[Row] = list(zip(range(len(items)), labels, items, strict=True))
        outcomes: list[Outcome] = []
        worker, has_led = _Worker(self), False
        with tally(labels, self.setting.progress_bar) as watch:
            while len(outcomes) < len(rows) and not (has_led and has_processes(self.setting.executor)):
                outcomes.append((worker.outcome if has_led else worker.lead)(rows[len(outcomes)]))
                has_led |= not outcomes[-1].error
                watch(range(len(outcomes)))
        rest = rows[len(outcomes) :]
        return outcomes + (_run_on_workers(worker, rows[len(outcomes) - 1], rest) if rest else [])


@dataclass(eq=False)
class _Worker:
    """What one process keeps between the runs of a series: the compiled programs, and the lead's fit in `start`."""

    series: Series
    start: Start = field(default_factory=Start)

    @cached_property
    def compiler(self) -> SeriesCompiler:
        return SeriesCompiler(self.series.options.proposal == "prior")

    def lead(self, row: Row) -> Outcome:
        """Return the outcome of `row`. If it is reliable and `search` is "auto", later runs start from its fit."""
        starts: list[Start] = []

        def finish(proposal: Proposal, options: Options, seed: np.random.SeedSequence) -> Evidence | Restart:
            starts.append(proposal.start)
            return over_everything(proposal, options, seed)

        if (outcome := self.outcome(row, finish)).reliable and self.series.options.search == "auto":
            self.start = starts[-1]
        return outcome

    def outcome(self, row: Row, finish: Any = over_everything) -> Outcome:
        """Return the outcome of `row`. `finish` turns the fitted proposal into a result, as in `pipeline.conduct`."""
        (position, label, item), series, started = row, self.series, time.perf_counter()
        options = replace(
            series.options, seed=(*series.options.seed, *series.name.encode(), position), start=self.start
        )
        setting = series.setting
        if setting.checkpoint is not None:
            setting = replace(setting, checkpoint=own_file(setting.checkpoint, f"{series.name} {position} {label}"))
        try:
            with labelled(label, started):
                case = series.case(item)
                compiled = self.compiler.quickly(*case) or self.compiler.in_full(*case)
                return Outcome.of(conduct_compiled(compiled, options, setting, started, finish))
        except (EvidenceWarning, Refused):
            raise  # a warning that the user has made an error, or a refused checkpoint, is not a failure of the case
        except Exception as error:
            return Outcome.failed(error)

    def identity(self, row: Row) -> Identity:
        """Return the identity of the case of `row`, by which two processes check that they have the same model."""
        with serial_blas():
            return Identity.of(self.compiler.in_full(*self.series.case(row[2])))


def _run_on_workers(here: _Worker, lead: Row, rows: list[Row]) -> list[Outcome]:
    """Return the outcomes of `rows`, run on the executor's workers.

    The rows that reach a worker whose model differs from this process's are run by `here` instead.
    """
    setting = here.series.setting
    series = replace(here.series, setting=replace(setting, executor=None, progress_bar=False))
    outcomes: dict[int, Outcome] = {}
    jobs = {}
    for row in rows:
        try:
            jobs[row[0]] = pack(row)
        except TypeError as error:
            outcomes[row[0]] = Outcome.failed(error)
    shared = series, here.start, lead, here.identity(lead)
    replies = on_workers(setting.executor, _set_up, shared, _on_worker, jobs, setting.progress_bar)
    if any(reply is None for reply in replies.values()):
        warn(f"Some rows are estimated here, for {DIFFERENT_MODEL}.")
    here.series = series
    for row in (row for row in rows if row[0] in replies):
        reply = replies[row[0]]
        outcomes[row[0]] = Outcome.failed(loss(reply)) if isinstance(reply, Lost) else reply or here.outcome(row)
    return [outcomes[position] for position, _, _ in rows]


@traces_user_code
def _set_up(shared: tuple[Series, Start, Row, Identity]) -> _Worker | None:
    """Return the state for a worker process, or None if its model for the lead differs from the caller's."""
    series, start, lead, identity = shared
    try:
        worker = _Worker(series, start)
        return worker if worker.identity(lead).matches(identity) else None
    except ModelError:
        return None


@tolerates_underflow
def _on_worker(worker: _Worker | None, job: bytes) -> Outcome | None:
    """Return the outcome of the pickled row `job`, or None if this process has a different model."""
    outcome = worker.outcome(cloudpickle.loads(job)) if worker else None
    return Outcome.failed(portable(outcome.error)) if outcome and outcome.error else outcome
