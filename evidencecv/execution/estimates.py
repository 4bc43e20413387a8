"""Estimate several models, in this process or on workers, so that the failure of one does not stop the others."""

from __future__ import annotations

import os
import re
import time
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.identity import Identity
from evidencecv.errors import EvidenceWarning, ModelError, warn
from evidencecv.execution.checkpoint import checkpoint_path
from evidencecv.execution.journal import Refused, digest
from evidencecv.execution.pool import fresh_processes, open_pool, pack
from evidencecv.execution.progress import labelled, tally
from evidencecv.execution.runner import DIFFERENT_MODEL
from evidencecv.execution.threads import serial_blas
from evidencecv.execution.worker import Lost, lack_of_memory
from evidencecv.tracing.data import share_of
from evidencecv.tracing.failures import is_out_of_memory

Estimator = Callable[..., Any]
Job = tuple[Callable[..., Any], dict[str, Any]]  # a model, and the options of its run


def estimate_each(
    estimate: Estimator, models: Mapping[Hashable, Callable[..., Any]], data: Any, options: dict[str, Any]
) -> dict[Hashable, Any]:
    """Return each model's result, or the exception that it raised, by name.

    `estimate` is the public function, which this package may not import, and `options` are its keywords. Here
    `options["checkpoint"]` names a directory, which gets one file for each model.
    """
    executor, directory = options.get("executor"), options.get("checkpoint")
    # Whole runs go to workers only if there are several. A lone model keeps the executor, and spreads its batches.
    spread = has_processes(executor) and len(models) > 1
    shown = options.get("progress_bar", True)
    if spread:
        options = options | {"executor": None, "progress_bar": False}
    jobs = {
        name: (model, options if directory is None else options | {"checkpoint": own_file(directory, name)})
        for name, model in models.items()
    }
    if spread:
        return _spread(executor, (estimate, data), jobs, shown)
    outcomes, started = {}, time.perf_counter()
    for number, (name, job) in enumerate(jobs.items(), 1):
        with labelled(f"{name} ({number}/{len(jobs)})", started):
            outcomes[name] = _attempt(estimate, data, job)
    return outcomes


def has_processes(executor: Any) -> bool:
    """Return whether the executor can take whole runs. Threads cannot, since they cannot trace models side by side."""
    return executor is not None and not isinstance(executor, ThreadPoolExecutor)


def _attempt(estimate: Estimator, data: Any, job: Job) -> Any:
    model, options = job
    try:
        return estimate(model, share_of(model, data), **options)
    except (EvidenceWarning, Refused):  # not the model's fault; the warning is raised only if warnings are errors
        raise
    except Exception as error:
        return error


def _spread(
    executor: Any, shared: tuple[Estimator, Any], jobs: dict[Hashable, Job], shown: bool
) -> dict[Hashable, Any]:
    """Return each job's outcome from a worker. If the worker's model differs from ours, the job is rerun here."""
    outcomes: dict[Hashable, Any] = {}
    packed = {}
    for name, job in jobs.items():
        try:
            packed[name] = pack(job)
        except TypeError as error:
            outcomes[name] = error
    for name, reply in on_workers(executor, tuple, shared, _on_worker, packed, shown).items():
        outcome, identity = _unpack(reply)
        if identity is not None and not _is_ours(identity, shared[1], jobs[name]):
            warn(f"Model {name!r} is estimated here, for {DIFFERENT_MODEL}.")
            outcomes[name] = _attempt(*shared, jobs[name])
            continue
        outcomes[name] = outcome
        if not isinstance(outcome, Exception) and outcome.reliable and outcome.warnings:
            # The worker's own warning went to its log. compare reports unreliable results itself.
            warn(f"Model {name!r}: {' '.join(outcome.warnings)}")
    return outcomes


def on_workers(
    executor: Any,
    build: Callable[[Any], Any],
    shared: Any,
    function: Callable[[Any, bytes], Any],
    jobs: Mapping[Any, bytes],
    shown: bool,
) -> dict[Any, Any]:
    """Return `function(build(shared), job)` for each pickled job, by name. Each worker calls `build` once.

    A job that is lost with its worker is tried once more in a fresh process, and its reply is `Lost` if that fails too.
    `shown` turns the progress bar on.
    """
    with open_pool(executor, build, shared) as pool, tally(list(jobs), shown) as watch:
        replies = dict(zip(jobs, pool.map(function, list(jobs.values()), watch), strict=True))
    # A lost job may have killed its worker, so it must not be retried in this process. It may also be innocent, since
    # one death can break the whole executor. So the lost jobs are retried one at a time.
    lost = deque(name for name, reply in replies.items() if isinstance(reply, Lost))
    while lost:
        with fresh_processes(1) as spare, open_pool(spare, build, shared) as pool:
            while lost:
                (replies[lost[0]],) = pool.map(function, [jobs[lost[0]]])
                if isinstance(replies[lost.popleft()], Lost):
                    break
    return replies


def _on_worker(shared: tuple[Estimator, Any], job: bytes) -> bytes:
    """Return the pickled pair of a job's outcome and its model's `Identity`, which is None after an error.

    The pair is pickled here and not by the executor, so that a failure to pickle becomes this job's own error.
    """
    try:
        if not isinstance(outcome := _attempt(*shared, unpacked := cloudpickle.loads(job)), Exception):
            return cloudpickle.dumps((outcome, _identity(shared[1], unpacked)))
    except Refused:
        raise
    except Exception as error:
        outcome = RuntimeError(f"{type(error).__name__}: {error}")
    return cloudpickle.dumps((portable(outcome), None))


def portable(error: Exception) -> Exception:
    """Return a worker's error in a form that can be pickled and unpickled."""
    if is_out_of_memory(error):
        return MemoryError(lack_of_memory(error))
    try:
        cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def loss(reply: Lost) -> RuntimeError:
    return RuntimeError(f"its process was lost, and so was a second one ({reply.reason})")


def _identity(data: Any, job: Job) -> Identity:
    with serial_blas():
        return Identity.of(CompiledModel(job[0], share_of(job[0], data)))


def _is_ours(identity: Identity, data: Any, job: Job) -> bool:
    """Return whether the model that a worker estimated is the same as the job's model in this process."""
    try:
        return _identity(data, job).matches(identity)
    except ModelError:
        return False


def _unpack(reply: bytes | Lost) -> tuple[Any, Identity | None]:
    if isinstance(reply, Lost):
        return loss(reply), None
    return cloudpickle.loads(reply)


def own_file(directory: str | os.PathLike[str], name: Hashable) -> str:
    """Return the path of the checkpoint for the run `name` in `directory`, which is created if need be.

    A digest of the name keeps paths distinct, whatever characters the names hold, and on file systems that ignore case.
    """
    folder = checkpoint_path(directory).absolute()
    if folder.is_file():
        raise ValueError(f"`checkpoint` is the file '{folder}'. Name a directory, for one file a run.")
    folder.mkdir(parents=True, exist_ok=True)
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", str(name))[:60]
    return str(folder / f"{stem}-{digest(repr(name).encode())[:4].hex()}.checkpoint")
