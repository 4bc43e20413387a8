"""Build the runner that evaluates a model on this machine's cores or on an executor, and through any checkpoint.

Every runner gives the same answers as a plain `Runner`, to the last bit, since work is split only between the
batches that the model would form itself.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from operator import call
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.identity import Identity
from evidencecv.errors import ModelError, warn
from evidencecv.evaluation.evaluator import Evaluable, Points, Runner, Task
from evidencecv.execution.checkpoint import open_checkpoint
from evidencecv.execution.pool import Pool, count_workers, open_pool
from evidencecv.execution.threads import count_cores, serial_blas
from evidencecv.execution.worker import Lost, describe

_JOBS_PER_WORKER = 4  # enough to even out unequal workers, and few enough to keep the scheduler's share small
_WORTH_A_THREAD = 2**23  # numbers computed in a call, some milliseconds' work; smaller calls stay on one thread
DIFFERENT_MODEL = "a worker's model differs from this process's: restart the workers after editing its module"


@contextmanager
def open_runner(
    compiled: CompiledModel,
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
    first: CompiledModel | None = None,
) -> Iterator[Runner]:
    """Yield a runner for the densities of `compiled`, to be called from one thread.

    Args:
        compiled: The model to evaluate.
        executor: The user's Dask client or `concurrent.futures` executor, if any.
        checkpoint: The file in which to record evaluations, if any.
        options: All that determines the run besides its model. A checkpoint with other options is refused.
        first: The model that the run began with, if it has restarted with another. The checkpoint belongs to it.
    """
    with ExitStack() as stack:
        runner = Runner()
        if executor is None and not compiled.program.calls_python:
            runner = _Cores(compiled, cores := ThreadPoolExecutor(count_cores()))
            stack.callback(cores.shutdown, wait=False, cancel_futures=True)
        elif isinstance(executor, ThreadPoolExecutor):
            runner = _Threads(compiled, executor)
        elif executor is not None:
            parcel = compiled.recipe, Identity.of(compiled)
            runner = _Remote(stack.enter_context(open_pool(executor, _rebuild, parcel)))
        if checkpoint is not None:
            runner = stack.enter_context(open_checkpoint(checkpoint, compiled, options or {}, runner, first))
        try:
            yield runner
        except Exception as error:
            # JAX wraps a Ctrl-C that lands in a Python callback, and it would pass for a failure of the model.
            if "CpuCallback error" in str(error) and "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise


class _Threads(Runner):
    """A runner on a pool of threads. They share the compiled model, so nothing is shipped."""

    def __init__(self, compiled: CompiledModel, executor: ThreadPoolExecutor) -> None:
        self.compiled, self.executor = compiled, executor
        self.workers, self.local = count_workers(executor), False

    def run(self, density: Evaluable, points: np.ndarray, gradient: bool) -> np.ndarray:
        pieces = _split(points, density.batch_size(gradient), count_workers(self.executor))
        return np.concatenate(self._map(lambda piece: density.evaluate(piece, gradient)[0], pieces))

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        return self._map(call, tasks)

    def _map(self, function: Callable[[Any], np.ndarray], jobs: Sequence[Any]) -> list[np.ndarray]:
        return list(self.executor.map(function, jobs) if len(jobs) > 1 else map(function, jobs))


class _Cores(_Threads):
    """The runner when there is no executor. It spreads gradients, tasks and costly values over the cores."""

    def __init__(self, compiled: CompiledModel, executor: ThreadPoolExecutor) -> None:
        super().__init__(compiled, executor)
        self.workers, self.local = 1, True

    def run(self, density: Evaluable, points: np.ndarray, gradient: bool) -> np.ndarray:
        program = self.compiled.program  # an accelerator queues its batches, so threads would only add overhead
        if program.on_cpu and (gradient or program.cost * len(points) > _WORTH_A_THREAD):
            return super().run(density, points, gradient)
        return density.evaluate(points, gradient)[0]


class _Remote(Runner):
    """A runner on worker processes. Once a job is lost, it warns and evaluates everything in this process."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.broken = pool, False
        self.workers, self.local = pool.workers, False

    def run(self, density: Evaluable, points: np.ndarray, gradient: bool) -> np.ndarray:
        pieces = _split(points, density.batch_size(gradient), self.pool.workers)
        table = np.concatenate(self.perform([Task(density, Points(piece, gradient)) for piece in pieces]))
        return table.reshape(len(points), -1) if gradient else table

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        if self.broken or len(tasks) == 1:
            return super().perform(tasks)
        outputs = self.pool.map(_perform, [_on(None, task) for task in tasks])
        lost = [output for output in outputs if isinstance(output, Lost)]
        if lost:
            self.broken = True
            warn(f"`executor` stopped working ({lost[0].reason}). The run goes on in this process, to the same answer.")
        return [task() if isinstance(output, Lost) else output for task, output in zip(tasks, outputs, strict=True)]


def _split(points: np.ndarray, size: int, workers: int) -> list[np.ndarray]:
    """Return the points in nearly equal pieces, a few for each worker, split at multiples of the batch `size`."""
    batches = -(-len(points) // size)
    pieces = min(batches, _JOBS_PER_WORKER * workers)
    return np.split(points, size * (np.arange(1, pieces) * batches // pieces))


def _rebuild(parcel: tuple[tuple[Any, ...], Identity]) -> CompiledModel | Lost:
    """Return the model compiled on a worker from its recipe, or `Lost` if it fails or has another `Identity`.

    A model that is defined in a module is pickled by name, and the worker's copy of that module may differ.
    """
    try:
        with serial_blas():
            same = Identity.of(compiled := CompiledModel(*parcel[0])).matches(parcel[1])
    except ModelError as error:
        return Lost(f"the model fails on a worker, with {describe(error)}")
    return compiled if same else Lost(DIFFERENT_MODEL)


def _on(compiled: CompiledModel | None, task: Task) -> Task:
    """Return the task with its density on another copy of the model. A compiled model cannot be sent to a worker."""
    density: Any = task.density
    return replace(task, density=replace(density, compiled=compiled))


def _perform(compiled: CompiledModel | Lost, task: Task) -> np.ndarray | Lost:
    if isinstance(compiled, Lost):
        return compiled
    with serial_blas():  # as in the run's own process, or a callback's sums could differ in their last bits
        return _on(compiled, task)()
