"""The library's own error and warning."""

import inspect
import warnings

_NOT_THE_CALLER = ("evidencecv", "contextlib", "functools")  # packages whose frames a warning skips


class ModelError(ValueError):
    """The model or its data has no evidence that can be computed. The message names the site or argument."""


class EvidenceWarning(UserWarning):
    """A result is unreliable, or rests on something that its reader should know."""


def warn(message: str) -> None:
    """Issue an `EvidenceWarning` that points at the user's line which called into the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EvidenceWarning, stacklevel=level)
