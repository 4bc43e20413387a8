"""Whose run a checkpoint holds: the header of a new file, and the test of an old one.

A value is stored under a digest of the program and the points that gave it, so another model's file could do no harm.
It is refused all the same, for its owner would not want two runs in it. Only a Python callback is unseen by that
digest. Its values are used again only while it gives the very same numbers at a few points.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.handlers import seed
from numpyro.infer.util import log_density

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.identity import probe_values, same_values
from evidencecv.density.programs import Program
from evidencecv.errors import ModelError
from evidencecv.execution.journal import refusal
from evidencecv.settings import jax_scope
from evidencecv.tracing.containers import is_foreign, is_table
from evidencecv.tracing.data import bind
from evidencecv.tracing.failures import explained
from evidencecv.tracing.walk import alone
from evidencecv.tracing.widths import widened

_MOST_NUMBERS = 2**16  # of the latents in a header, unless one point has more
_OTHER_ROUNDING = 1e-9  # the relative change of a log-density on another machine or version of JAX
_FLOAT32_ROUNDING = 1e-3  # and since the releases that computed narrow data in float32


@dataclass
class Owner:
    """The run that opens the file at `path`. `options` are all else that determines it."""

    path: Path
    compiled: CompiledModel
    options: Mapping[str, Any]
    salt: bytes = b""  # for the digests of values, once `accept` has found that the recorded ones no longer hold

    def header(self) -> dict[str, Any]:
        """It knows the model by NumPyro's density at a few values of the latents, which no release will change."""
        compiled, names = self.compiled, list(self.compiled.survey.sites)
        points = compiled.probes()[
            : max(1, _MOST_NUMBERS // max(sum(map(np.size, compiled.blank_values().values())), 1))
        ]
        points = np.column_stack([points, np.linspace(0.1, 0.9, len(points))])
        program = compiled.inspection(compiled.plain_centring).program("values", names)
        latents = program.run(points, compiled.plain_centring, size=1) if names else {}
        latents = {name: own.astype(float) for name, own in latents.items()}
        return {
            "options": json.loads(json.dumps(dict(self.options))),
            "latents": {name: _encoded(own) for name, own in latents.items()},
            "totals": {name: _encoded(own) for name, own in self._totals(latents).items()},
        }

    def accept(self, header: dict[str, Any]) -> None:
        """Raises `Refused` unless the file's run is this one, apart from how far it goes."""
        if not (self._had_this_trace(header) if header["version"] == 1 else self._had_this_density(header)):
            versions = ", or to another version of JAX or NumPyro" if header["version"] == 1 else ""
            raise refusal(self.path, f"belongs to another model or data set{versions}")
        then, now = header["options"], json.loads(json.dumps(dict(self.options)))
        if changes := [
            f"{name}={then[name]!r}, now {now[name]!r}" for name in now if then.get(name, now[name]) != now[name]
        ]:
            raise refusal(self.path, f"belongs to a run with other options ({'; '.join(changes)})")

    def _totals(self, latents: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self.compiled.reference.run(latents, np.zeros(0), size=1)["totals"]

    def _had_this_density(self, header: dict[str, Any]) -> bool:
        latents, then = ({name: _decoded(own) for name, own in header[key].items()} for key in ("latents", "totals"))
        shapes = {name: site.value_shape for name, site in self.compiled.survey.sites.items()}
        if {name: own.shape[1:] for name, own in latents.items()} != shapes:
            return False
        now = self._totals(latents)
        if now.keys() != then.keys():
            return False
        return self._agree(np.array([then[name] for name in now]), np.array([*now.values()]), _OTHER_ROUNDING)

    def _had_this_trace(self, header: dict[str, Any]) -> bool:
        if _version_1_fingerprint(self.compiled) not in (None, header["fingerprint"]):
            return False
        then = np.array(header["probes"], float)
        return not len(then) or self._agree(then, probe_values(self.compiled), _FLOAT32_ROUNDING)

    def _agree(self, then: np.ndarray, now: np.ndarray, tolerance: float) -> bool:
        if self.compiled.program.calls_python and not same_values(then, now):
            self.salt = now.tobytes()
        return then.shape == now.shape and np.allclose(then, now, tolerance, tolerance, equal_nan=True)


def _version_1_fingerprint(compiled: CompiledModel) -> str | None:
    """That of NumPyro's own trace, on the data as it was then converted.

    None where version 1 took a trace of the library's instead, which cannot be made again: for a scan or a cond, and
    for a model that NumPyro cannot trace alone. Such a file is given the benefit of the doubt.
    """
    sites = compiled.survey.sites
    if compiled.survey.nested:
        return None

    def log_joint(values: dict[str, Any], _: Any) -> Any:
        values = {name: value.astype(int) if sites[name].integer else value for name, value in values.items()}
        with alone():
            return log_density(seed(model, 0), (), {}, values)[0]

    point, centring = compiled.blank_values(), compiled.plain_centring
    try:
        with jax_scope(), explained():
            model = bind(*compiled.recipe[:2]).converted(_as_in_version_1)
            return Program(jax.make_jaxpr(log_joint, return_shape=True)(point, centring), point, centring).fingerprint()
    except ModelError:
        return None


def _as_in_version_1(value: Any) -> Any:
    if is_foreign(value) and not is_table(value) and type(value).__name__ == "Series":
        value = value.to_numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.ndarray | np.floating):
        return value.astype(np.float64) if value.dtype.kind == "f" else value.copy()
    return widened(value) if isinstance(value, jax.Array) and value.dtype in (np.float32, np.int32) else value


def _encoded(array: np.ndarray) -> list[Any]:
    return [array.shape, base64.b64encode(np.asarray(array, "<f8").tobytes()).decode()]


def _decoded(encoded: list[Any]) -> np.ndarray:
    return np.frombuffer(base64.b64decode(encoded[1]), "<f8").astype(float).reshape(encoded[0])
