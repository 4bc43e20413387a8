"""Isolate a call from the JAX and NumPy settings and caches of the user's process, and leave those as they were.

The library needs 64 bits, and meets NaN and underflow on purpose. The user's own code may rely on other settings.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import numpyro
from scipy import special

from evidencecv.internals import jax_has_started, validation_is_on
from evidencecv.patches import patched

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# The JAX options that are sent to workers, because they change what a model traces to.
_SHIPPED = ("enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable")
_forked_from_jax = False


def _after_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = jax_has_started()


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def jax_scope() -> Iterator[None]:
    """Within this context and this thread, JAX has the settings of `program_scope`, and may meet the user's arrays."""
    with program_scope(), patched():
        yield


@contextmanager
def program_scope() -> Iterator[None]:
    """Within this context and this thread, run JAX in 64 bits with its debugging aids off: a search meets NaN."""
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked from one that had used JAX, and JAX would hang in it. Start processes by spawn, "
            "as with multiprocessing.get_context('spawn'), or pass a pool as `executor=`."
        )
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.check_tracer_leaks(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


def tolerates_underflow(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate a public function so that floating-point errors in NumPy and SciPy never raise within it.

    Small weights must be free to underflow, even if the user has called `np.seterr(all="raise")`.
    """

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        modes: dict[str, Any] = {kind: "warn" for kind, mode in np.geterr().items() if mode != "ignore"}
        modes["under"] = "ignore"
        with np.errstate(**modes), special.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


@dataclass(frozen=True)
class CallerSettings:
    """The settings that decide what a model traces to. A worker adopts its caller's for the length of a job."""

    jax_options: dict[str, Any]
    validation: bool

    @classmethod
    def current(cls) -> CallerSettings:
        return cls({name: getattr(jax.config, f"jax_{name}") for name in _SHIPPED}, validation_is_on())

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, value in self.jax_options.items():
                stack.enter_context(getattr(jax, name)(value))
            # NumPyro's flag is shared by all threads, so only the thread that changes it may restore it.
            if self.validation != validation_is_on():
                stack.enter_context(numpyro.validation_enabled(self.validation))
            yield
