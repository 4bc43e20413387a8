"""One measurement in its own process. It loads only the standard library before the task itself."""

import json
import os
import resource
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from time import perf_counter, process_time
from typing import Any

Record = dict[str, Any]
MARK = "RESULT "


def finish(record: Record) -> None:
    """Hand the record to the parent and leave at once, even if a sampler is still inside compiled code."""
    print("\n" + MARK + json.dumps(record, default=float), flush=True)
    os._exit(0)


@contextmanager
def measured(cap: float | None = None, progress: Callable[[], Record] = dict) -> Iterator[Record]:
    """Add the block's wall time, busy cores and the process's peak memory to the record that it fills.

    After `cap` seconds the process ends, and reports `progress()` as an unfinished run.
    """
    start, cpu_start = perf_counter(), process_time()

    def costs() -> Record:
        seconds = perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return {"seconds": seconds, "cores": (process_time() - cpu_start) / seconds, "peak_mb": peak / 1e6}

    timer = threading.Timer(cap or 0, lambda: finish({"capped_at": cap, **costs(), **progress()}))
    if cap is not None:
        timer.start()
    record: Record = {}
    try:
        yield record
    finally:
        timer.cancel()
    record.update(costs())


def heavy_imports() -> Record:
    with measured() as record:
        import_module("evidencecv")
    return {**record, "loaded": sorted({"arviz", "matplotlib"} & set(sys.modules))}


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    finish(getattr(import_module(f"{__package__}.{module}"), function)(**json.loads(sys.argv[2])))
