"""`run_cases`: the one runner behind every table, with its rules for seeds, checkpoints and failures.

A *case* is a model with its data, and gets the whole run that `estimate` would give it. Cases share compiled programs,
through the cache of `density.programs`, and nothing else.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

import evidencecv.migrations as migrations
from evidencecv.conversion.entry import as_numpyro, formula_priors
from evidencecv.decisions.outcome import Outcome
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.declarations import declared, refuse_stray_priors
from evidencecv.density.identity import Identity
from evidencecv.errors import EvidenceWarning, ModelError, warn
from evidencecv.execution.folders import file_in, opened_folder
from evidencecv.execution.journal import Refused, digest
from evidencecv.execution.pool import pack
from evidencecv.execution.progress import labelled, tally
from evidencecv.execution.runner import DIFFERENT_MODEL
from evidencecv.execution.spreading import has_processes, on_workers, portable
from evidencecv.execution.threads import serial_blas
from evidencecv.execution.worker import Lost
from evidencecv.options import Options, Setting
from evidencecv.pipeline import conduct_compiled
from evidencecv.results.evidence import Evidence
from evidencecv.settings import tolerates_underflow

Make = Callable[[Any], tuple[Any, Any]]  # from a case's item to its model and data
Seed = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Case:
    """One run of a table. Its role and label set its seed and name its checkpoint, so other cases change neither."""

    role: str  # "model", "against" or "effects"; in `compare`, ""
    position: int  # among the cases of its role
    label: Hashable
    item: Any

    @property
    def name(self) -> str:
        name = f"{self.role} {self.label}".strip()
        return re.sub(r" at 0x\w+", "", name)  # an object's address differs from process to process


def cases_of(role: str, labels: Sequence[Hashable], items: Sequence[Any]) -> list[Case]:
    return [Case(role, position, *pair) for position, pair in enumerate(zip(labels, items, strict=True))]


def run_cases(
    make: Make, cases: Sequence[Case], options: Options, setting: Setting, keep: bool = False
) -> dict[str, list[Outcome]]:
    """Return the outcomes of each role's cases, in order. A case that fails does not stop the others.

    Args:
        make: Turns a case's item into its model and data. It goes to each worker once, and an item only with its case.
        cases: The runs to make.
        options: The options of each run.
        setting: Its `executor` takes whole cases if it has processes, and its `checkpoint` names a folder.
        keep: Whether the outcomes keep their whole results.

    Raises:
        Exception: The first error of a role that fails in every case. That is found out before the bulk of the runs.
    """
    if setting.checkpoint is not None:
        setting = replace(setting, checkpoint=opened_folder(setting.checkpoint))
    runner = _Runner(make, options, setting, keep)
    roles = {role: [case for case in cases if case.role == role] for role in dict.fromkeys(c.role for c in cases)}
    # Any model of `compare` may be the one that has a prior. Elsewhere, the first case of each role stands for it.
    samples = [case for case in cases if not (case.role and case.position)]
    refuse_stray_priors((as_numpyro(*make(case.item)) for case in samples), setting.priors)
    found: dict[Case, Outcome] = {}
    for role in filter(None, roles):
        found |= runner.until_one_succeeds(roles[role])
    rest = [case for case in cases if case not in found]
    if has_processes(setting.executor) and len(cases) > 1:  # a lone case spreads its batches instead
        found |= _on_workers(runner, rest)
    else:
        found |= runner.in_turn(rest)
    return {role: [found[case] for case in own] for role, own in roles.items()}


@dataclass(frozen=True, eq=False)
class _Runner:
    """Runs cases in this process. The fields are the arguments of `run_cases`."""

    make: Make
    options: Options
    setting: Setting
    keep: bool

    def until_one_succeeds(self, cases: list[Case]) -> dict[Case, Outcome]:
        found = {}
        for case in cases:
            found[case] = self.outcome(case)
            if not found[case].error:
                return found
        raise found[cases[0]].error or AssertionError

    def in_turn(self, cases: list[Case]) -> dict[Case, Outcome]:
        found: dict[Case, Outcome] = {}
        with tally([case.name for case in cases], self.setting.progress_bar) as watch:
            for case in cases:
                found[case] = self.outcome(case)
                watch(range(len(found)))
        return found

    def outcome(self, case: Case, identified: bool = False) -> Outcome:
        """Return the outcome of a case, with its model's `Identity` if that is to be `identified`."""
        started = time.perf_counter()
        try:
            compiled = self._compiled(case)
            with labelled(case.name, started):
                outcome = Outcome.of(self._result(case, compiled, started), self.keep)
            with serial_blas():
                identity = Identity.of(compiled) if identified else None
            return replace(outcome, priors=formula_priors(compiled.recipe[0]), identity=identity)
        except EvidenceWarning:  # the user has made warnings into errors
            raise
        except Exception as error:
            return Outcome.failed(error)

    def has_the_model(self, case: Case, identity: Identity) -> bool:
        """Return whether the model that a worker ran for this case is the one that this process has."""
        with suppress(ModelError), serial_blas():
            return Identity.of(self._compiled(case)).matches(identity)
        return False

    def _compiled(self, case: Case) -> CompiledModel:
        model, data = as_numpyro(*self.make(case.item))
        return CompiledModel(declared(model, self.setting.priors), data, self.options.proposal == "prior")

    def _result(self, case: Case, compiled: CompiledModel, started: float) -> Evidence:
        for path, seed in _places(case, self.setting.checkpoint, self.options.seed):
            with suppress(Refused):  # the file is left to its own run, as when a data set has been mended since
                options, setting = replace(self.options, seed=seed), replace(self.setting, checkpoint=path)
                return conduct_compiled(compiled, options, setting, started)
        raise AssertionError


