"""All that exists only to open what earlier releases stored: results, their pickles, checkpoints and folders of them.

Each function brings plain data up to today's form, so the code that reads it knows of one form only.
"""

from __future__ import annotations

from collections.abc import Hashable
from math import nan
from typing import Any

import jax
import numpy as np
from numpyro.handlers import seed
from numpyro.infer.util import log_density

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.programs import Program
from evidencecv.errors import ModelError
from evidencecv.settings import jax_scope
from evidencecv.tracing.containers import is_foreign, is_table
from evidencecv.tracing.data import bind
from evidencecv.tracing.failures import explained
from evidencecv.tracing.walk import alone
from evidencecv.tracing.widths import widened

# The relative change in a callback's values that a version 1 checkpoint may show: its releases computed 32-bit data in
# float32.
VERSION_1_ROUNDING = 1e-3


def diagnostics(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a stored `Diagnostics`, with those that were added since."""
    search = {"evals_per_draw": 1, "num_starts": 0, "num_modes": 0, "smallest_basin": nan}
    return search | {"integrated_out": {}, "not_integrated_out": ""} | stored


def manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest of a saved result, with the entries that were added since."""
    labels = {"latents": None, "plates": None, "coords": None}
    whole = labels | {"observations": {}, "mean_log_likelihood": nan, "imprecise": False} | stored
    return whole | {"diagnostics": diagnostics(stored["diagnostics"])}


def pickled_result(state: dict[str, Any], observations: type) -> dict[str, Any]:
    """Return the state of a pickled result. Up to 0.2.0 it had only digests, in place of its `observations`."""
    if "_observed" in state:
        state["_observations"] = observations(state.pop("_observed"))
    return state


def former_row(role: str, position: int, label: Hashable, seeds: tuple[int, ...]) -> tuple[Hashable, tuple[int, ...]]:
    """Return the name and the seed that a table's row had up to 0.2.0. Only that seed reads its evaluations back."""
    if not role:
        return label, seeds
    return f"{role} {position} {label}", (*seeds, *role.encode(), position)


def version_1_fingerprint(compiled: CompiledModel) -> str | None:
    """Return the fingerprint that a version 1 file has for this model: that of NumPyro's trace, on the data as it was.

    Return None for a model with a scan or a cond, or one that NumPyro cannot trace alone. Version 1 then used a trace
    by evidencecv's own code of the time, which cannot be made again, so such a file is given the benefit of the doubt.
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
    """Return a leaf of the data, converted as it was when version 1 files were written."""
    if is_foreign(value) and not is_table(value) and type(value).__name__ == "Series":
        value = value.to_numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.ndarray | np.floating):
        return value.astype(np.float64) if value.dtype.kind == "f" else value.copy()
    return widened(value) if isinstance(value, jax.Array) and value.dtype in (np.float32, np.int32) else value
