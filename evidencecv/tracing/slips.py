"""Detect *slips*: likely mistakes in the data that NumPyro accepts silently. A slip makes a result unreliable."""

from __future__ import annotations

from collections.abc import Collection
from difflib import get_close_matches
from math import prod
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from evidencecv.errors import ModelError
from evidencecv.tracing.containers import as_array, holds_numbers
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.sites import peeled

_MOST_BROADCAST = 2**20  # terms; a larger run would take minutes only to end unreliable, so it is refused


def broadcasting(name: str, fn: Any, value: Any) -> list[str]:
    """Return a slip if the observed `value` broadcasts against `fn`, so that each datum counts several times.

    A constant value is exempt, since it is a modelling device, as in a soft constraint. Raises `ModelError` if the
    broadcast gives over `_MOST_BROADCAST` terms.
    """
    base, mask = peeled(fn)
    if isinstance(base, dist.Unit) or isinstance(mask, jax.core.Tracer) or isinstance(value, list | tuple):
        return []
    shape = np.shape(value)
    known = None if isinstance(value, jax.core.Tracer) else as_array(value)
    if prod(shape) <= 1 or (known is not None and (not holds_numbers(known) or len(np.unique(known)) == 1)):
        return []
    whole = np.broadcast_shapes(shape, fn.shape())
    counted = prod(whole) * (1 if mask is None else np.mean(mask))
    if counted < 1.5 * prod(shape):
        return []
    message = (
        f"Site '{name}' observes data of shape {shape} under a distribution of shape {fn.shape()}. They broadcast to "
        f"{whole}, so each value counts {counted / prod(shape):.0f} times. Give them one shape, as with `.ravel()` on "
        "a column; if the repetition is meant, broadcast the data yourself."
    )
    if prod(whole) > _MOST_BROADCAST:
        raise ModelError(message)
    return [message]


def missing_data(model: BoundModel, latents: Collection[str], observes: bool) -> tuple[list[str], list[str]]:
    """Return the slips, and the milder notes, about model parameters that `data` left at their defaults.

    `latents` names the latent sites, and `observes` is whether the model has any likelihood.
    """
    empty = [name for name, default in model.defaults().items() if default is None]
    columns, slips = {column.strip().casefold(): column for column in model.unused}, []
    for name in model.defaults():
        near = get_close_matches(name.casefold(), columns, 1, 0.8 if name in empty and name in latents else 1.0)
        slips += [
            f"The table's column '{columns[column]}' was not used, and the model's parameter '{name}' got no data. "
            f"Rename the column to '{name}', or drop it."
            for column in near
        ]
    unused = f" The table's columns {_listed(model.unused)} were not used." if model.unused else ""
    if slips:
        return slips, []
    if not observes and empty and (model.args or model.kwargs):
        return [
            f"The model observes nothing, and `data` has no {_listed(empty)}.{unused} Pass the data by that name."
        ], []
    if not observes:
        return [], ["The model observes nothing, so its evidence is 1. Pass `data` if that is not meant."]
    if unused and (unobserved := [name for name in empty if name in latents]):
        return [], [f"`data` has no {_listed(unobserved)}, which the model takes to be unobserved.{unused}"]
    return [], []


def _listed(names: Collection[str]) -> str:
    return ", ".join(map(repr, list(names)[:12])) + ", ..." * (len(names) > 12)
