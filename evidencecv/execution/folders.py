"""Name the files in a folder of checkpoints, which has one for each run of a table."""

from __future__ import annotations

import re
from collections.abc import Hashable
from pathlib import Path

from evidencecv.execution.checkpoint import checkpoint_path, unless_the_disk_is_full
from evidencecv.execution.journal import digest


def opened_folder(checkpoint: object) -> Path | None:
    """Return the folder that the option `checkpoint` names, created if need be; or None if the disk has no room."""
    folder = checkpoint_path(checkpoint).absolute()
    if folder.is_file():
        raise ValueError(f"`checkpoint` is the file '{folder}'. Name a directory, for one file a run.")
    with unless_the_disk_is_full(folder):
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    return None


def file_in(folder: Path, name: Hashable, attempt: int = 0) -> Path:
    """Return the path for the run `name`. A later `attempt` gives another, for when the first is another run's.

    A digest of the name keeps paths distinct, whatever characters the names hold, and on file systems that ignore case.
    """
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", str(name))[:60]
    ending = f"-{attempt}" if attempt else ""
    return folder / f"{stem}-{digest(repr(name).encode())[:4].hex()}{ending}.checkpoint"
