"""Tell whether a model that was rebuilt in another process is the same as the original."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel


@dataclass(frozen=True, eq=False)
class Identity:
    """The fingerprint of a model's program. A trace cannot see into callbacks, so those add a few of its values."""

    fingerprint: str
    values: np.ndarray

    @classmethod
    def of(cls, compiled: CompiledModel) -> Identity:
        return cls(compiled.reference.fingerprint(), probe_values(compiled))

    def matches(self, other: Identity) -> bool:
        return self.fingerprint == other.fingerprint and same_values(self.values, other.values)


def probe_values(compiled: CompiledModel) -> np.ndarray:
    """Return the log-ratio at a few fixed points, or an empty array if the model never calls Python."""
    if not compiled.program.calls_python:
        return np.empty(0)
    return compiled.program.run(compiled.probes(), compiled.plain_centring)


def same_values(these: Any, those: Any) -> bool:
    return np.shape(these) == np.shape(those) and np.allclose(these, those, rtol=1e-12, atol=1e-12, equal_nan=True)