def _places(case: Case, folder: Path | None, seed: Seed) -> Iterator[tuple[Path | None, Seed]]:
    """Yield the checkpoint files that a case may use, without end, each with the seed of the run in it."""
    own_seed = (*seed, *np.frombuffer(digest(case.name.encode()), np.uint32).tolist())
    if folder is None:
        yield None, own_seed
        return
    former_name, former_seed = migrations.former_row(case.role, case.position, case.label, seed)
    if file_in(folder, former_name).exists():
        yield file_in(folder, former_name), former_seed
    for attempt in count(1):
        yield file_in(folder, case.name, attempt), own_seed


def _on_workers(here: _Runner, cases: list[Case]) -> dict[Case, Outcome]:
    """Return the outcomes of cases that run on the executor's workers, or `here` if a worker has another model."""
    setting = here.setting
    there = replace(here, setting=replace(setting, executor=None, progress_bar=False))
    found, jobs = {}, {}
    for case in cases:
        try:
            jobs[case] = pack(case)
        except TypeError as error:
            found[case] = Outcome.failed(error)
    with tally([case.name for case in jobs], setting.progress_bar) as watch:
        replies = on_workers(setting.executor, _on_a_worker, (there,), list(jobs.values()), watch)
    for case, reply in zip(jobs, replies, strict=True):
        if isinstance(reply, Lost):
            loss = RuntimeError(f"its process was lost, and so was a second one ({reply.reason})")
            found[case] = Outcome.failed(loss)
            continue
        found[case] = outcome = cloudpickle.loads(reply)
        if outcome.identity and not here.has_the_model(case, outcome.identity):
            warn(f"Some rows are estimated here, for {DIFFERENT_MODEL}.")
            found[case] = there.outcome(case)
    return found


@tolerates_underflow
def _on_a_worker(shared: tuple[_Runner], job: bytes) -> bytes:
    """Return the pickled outcome of a pickled case. It is pickled here, so that a failure to is the case's own."""
    try:
        outcome = shared[0].outcome(cloudpickle.loads(job), identified=True)
        if not outcome.error:
            return cloudpickle.dumps(outcome)
        error = outcome.error
    except Exception as raised:
        error = raised
    return cloudpickle.dumps(Outcome.failed(portable(error)))
