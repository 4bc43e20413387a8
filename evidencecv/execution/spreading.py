"""Give whole runs to worker processes, so that the failure or the death of one does not stop the others."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle

from evidencecv.execution.pool import fresh_processes, open_pool
from evidencecv.execution.worker import Lost, lack_of_memory
from evidencecv.tracing.failures import is_out_of_memory


def has_processes(executor: Any) -> bool:
    """Return whether the executor can take whole runs. Threads cannot, since they cannot trace models side by side."""
    return executor is not None and not isinstance(executor, ThreadPoolExecutor)


def on_workers(
    executor: Any,
    function: Callable[[Any, bytes], Any],
    shared: tuple[Any, ...],
    jobs: Sequence[bytes],
    watch: Callable[[Collection[int]], None],
) -> list[Any]:
    """Return `function(shared, job)` for each pickled job, in order. `watch` is as in `Pool.map`.

    A job that is lost with its worker is tried once more in a fresh process, and its reply is `Lost` if that fails too.
    """
    with open_pool(executor, tuple, shared) as pool:
        replies = pool.map(function, jobs, watch)
    # A lost job may have killed its worker, so it must not be retried in this process. It may also be innocent, since
    # one death can break the whole executor. So the lost jobs are retried one at a time.
    lost = deque(index for index, reply in enumerate(replies) if isinstance(reply, Lost))
    while lost:
        with fresh_processes(1) as spare, open_pool(spare, tuple, shared) as pool:
            while lost:
                index = lost.popleft()
                (replies[index],) = pool.map(function, [jobs[index]])
                if isinstance(replies[index], Lost):
                    break
    return replies


def portable(error: Exception) -> Exception:
    """Return a worker's error in a form that can be pickled and unpickled."""
    if is_out_of_memory(error):
        return MemoryError(lack_of_memory(error))
    try:
        cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
