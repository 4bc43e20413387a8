"""Check arguments and the memory that a request needs, so that a bad call fails early and says what to change."""

import math
import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 2**30  # bytes, where the system does not report its memory
_ALWAYS_FITS = 2**27  # bytes; a request up to this size is granted without asking the system


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory, refused before any work is done."""


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or raise `ValueError` unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name}={value!r}. Choose one of {', '.join(map(repr, choices))}.")


def machine_memory() -> int:
    """Return the bytes of physical memory, or the container's limit where that is lower."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MEMORY
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def check_memory(numbers: int, request: str, remedy: str) -> None:
    """Raise `TooLargeError` if so many 8-byte `numbers` would take over three quarters of the memory.

    The message begins with `request`, a noun phrase, and ends with `remedy`, a sentence.
    """
    needed = 8 * numbers
    if needed > _ALWAYS_FITS and needed > 3 * machine_memory() // 4:
        raise TooLargeError(
            f"{request} would need about {readable(needed / 10**9 if needed < 10**18 else needed // 10**9)} GB of "
            f"memory, and this machine has {machine_memory() / 1e9:.1f} GB. {remedy}"
        )


def readable(amount: float) -> str:
    """Return `amount` as text for a message. It may exceed the range of a float, as counts of tensor products do."""
    if amount >= 10**12:
        return f"1e{math.log10(amount):.0f}"
    return f"{amount:,}" if isinstance(amount, int) else f"{amount:,.1f}"
