"""Let a loop that starts from a 32-bit array run in 64 bits.

Any module-level JAX array has 32 bits, and JAX refuses a carry whose type changes. It has no option to widen one, so
for as long as such a model is being traced, and for that thread alone, its loops are wrapped.
"""

from __future__ import annotations

import inspect
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax

_STARTS = {"scan": "init", "fori_loop": "init_val", "while_loop": "init_val"}

Namespace = dict[str, Any]


def namespaces_behind(error: BaseException) -> tuple[Namespace, ...]:
    """Where the code that met a carry of two widths may have looked its loop up. Empty for any other error."""
    if not (isinstance(error, TypeError) and "carry" in str(error) and "32" in str(error)):
        return ()
    modules = [frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__)]
    return vars(jax.lax), *(each for each in modules if not each.get("__name__", "").startswith("jax."))


@contextmanager
def wide_loops(namespaces: tuple[Namespace, ...], widen: Callable[[Any], Any]) -> Iterator[None]:
    loops = {id(loop := getattr(jax.lax, name)): _wrapped(loop, start, widen) for name, start in _STARTS.items()}
    found = [(space, name, value) for space in namespaces for name, value in space.items() if id(value) in loops]
    try:
        for space, name, value in found:
            space[name] = loops[id(value)]
        yield
    finally:
        for space, name, value in found:
            space[name] = value


def _wrapped(loop: Callable[..., Any], start: str, widen: Callable[[Any], Any]) -> Callable[..., Any]:
    thread = threading.get_ident()

    @wraps(loop)
    def run(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(loop).bind(*args, **kwargs)
        if threading.get_ident() == thread:
            call.arguments[start] = jax.tree.map(widen, call.arguments[start])
        return loop(*call.args, **call.kwargs)

    return run
