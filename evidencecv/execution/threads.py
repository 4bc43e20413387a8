"""Use of this machine's cores."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

_MOST_THREADS = 8
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each run in progress; the first holds the user's settings


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread for the length of a run: its idle threads spin, and change the order of sums."""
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
    """Those that this process may use, within a container's quota too."""
    import joblib

    return min(joblib.cpu_count(), _MOST_THREADS)


def threaded_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Like `map`, on all cores, and never reading far ahead of its results."""
    workers = count_cores()
    with ThreadPoolExecutor(workers) as pool:
        running: deque[Future[Any]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > workers:
                yield running.popleft().result()
        yield from (future.result() for future in running)
