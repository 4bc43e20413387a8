"""Count this machine's cores, map work over them, and keep BLAS's own threads out of the way."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

_MOST_THREADS = 8  # bounds the threads of one pool, however many cores the machine has
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each run in progress; the first holds the user's settings


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread within the block: its idle threads spin, and threading changes the order of sums."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@cache
def count_cores() -> int:
    """Return the number of cores that this process may use, within any container's quota, up to `_MOST_THREADS`."""
    import joblib

    return min(joblib.cpu_count(), _MOST_THREADS)


def threaded_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Yield `function(item)` for each item in order, using all cores. It reads only a few items ahead."""
    workers = count_cores()
    with ThreadPoolExecutor(workers) as pool:
        running: deque[Future[Any]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > workers:
                yield running.popleft().result()
        yield from (future.result() for future in running)
