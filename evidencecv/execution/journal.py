"""The checkpoint's file: append-only, checksummed records, which survive being cut short at any byte.

docs/storage.md gives the format.
"""

from __future__ import annotations

import hashlib
import json
import os
import struct
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

VERSION = 2  # of the file format
KEY_BYTES = 16  # the length of a key or a checksum: the first bytes of a SHA-256 digest
_MAGIC = b"evidencecv checkpoint\n"
_FRAME = struct.Struct("<Q16s")  # the length and digest of the body that follows
_SYNC_SECONDS = 5.0  # between calls of fsync; trades their cost against the work lost if the machine crashes


class Refused(ValueError):
    """The file is not one that this run may use."""


class Journal:
    """An open, locked file that holds a JSON header and then values by key.

    A new file gets `header`. The header of an existing file goes to `accept`, which raises to refuse the file.
    """

    def __init__(self, path: Path, header: Mapping[str, Any], accept: Callable[[dict[str, Any]], None]) -> None:
        self.path, self._synced = path, time.monotonic()
        self._places: dict[bytes, tuple[int, int]] = {}  # each value's offset and length, by key
        self._file = path.open("a+b", buffering=0)  # unbuffered, so that a killed process has lost nothing
        try:
            self._lock()
            self._start(_MAGIC + _framed(json.dumps({"version": VERSION, **header}, sort_keys=True).encode()), accept)
        except BaseException:
            self._file.close()
            raise

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def get(self, key: bytes) -> bytes | None:
        """Return the value that the file held under `key` when it was opened, or None."""
        if key not in self._places:
            return None
        offset, length = self._places[key]
        self._file.seek(offset)
        return self._file.read(length)

    def append(self, records: Mapping[bytes, bytes]) -> None:
        self._write(b"".join(_framed(key + value) for key, value in records.items()))
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self._sync()

    def close(self) -> None:
        with self._file:
            self._sync()

    def _lock(self) -> None:
        """Lock the file against other runs, until it is closed or this process dies."""
        from filelock import lock_descriptor

        with suppress(OSError):  # some network file systems have no locks
            if not lock_descriptor(self._file.fileno(), blocking=False):
                raise self._refusal("is in use by another run")

    def _start(self, opening: bytes, accept: Callable[[dict[str, Any]], None]) -> None:
        """Write `opening` to a new file. In an old one, check the header, index the records and drop a torn end."""
        self._file.seek(0)
        found = self._file.read(len(opening))
        if len(found) < len(opening) and opening.startswith(found):  # new, or killed while it was being created
            self._write(opening[len(found) :])
            self._sync()
            return
        if not found.startswith(_MAGIC):
            raise self._refusal("is not an evidencecv checkpoint")
        size = self.size
        self._file.seek(len(_MAGIC))
        if (body := self._next_body(size)) is None:
            raise self._refusal("is damaged")
        header = json.loads(body)
        if header["version"] > VERSION:
            raise self._refusal(f"has format version {header['version']}, from a newer evidencecv")
        accept(header)
        end = self._file.tell()
        while (body := self._next_body(size)) is not None:
            self._places[body[:KEY_BYTES]] = end + _FRAME.size + KEY_BYTES, len(body) - KEY_BYTES
            end += _FRAME.size + len(body)
        if end < size:
            self._file.truncate(end)

    def _next_body(self, size: int) -> bytes | None:
        """Return the next record's body, or None at the end of the file or at a torn or damaged record."""
        frame = self._file.read(_FRAME.size)
        if len(frame) < _FRAME.size:
            return None
        length, expected = _FRAME.unpack(frame)
        body = self._file.read(min(length, size))
        return body if len(body) == length and digest(body) == expected else None

    def _write(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]

    def _sync(self) -> None:
        os.fsync(self._file.fileno())
        self._synced = time.monotonic()

    def _refusal(self, problem: str) -> Refused:
        return refusal(self.path, problem)


def refusal(path: Path, problem: str) -> Refused:
    return Refused(f"`checkpoint` file '{path}' {problem}. It was left as it is. Pass another path to start afresh.")


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:KEY_BYTES]


def _framed(body: bytes) -> bytes:
    return _FRAME.pack(len(body), digest(body)) + body
