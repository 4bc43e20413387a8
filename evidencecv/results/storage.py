"""Save and read results, as a ZIP archive of JSON and NumPy arrays (docs/storage.md).

The format uses no pickle, so reading a file runs no code from it.
"""

from __future__ import annotations

import io
import json
import os
import shutil
import uuid
import zipfile
from dataclasses import asdict, fields
from math import isfinite, prod
from pathlib import Path
from typing import Any

import numpy as np

import evidencecv.migrations as migrations
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws
from evidencecv.results.observations import Observations
from evidencecv.results.posterior import Posterior
from evidencecv.results.record import Record

VERSION = 1  # of the file format. Files of a higher version are refused
_FORMAT = "evidencecv result"
_MANIFEST = "result.json"
_DRAW_ARRAYS = ("points", "log_weights", "replicates")


class _NewerVersion(ValueError):
    pass


def save(result: Record, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`. An existing file is replaced only once the new one is complete and on the disk."""
    target = Path(os.path.realpath(_as_path(path)))
    manifest, arrays = _take_apart(result)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():  # copy the permissions now, while the new file has nothing in it to expose
                shutil.copymode(target, partial)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        message = f"Cannot save to `path` '{path}': {error.strerror or error}. Name a file in a writable directory."
        raise type(error)(message) from error
    finally:
        if partial.exists():
            partial.unlink()


def read(path: str | os.PathLike[str]) -> Record:
    """Return the result that is saved at `path`. Raise `ValueError` if the file is damaged or its format is newer."""
    with _as_path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _put_together(archive)
        except _NewerVersion as error:
            raise ValueError(
                f"'{path}' has format version {error}, and this evidencecv reads up to {VERSION}. "
                "It was saved by a newer evidencecv: upgrade to load it."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # damage can surface as nearly any error of zipfile, json or NumPy
            raise ValueError(
                f"'{path}' is damaged, or is not a result saved by evidencecv ({type(error).__name__}: {error}). "
                "Restore it from a copy, or estimate and save it again."
            ) from error


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` is {path!r}. Pass a file name, such as 'result.npz'.")
    return Path(path).expanduser()


def _take_apart(result: Record) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the JSON manifest of `result`, and its arrays by their names in the archive."""
    posterior = result._posterior.stored
    sites = posterior.sites or {}
    arrays = {f"draws/{name}": getattr(posterior.draws, name) for name in _DRAW_ARRAYS}
    arrays |= {f"sites/{index}": values for index, values in enumerate(sites.values())}  # a name may be any string
    diagnostics = {}
    for field in fields(Diagnostics):
        value = getattr(result.diagnostics, field.name)
        if isinstance(value, np.ndarray):
            arrays[f"diagnostics/{field.name}"] = value
        elif field.name == "control_shares":
            diagnostics[field.name] = [[list(names), _plain(share)] for names, share in value.items()]
        else:
            diagnostics[field.name] = _plain(value)
    observations = asdict(result._observations)
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "log_evidence": _plain(result.log_evidence),
        "std_error": _plain(result.std_error),
        "reliable": result.reliable,
        "imprecise": result._imprecise,
        "warnings": result.warnings,
        "num_evals": result.num_evals,
        "replicates": result._replicates,
        "observed": observations.pop("sites"),
        "observations": observations,
        "sites": list(sites),
        "diagnostics": diagnostics,
        "latents": result._latents,
        "plates": result._plates,
        "coords": result._coords,
        "mean_log_likelihood": _plain(float(result._likelihood)),
    }
    return manifest, arrays


def _put_together(archive: zipfile.ZipFile) -> Record:
    def array(name: str) -> np.ndarray:  # reading the whole member is what makes zipfile verify its checksum
        return _read_array(name, archive.read(f"{name}.npy"))

    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise _NewerVersion(manifest["version"])
    manifest = migrations.manifest(manifest)
    diagnostics: dict[str, Any] = {}
    for field in fields(Diagnostics):
        value = manifest["diagnostics"].get(field.name)
        if f"diagnostics/{field.name}.npy" in archive.namelist():
            diagnostics[field.name] = array(f"diagnostics/{field.name}")
        elif isinstance(value, list):
            diagnostics[field.name] = {tuple(names): float(share) for names, share in value}
        elif value is not None:
            diagnostics[field.name] = float(value) if field.type == "float" else value
    points, log_weights, replicates = (array(f"draws/{name}") for name in _DRAW_ARRAYS)
    sites = {name: array(f"sites/{index}") for index, name in enumerate(manifest["sites"])}
    if any(len(values) != len(log_weights) for values in (points, replicates, *sites.values())):
        raise ValueError("its arrays differ in length")
    return Record(
        float(manifest["log_evidence"]),
        float(manifest["std_error"]),
        bool(manifest["reliable"]),
        list(manifest["warnings"]),
        int(manifest["num_evals"]),
        Diagnostics(**diagnostics),
        _posterior=Posterior(Draws(points, np.empty((len(points), 0)), log_weights, replicates), sites=sites),
        _observations=Observations(dict(manifest["observed"]), **manifest["observations"]),
        _replicates=int(manifest["replicates"]),
        _latents=None if manifest["latents"] is None else tuple(manifest["latents"]),
        _plates={name: tuple(names) for name, names in (manifest["plates"] or {}).items()},
        _coords=manifest["coords"],
        _likelihood=float(manifest["mean_log_likelihood"]),
        _imprecise=bool(manifest["imprecise"]),
    )


def _read_array(name: str, content: bytes) -> np.ndarray:
    """Return the array in the bytes of a .npy file, after checking that their length matches its header.

    NumPy alone would first allocate whatever shape a damaged header claims.
    """
    np.lib.format.read_magic(member := io.BytesIO(content))
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if not dtype.hasobject and prod(shape) * dtype.itemsize != len(content) - member.tell():
        raise ValueError(f"its member '{name}' claims the shape {shape}, and holds {len(content):,} bytes")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _plain(value: Any) -> Any:
    """Return `value` in a form that JSON can hold: a NumPy scalar as Python's own, and NaN or infinity as a string."""
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not isfinite(value) else value
