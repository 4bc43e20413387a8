"""Stand in front of a few private functions of JAX and NumPyro while a call runs, and put them back afterwards.

A stand-in acts only in a thread that is inside the library, so other threads keep the usual behaviour. Each has a test
in tests/test_patches.py.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax._src import ad_checkpoint, custom_derivatives, dtypes, pjit
from jax._src.interpreters import partial_eval
from numpyro.distributions import Distribution


@dataclass(eq=False)
class Edition:
    """The user's code as it is in one run. JAX's traces of it are reused within the run, and are freed with it.

    JAX caches the trace of a jitted function or a loop's body with the globals that it read, which may since have
    changed. A new cache key for each run would cure that, but JAX would keep the entries of every run.
    """

    outside_range: Callable[[Distribution], Any]  # which entries of a distribution have no density, or None if none
    stand_ins: dict[int, Callable[..., Any]] = field(default_factory=dict)  # by the id of the function that each calls
    closures: dict[Any, Any] = field(default_factory=dict)


_edition: ContextVar[Edition | None] = ContextVar("edition", default=None)
_views: ContextVar[dict[int, tuple[np.ndarray, np.ndarray]] | None] = ContextVar("views", default=None)
_in_an_edition = jax.make_user_context()  # part of JAX's cache keys, which keeps our traces apart from the user's
_lock = threading.Lock()
_users = 0  # of the patches, in all threads


@contextmanager
def running(edition: Edition | None) -> Iterator[None]:
    """Within this context, the code that is traced belongs to `edition`; or with None, to JAX and NumPyro alone."""
    token = _edition.set(edition)
    try:
        with _in_an_edition(edition and True):
            yield
    finally:
        _edition.reset(token)


@contextmanager
def patched() -> Iterator[None]:
    """Put the stand-ins in place for the length of this context. Enter it through `settings.jax_scope`."""
    views = _views.get()
    token = _views.set({} if views is None else views)
    _count_a_user(1)
    try:
        yield
    finally:
        _count_a_user(-1)
        _views.reset(token)


def _count_a_user(change: int) -> None:
    global _users
    with _lock:
        before, _users = _users, _users + change
        for owner, name, original, stand_in in () if before and _users else _PATCHES:
            setattr(owner, name, stand_in if _users else original)


def _converting_a_view(original: Any, value: Any) -> Any:
    """JAX remembers its copy of a NumPy array, in 32 or 64 bits, and hands it out whatever the precision is by then.

    A view is another object. So the library gets no 32-bit copy, and the user's later code no 64-bit one.
    """
    if type(value) is not np.ndarray or (views := _views.get()) is None:
        return original(value)
    if id(value) not in views:
        views[id(value)] = value.view(), value  # holding the array keeps its id from being used again
    return original(views[id(value)][0])


def _keyed_by_a_stand_in(original: Any, function: Any, *args: Any, **kwargs: Any) -> Any:
    """JAX drops a function's cached traces when the function dies, and a stand-in dies with its edition."""
    if edition := _edition.get():
        function = edition.stand_ins.setdefault(id(function), partial(_call, function))
    return original(function, *args, **kwargs)


def _except_for_einsum(original: Any, function: Any, *args: Any) -> Any:
    """`jnp.einsum` makes a new `jit` in every call, whose entry here would outlive the run and never be used again."""
    is_spent = _views.get() is not None and getattr(function, "__name__", "") == "_einsum"
    return _keyed_by_a_stand_in(original, partial(function) if is_spent else function, *args)


def _call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


def _cached_in_the_edition(original: Any, *args: Any) -> Any:
    """This cache, which `odeint` uses, would keep a stand-in alive."""
    if not (edition := _edition.get()):
        return original(*args)
    if args not in edition.closures:
        edition.closures[args] = original.__wrapped__(*args)
    return edition.closures[args]


def _never_by_the_fast_path(original: Any, *args: Any, **kwargs: Any) -> Any:
    """A jitted function that runs at once, and is not traced, has a further cache in C++."""
    return None if _edition.get() else original(*args, **kwargs)


def _outside_the_edition(original: Any, *args: Any, **kwargs: Any) -> Any:
    """NumPyro's check of constant parameters compiles small programs, which later runs should find again."""
    with running(None):
        return original(*args, **kwargs)


def _with_its_parameters(original: Any, distribution: Distribution, value: Any) -> Any:
    """A `log_prob` that the user's code calls, as for a factor, is -inf wherever this test fails."""
    valid, edition = original(distribution, value), _edition.get()
    outside = edition.outside_range(distribution) if edition else None
    return valid if outside is None else valid & ~outside


def _patch(owner: Any, name: str, function: Callable[..., Any]) -> tuple[Any, str, Any, Any]:
    original = getattr(owner, name)
    return owner, name, original, lambda *args, **kwargs: function(original, *args, **kwargs)


_PATCHES = (
    _patch(dtypes, "canonicalize_value", _converting_a_view),
    _patch(partial_eval, "trace_to_jaxpr", _keyed_by_a_stand_in),
    _patch(pjit, "_infer_params_cached", _except_for_einsum),
    _patch(ad_checkpoint, "_trace_to_jaxpr", _keyed_by_a_stand_in),
    _patch(custom_derivatives, "_closure_convert_for_avals", _cached_in_the_edition),
    _patch(pjit, "_get_fastpath_data", _never_by_the_fast_path),
    _patch(Distribution, "validate_args", _outside_the_edition),
    _patch(Distribution, "_validate_sample", _with_its_parameters),
)
