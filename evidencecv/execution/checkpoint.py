"""Record likelihood evaluations in a file, and replay them to resume a run.

Given its seed, a run is determined by its evaluations. So a resumed run starts from the top and reads them back, and no
state of the search has to be saved.
"""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.errors import warn
from evidencecv.evaluation.evaluator import Evaluable, Runner, Task
from evidencecv.execution.journal import Journal, digest
from evidencecv.execution.ownership import Owner
from evidencecv.execution.threads import count_cores

_PIECE_SECONDS = 2.0  # the time aimed at between writes, and so about the work that a kill may lose
# Points in one record of a model with a Python callback. A batch that a limit cut short does not match on resuming, and
# a callback pays for each of its points again, so the records are small.
_CALLBACK_ROWS = 32
_SMALL_FILE = 2**25  # bytes; past this size, gradients are recorded only if they are slow to compute
_SLOW_BYTES_PER_SECOND = 2**20  # gradients count as slow if they are computed at less than this rate


class Replay(Runner):
    """A runner that answers from the `journal` where it can, and otherwise calls `runner` and records the result.

    A batch is looked up by a digest of the program, `salt` (see `Owner`) and its inputs. Inputs that differ, even in
    the last bit, are evaluated afresh.
    """

    local = False

    def __init__(self, journal: Journal, compiled: CompiledModel, runner: Runner, salt: bytes) -> None:
        self.journal, self.runner, self.workers = journal, runner, runner.workers
        self._piece = dict.fromkeys((False, True), self.workers)  # batches to evaluate between writes, by `gradient`
        self._writable = True
        # The keys cover the program, since another release may map the same points to other values. An elimination's
        # order differs from process to process, so such a model is identified by its program for one discrete state.
        charts = (
            compiled.trace(compiled.pointwise.in_first_state) if compiled.pointwise.factorised else compiled.program
        )
        counts = compiled.pointwise.state_counts
        self._program = charts.fingerprint().encode() + _bytes(counts) + salt

    def run(self, density: Evaluable, points: np.ndarray, gradient: bool) -> np.ndarray:
        whole = density.batch_size(gradient)
        size = min(whole, _CALLBACK_ROWS) if density.calls_python else whole
        batches = np.split(points, range(size, len(points), size))
        context = digest(self._program + bytes([gradient]) + density.key())
        keys = [digest(context + len(batch).to_bytes(8, "little") + _bytes(batch)) for batch in batches]
        outputs = {key: value for key in keys if (value := self.journal.get(key)) is not None}
        missing = [(key, batch) for key, batch in zip(keys, batches, strict=True) if key not in outputs]
        while missing:
            count = self._piece[gradient] * whole // size
            outputs |= self._evaluate(density, dict(missing[:count]), gradient, len(missing) >= count)
            missing = missing[count:]
        values = np.frombuffer(b"".join(outputs[key] for key in keys), "<f8").astype(float)
        return values.reshape(len(points), -1) if gradient else values

    def perform(self, tasks: Sequence[Task]) -> list[np.ndarray]:
        """Return each task's output. Only that is recorded, so a chain takes no more room than its last point."""
        keys = [digest(self._program + b"task" + task.key()) for task in tasks]
        outputs = {key: value for key in keys if (value := self.journal.get(key)) is not None}
        missing = [(key, task) for key, task in zip(keys, tasks, strict=True) if key not in outputs]
        count = count_cores() if self.runner.local else self.workers
        for start in range(0, len(missing), count):
            piece = dict(missing[start : start + count])
            records = dict(zip(piece, map(_bytes, self.runner.perform(list(piece.values()))), strict=True))
            self._record(records)
            outputs |= records
        return [np.frombuffer(outputs[key], "<f8").astype(float) for key in keys]

    def _evaluate(
        self, density: Evaluable, batches: dict[bytes, np.ndarray], gradient: bool, full: bool
    ) -> dict[bytes, bytes]:
        """Return the outputs of one *piece*, the batches between two writes, by key. Record them if that is worthwhile.

        The size of a piece is adapted to take about `_PIECE_SECONDS`. It grows only if this piece was `full`.
        """
        started = time.perf_counter()
        values = self.runner.run(density, np.concatenate(list(batches.values())), gradient)
        seconds = time.perf_counter() - started
        if seconds > 2 * _PIECE_SECONDS:
            self._piece[gradient] = max(self.workers, self._piece[gradient] // 2)
        elif seconds < _PIECE_SECONDS / 2 and full:
            self._piece[gradient] *= 2
        ends = np.cumsum([len(batch) for batch in batches.values()])
        records = dict(zip(batches, map(_bytes, np.split(values, ends[:-1])), strict=True))
        if not gradient or values.nbytes < _SLOW_BYTES_PER_SECOND * seconds or self.journal.size < _SMALL_FILE:
            self._record(records)
        return records

    def _record(self, records: dict[bytes, bytes]) -> None:
        if not self._writable:
            return
        try:
            self.journal.append(records)
        except OSError as error:
            self._writable = False
            warn(
                f"`checkpoint` file '{self.journal.path}' can no longer be written ({error}). "
                "The run goes on, and the file keeps the work up to here."
            )


@contextmanager
def open_checkpoint(
    checkpoint: str | os.PathLike[str],
    compiled: CompiledModel,
    options: Mapping[str, Any],
    runner: Runner,
    first: CompiledModel | None = None,
) -> Iterator[Runner]:
    """Yield `runner` wrapped in a `Replay` on a new or existing file. `open_runner` describes `options` and `first`.

    Raises `Refused` if the file belongs to another model, data set or options.
    """
    path = checkpoint_path(checkpoint)
    owner = Owner(path, first or compiled, options)
    journal = None
    with unless_the_disk_is_full(path):
        journal = Journal(path, owner.header(), owner.accept)
    if journal is None:
        yield runner
        return
    try:
        yield Replay(journal, compiled, runner, owner.salt)
    finally:
        with suppress(OSError):  # a full disk must not cost the finished result
            journal.close()


@contextmanager
def unless_the_disk_is_full(path: Path) -> Iterator[None]:
    """Leave the block with a warning if the disk has no room for `path`. Any other `OSError` gets advice."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = f"`checkpoint` '{path}' cannot be opened: {error.strerror}. Name one in a writable directory."
            raise type(error)(message) from error
        warn(f"`checkpoint` in '{path.parent}' cannot be written ({error.strerror}). The work goes on unrecorded.")


def checkpoint_path(checkpoint: object) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"`checkpoint` is {checkpoint!r}. Pass a path, such as 'run.checkpoint'.")
    return Path(checkpoint).expanduser()


def _bytes(array: np.ndarray) -> bytes:
    return np.asarray(array, "<f8").tobytes()
