"""Progress bars: one for the evaluations of a single run, and one that counts many runs on workers."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from math import isfinite

from tqdm import tqdm

from evidencecv.evaluation.budget import Watcher

DELAY = 2.0  # seconds of work before a bar appears, so that a quick run shows none
_FORMAT = "{desc}, {n_fmt} evals, {elapsed}"
_series: ContextVar[tuple[str, float] | None] = ContextVar("series", default=None)


@contextmanager
def labelled(label: str, started: float) -> Iterator[None]:
    """Put `label` before the progress bar of a run inside the block, as one of a series.

    `started` is the `time.perf_counter` at which the series began. `DELAY` counts from then.
    """
    token = _series.set((f"{label}: ", started))
    try:
        yield
    finally:
        _series.reset(token)


@contextmanager
def open_progress(shown: bool, started: float) -> Iterator[Watcher]:
    """Yield the `Watcher` that draws one run's bar, from `DELAY` seconds after the `time.perf_counter` `started`."""
    label, started = _series.get() or ("", started)
    delay = max(DELAY - (time.perf_counter() - started), 0.0)
    with tqdm(
        desc=f"{label}compiling",
        unit_scale=True,
        miniters=0,
        bar_format=_FORMAT,
        delay=delay,
        leave=False,
        disable=not shown,
    ) as bar:
        yield _Bar(bar, label) if shown else Watcher()


@contextmanager
def tally(names: Sequence[Hashable], shown: bool) -> Iterator[Callable[[Collection[int]], None]]:
    """Show a bar that counts runs, and yield a function that takes the indices in `names` of those that have ended."""
    with tqdm(total=len(names), unit="run", miniters=0, delay=DELAY, leave=False, disable=not shown) as bar:
        unended = deque(enumerate(names))

        def watch(ended: Collection[int]) -> None:
            while unended and unended[0][0] in ended:
                unended.popleft()
            waiting = list(islice((str(name) for index, name in unended if index not in ended), 4))
            listed = ", ".join(waiting[:3]) + ", ..." * (len(waiting) > 3)
            bar.set_description_str(f"waiting for {listed}" if waiting else "done", refresh=False)
            bar.update(len(ended) - bar.n)

        yield watch


class _Bar(Watcher):
    def __init__(self, bar: tqdm, label: str) -> None:
        self.bar, self.label = bar, label

    def spent(self, evals: int) -> None:
        self.bar.update(evals)

    def fitting(self, step: str) -> None:
        self._show(f"fitting {step}", None)

    def integrating(self, step: str, log_evidence: float, std_error: float, evals_left: float) -> None:
        value = f", ln Z {log_evidence:.3f} +/- {std_error:.2g}" if isfinite(log_evidence + std_error) else ""
        self._show(step + value, self.bar.n + max(evals_left, 1) if isfinite(evals_left) else None)

    def _show(self, text: str, total: float | None) -> None:
        self.bar.total, self.bar.bar_format = total, _FORMAT + (", {remaining} left" if total else "")
        self.bar.set_description_str(self.label + text, refresh=False)
        self.bar.update(0)
