"""The worker's side of `execution.pool`: keep each payload under its token, unpack it once, and run jobs on it."""

from __future__ import annotations

import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from evidencecv.settings import CallerSettings, jax_scope
from evidencecv.tracing.failures import is_out_of_memory
from evidencecv.tracing.walk import TRACING

_MOST_PARCELS = 8  # bounds the payloads that a worker keeps, since a plain executor cannot be told that a run has ended


@dataclass(frozen=True)
class Lost:
    """Stands in for the output of a job that the executor could not finish, and says why."""

    reason: str


class Miss:
    """The reply of a worker that has not been shipped the token's payload."""


@dataclass
class _Parcel:
    """A payload on a worker. The first job builds `contents` from it, and sets `payload` to None."""

    settings: CallerSettings
    payload: bytes | None
    contents: Any = None


_parcels: OrderedDict[str, _Parcel] = OrderedDict()
_shelf = threading.Lock()  # never held for long: Dask calls `keep` on a worker's event loop


def holds(token: str) -> bool:
    return token in _parcels


def keep(token: str, payload: bytes) -> None:
    """Store a payload under `token`, and drop the least recently used if there are too many.

    `payload` is a pickled pair: the caller's settings, and a pickle of the function that builds the contents with its
    argument.
    """
    with _shelf:
        _parcels.setdefault(token, _Parcel(*pickle.loads(payload)))
        while len(_parcels) > _MOST_PARCELS:
            _parcels.popitem(last=False)


def forget(token: str) -> None:
    with _shelf:
        _parcels.pop(token, None)


def work(token: str, payload: bytes | None, function: Callable[[Any, Any], Any], job: Any) -> Any:
    """Return `function(contents, job)` for the token's parcel, `Miss` if there is none, or `Lost` if out of memory."""
    if payload is not None:
        keep(token, payload)
    with _shelf:
        if (parcel := _parcels.get(token)) is None:
            return Miss()
        _parcels.move_to_end(token)
    try:
        with parcel.settings.applied():
            with TRACING:
                if parcel.payload is not None:
                    build, argument = pickle.loads(parcel.payload)
                    parcel.contents, parcel.payload = build(argument), None
            return function(parcel.contents, job)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return Lost(lack_of_memory(error))


def lack_of_memory(error: BaseException) -> str:
    """Return the message, with advice, for a worker that ran out of memory."""
    return (
        f"a worker ran out of memory, with {describe(error)}. Use fewer workers. On a GPU, each process claims most of "
        "its memory unless XLA_PYTHON_CLIENT_PREALLOCATE=false is set, and JAX_PLATFORMS=cpu keeps workers off it"
    )


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}".rstrip(":. ")


def in_64_bits(pickled: bytes) -> Any:
    """Return an unpickled JAX array, which JAX would narrow to 32 bits outside `jax_scope`."""
    with jax_scope():
        return pickle.loads(pickled)
