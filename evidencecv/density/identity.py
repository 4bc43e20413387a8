"""Tell whether a model in another process, or at another time, is the same one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpyro.handlers import seed
from numpyro.infer.util import log_density

from evidencecv.density.compiled import CompiledModel
from evidencecv.errors import ModelError
from evidencecv.tracing.walk import alone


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


def fingerprints(compiled: CompiledModel) -> Iterator[str]:
    """Those that a checkpoint of this model may bear; a new one gets the first. All are free of charts."""
    sites = compiled.survey.sites

    def log_joint(values: dict[str, Any], _: Any) -> Any:
        values = {name: value.astype(int) if sites[name].integer else value for name, value in values.items()}
        with alone():
            return log_density(seed(compiled.density.model, 0), (), {}, values)[0]

    if compiled.survey.nested:  # NumPyro's trace of a scan depends on the process's hash seed
        yield compiled.reference.fingerprint()
    try:
        yield compiled.trace(log_joint, compiled.blank_values()).fingerprint()
    except ModelError:  # NumPyro alone cannot trace NumPy data under a latent bound
        yield compiled.reference.fingerprint()
