"""Decide whether a checkpoint belongs to this run: write the header of a new file, and test that of an old one.

A value is stored under a digest of the program and the points that gave it, so another model's file could do no harm.
It is refused all the same, since the user would not want two runs in one file. The digest cannot see the code of a
Python callback, so a callback's recorded values are reused only while it gives the very same numbers at a few points.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import evidencecv.migrations as migrations
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.identity import probe_values, same_values
from evidencecv.execution.journal import refusal

_MOST_NUMBERS = 2**16  # bounds the latent values stored in a header, though one point is always stored
_OTHER_ROUNDING = 1e-9  # the relative change in a log-density allowed for another machine or version of JAX


@dataclass
class Owner:
    """The run that opens the checkpoint at `path`: its model, and the `options` that determine the rest of it."""

    path: Path
    compiled: CompiledModel
    options: Mapping[str, Any]
    salt: bytes = b""  # joins every key; `accept` sets it if a callback has changed, so that no old record matches

    def header(self) -> dict[str, Any]:
        """Return the header of a new file: the options, a few values of the latents, and each site's log-density there.

        The log-densities are NumPyro's own, so they identify the model in a way that no release of evidencecv changes.
        """
        compiled, names = self.compiled, list(self.compiled.survey.sites)
        each = sum(map(np.size, compiled.blank_values().values()))
        points = compiled.probes()[: max(1, _MOST_NUMBERS // max(each, 1))]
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
        """Raise `Refused` unless the header describes this model, this data and these options."""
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
        """Return whether a version 2 header has this model's sites and log-densities."""
        latents, then = ({name: _decoded(own) for name, own in header[key].items()} for key in ("latents", "totals"))
        shapes = {name: site.value_shape for name, site in self.compiled.survey.sites.items()}
        if {name: own.shape[1:] for name, own in latents.items()} != shapes:
            return False
        now = self._totals(latents)
        if now.keys() != then.keys():
            return False
        return self._agree(np.array([then[name] for name in now]), np.array([*now.values()]), _OTHER_ROUNDING)

    def _had_this_trace(self, header: dict[str, Any]) -> bool:
        """Return whether a version 1 header has this model's fingerprint, and its callback's values if it has any."""
        if migrations.version_1_fingerprint(self.compiled) not in (None, header["fingerprint"]):
            return False
        then = np.array(header["probes"], float)
        return not len(then) or self._agree(then, probe_values(self.compiled), migrations.VERSION_1_ROUNDING)

    def _agree(self, then: np.ndarray, now: np.ndarray, tolerance: float) -> bool:
        """Return whether recorded and new values agree to `tolerance`. Set `salt` if a callback's differ at all."""
        if self.compiled.program.calls_python and not same_values(then, now):
            self.salt = now.tobytes()
        return then.shape == now.shape and np.allclose(then, now, tolerance, tolerance, equal_nan=True)


def _encoded(array: np.ndarray) -> list[Any]:
    return [array.shape, base64.b64encode(np.asarray(array, "<f8").tobytes()).decode()]


def _decoded(encoded: list[Any]) -> np.ndarray:
    return np.frombuffer(base64.b64decode(encoded[1]), "<f8").astype(float).reshape(encoded[0])
