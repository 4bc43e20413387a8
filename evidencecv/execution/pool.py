"""Map jobs over a Dask client or a `concurrent.futures` executor.

What the jobs share, such as the model and its data, is the *payload*. It is shipped to each worker once, and jobs refer
to it by a *token*. A worker that lacks the payload replies with a `Miss`, and the job is sent again.
"""

from __future__ import annotations

import io
import pickle
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import cloudpickle
import jax
import numpy as np

from evidencecv.errors import warn
from evidencecv.execution import worker
from evidencecv.execution.threads import count_cores
from evidencecv.execution.worker import Lost, describe
from evidencecv.internals import initializer_of, start_method_of, stated_workers
from evidencecv.settings import CallerSettings

_POLL_SECONDS = 2.0  # the longest wait for a job before progress is reported and the executor is checked for a stall
_PATIENCE_SECONDS = 60.0  # how long a Dask cluster may have no workers before its jobs count as lost


class Pool:
    """A `concurrent.futures` executor, with the payload that its jobs share.

    Such an executor cannot address a given worker. So the payload goes with the first jobs, one for each worker, and
    with one more job after each miss.
    """

    losses: tuple[type[BaseException], ...] = (BrokenExecutor, CancelledError)

    def __init__(self, executor: Any, payload: bytes) -> None:
        self.executor, self.payload, self.token = executor, payload, uuid.uuid4().hex
        self.workers = self._count_workers()
        self._owed = self.workers  # copies of the payload still to send

    def map(
        self,
        function: Callable[[Any, Any], Any],
        jobs: Sequence[Any],
        watch: Callable[[Collection[int]], None] | None = None,
    ) -> list[Any]:
        """Return `function(shared, job)` for each job, in order, with `Lost` for any that the executor did not finish.

        `shared` is what the worker built from the payload. An error in `function` is raised here. `watch` is called now
        and then with the indices of the jobs that have ended.
        """
        outputs: dict[int, Any] = {}
        waiting = deque(range(len(jobs)))
        running: dict[Future[Any], int] = {}
        reason = ""
        try:
            while running or (waiting and not reason):
                # Keep the queue short: a worker without the payload would race through a long one, missing each job.
                while waiting and not reason and len(running) < 2 * self.workers:
                    try:
                        running[self._submit(function, jobs[waiting[0]])] = waiting[0]
                        waiting.popleft()
                    except self.losses as error:
                        reason = describe(error)
                if watch:
                    watch(outputs)
                done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
                if not done and (reason := reason or self._stalled()):
                    break
                for future in done:
                    index = running.pop(future)
                    try:
                        output = future.result()
                    except self.losses as error:
                        output = Lost(describe(error))
                    if isinstance(output, worker.Miss):
                        self._owed += 1
                        waiting.appendleft(index)
                    else:
                        outputs[index] = output
        finally:
            for future in running:
                future.cancel()
        return [outputs.get(index, Lost(reason)) for index in range(len(jobs))]

    def close(self) -> None:
        """Release the payload where that is possible. The executor is the user's, and stays open."""

    def _submit(self, function: Callable[[Any, Any], Any], job: Any) -> Future[Any]:
        payload = self.payload if self._owed else None
        self._owed = max(0, self._owed - 1)
        return self.executor.submit(worker.work, self.token, payload, function, job)

    def _count_workers(self) -> int:
        return count_workers(self.executor)

    def _stalled(self) -> str:
        """Return why the running jobs will never end, or "" if they still may."""
        return ""


class _DaskPool(Pool):
    """A pool on a Dask client, which sends the payload straight to each worker.

    Dask's own `scatter` is not used: scattered data would die with its worker, or be pruned and sent again.
    """

    def __init__(self, client: Any, payload: bytes) -> None:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        if client.status != "running":
            raise ValueError(f"`executor` is a Dask client that is {client.status}. Pass a running one.")
        self.client, self._deserted_since = client, float("inf")
        self.losses = (*Pool.losses, KilledWorker, ClosedClientError)
        super().__init__(client.get_executor(pure=False), payload)

    def close(self) -> None:
        if self.client.status == "running":
            with suppress(OSError):
                self.client.run(worker.forget, self.token, on_error="ignore")

    def _submit(self, function: Callable[[Any, Any], Any], job: Any) -> Future[Any]:
        if self._owed:
            self._ship()
        return self.executor.submit(worker.work, self.token, None, function, job)

    def _ship(self) -> None:
        replies = self.client.run(worker.holds, self.token, on_error="return")
        for address, reply in replies.items():
            if isinstance(reply, ImportError):
                raise ImportError(f"The worker at {address} cannot import evidencecv. Install it there.") from reply
        if lacking := [address for address, reply in replies.items() if reply is False]:
            self.client.run(worker.keep, self.token, self.payload, workers=lacking, on_error="ignore")
        self._owed, self.workers = 0, self._count_workers()

    def _count_workers(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def _stalled(self) -> str:
        if self.client.status != "running":
            return f"the client is {self.client.status}"
        threads = sum(self.client.nthreads().values())
        self.workers = max(1, threads)
        self._deserted_since = float("inf") if threads else min(self._deserted_since, time.monotonic())
        if time.monotonic() - self._deserted_since > _PATIENCE_SECONDS:
            return f"the cluster has had no workers for {_PATIENCE_SECONDS:g} seconds"
        return ""


@contextmanager
def open_pool(executor: Any, build: Callable[[Any], Any], argument: Any) -> Iterator[Pool]:
    """Yield a pool whose jobs share `build(argument)`, which each worker computes once."""
    is_dask = "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"`executor` is {executor!r}. Pass a dask.distributed.Client or a concurrent.futures executor, "
            "such as Client(n_workers=4, threads_per_worker=1)."
        )
    payload = pickle.dumps((CallerSettings.current(), pack((build, argument))))
    with ExitStack() as stack:
        if isinstance(executor, ProcessPoolExecutor) and start_method_of(executor) == "fork":
            executor = stack.enter_context(_without_fork(executor))
        pool = (_DaskPool if is_dask else Pool)(executor, payload)
        stack.callback(pool.close)
        yield pool


@contextmanager
def fresh_processes(count: int, **options: Any) -> Iterator[Any]:
    """Yield an executor of `count` new interpreters which, unlike spawned ones, do not run the user's script again."""
    from joblib.externals import loky

    executor = loky.ProcessPoolExecutor(count, **options)
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)


def pack(value: Any) -> bytes:
    """Return `value` pickled for a worker, with its 64-bit JAX arrays kept wide, or raise `TypeError` with advice."""
    try:
        _Pickler(packed := io.BytesIO()).dump(value)
        return packed.getvalue()
    except Exception as error:
        raise TypeError(
            f"`executor` needs a model and data that can be pickled, and these cannot ({error}). "
            "Open files, locks and connections inside the likelihood, or use a ThreadPoolExecutor."
        ) from error


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and value.dtype in (np.float64, np.int64, np.uint64, np.complex128):
            return worker.in_64_bits, (pickle.dumps(value),)
        return super().reducer_override(value)


def count_workers(executor: Any) -> int:
    """Return the executor's number of workers, or the number of cores if it does not say. It affects only speed."""
    return stated_workers(executor) or count_cores()


def _without_fork(executor: Any) -> Any:
    warn(
        "`executor` starts its processes by fork, which can deadlock JAX, so as many new processes stand in for them. "
        "To use your own, make it with mp_context=multiprocessing.get_context('spawn')."
    )
    return fresh_processes(count_workers(executor), **initializer_of(executor))
