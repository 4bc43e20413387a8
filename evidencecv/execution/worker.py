"""The worker's side of a pool: it keeps what it was shipped under a token, and unpacks it once."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from evidencecv.tracing.walk import TRACING

_MOST_PARCELS = 8  # a plain executor cannot be told that a run has ended


class Miss:
    """The reply of a worker that has not been shipped the token's payload."""


@dataclass
class _Parcel:
    payload: bytes | None
    contents: Any = None


_parcels: OrderedDict[str, _Parcel] = OrderedDict()
_shelf = threading.Lock()  # never held for long: Dask calls `keep` on a worker's event loop


def holds(token: str) -> bool:
    return token in _parcels


def keep(token: str, payload: bytes) -> None:
    """`payload` is a pickled pair: a function, and the argument from which it builds the parcel's contents."""
    with _shelf:
        _parcels.setdefault(token, _Parcel(payload))
        while len(_parcels) > _MOST_PARCELS:
            _parcels.popitem(last=False)


def forget(token: str) -> None:
    with _shelf:
        _parcels.pop(token, None)


def work(token: str, payload: bytes | None, function: Callable[[Any, Any], Any], job: Any) -> Any:
    """`function(contents, job)`, or a `Miss`."""
    if payload is not None:
        keep(token, payload)
    with _shelf:
        if (parcel := _parcels.get(token)) is None:
            return Miss()
        _parcels.move_to_end(token)
    with TRACING:
        if parcel.payload is not None:
            build, argument = cloudpickle.loads(parcel.payload)
            parcel.contents, parcel.payload = build(argument), None
    return function(parcel.contents, job)
