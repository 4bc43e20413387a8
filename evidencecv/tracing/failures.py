"""Report an exception from the user's model as a `ModelError` that keeps its cause and quotes the user's own line."""

from __future__ import annotations

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from evidencecv.errors import ModelError

_LIBRARIES = (*(sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")), str(Path(__file__).parents[1]))
_NO_MEMORY = ("resource exhausted", "out of memory", "alloc failed")
_TRACER_ADVICE = (
    "Use jax.numpy on latent values, jnp.asarray(array)[index] to index by them, jnp.where in place of `if`, "
    "and jax.pure_callback for code outside JAX."
)


@contextmanager
def explained() -> Iterator[None]:
    """Turn an exception in the block into a `ModelError`, if it is the model's fault."""
    try:
        yield
    except Exception as error:
        if not is_fault_of_the_model(error):
            raise
        raise failure(error) from error


def is_fault_of_the_model(error: Exception) -> bool:
    """Return whether to blame the model: not for a `ModelError`, a warning that was raised, or a lack of memory."""
    return not (isinstance(error, ModelError | Warning) or is_out_of_memory(error))


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether the host or a GPU ran out of memory. JAX has several wordings, even a failure to start."""
    said = str(error).casefold().replace("_", " ")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(sign in said for sign in _NO_MEMORY)
    )


def failure(error: Exception) -> ModelError:
    """Return a `ModelError` that describes `error`, with the innermost line of the user's code in its traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
    where = f'\n  File "{frames[-1].filename}", line {frames[-1].lineno}: {frames[-1].line}' if frames else ""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return ModelError(f"`model` cannot be compiled by JAX: {str(error).splitlines()[0]}{where}\n{_TRACER_ADVICE}")
    return ModelError(f"`model` raised {type(error).__name__}: {str(error).strip()[:600]}{where}")


def _is_users(file: str) -> bool:
    in_a_library = any(map(Path(file).is_relative_to, _LIBRARIES)) or "site-packages" in file
    return not (in_a_library or file.startswith("<frozen"))
