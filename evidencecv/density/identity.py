"""Tell whether a model in another process is the same one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel


@dataclass(frozen=True, eq=False)
class Identity:
    """A fingerprint cannot see into Python callbacks, so such a model is also known by a few of its values."""

    fingerprint: str
    values: np.ndarray

    @classmethod
    def of(cls, compiled: CompiledModel) -> Identity:
        return cls(compiled.reference.fingerprint(), probe_values(compiled))

    def matches(self, other: Identity) -> bool:
        return self.fingerprint == other.fingerprint and same_values(self.values, other.values)


def probe_values(compiled: CompiledModel) -> np.ndarray:
    if not compiled.program.calls_python:
        return np.empty(0)
    return compiled.run(compiled.probes(), compiled.plain_centring, False)


def same_values(these: Any, those: Any) -> bool:
    return np.shape(these) == np.shape(those) and np.allclose(these, those, rtol=1e-12, atol=1e-12, equal_nan=True)
