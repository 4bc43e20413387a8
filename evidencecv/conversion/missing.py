"""Find the observations that are missing when a data set with masked entries or NaN takes the place of a `pm.Data`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from evidencecv.errors import ModelError


def present_by_variable(model: Any, data: Any, missing: np.ndarray) -> dict[str, np.ndarray]:
    """Return, for each variable that observes `data`, a mask of its events that are not `missing`.

    Raises `ModelError` if the model needs a missing value for anything else.
    """
    observers = [rv for rv in model.observed_RVs if _is_entry_by_entry(model.rvs_to_values[rv], data)]
    others = [model.rvs_to_values[rv] for rv in model.observed_RVs if rv not in observers]
    parameters = [each for rv in model.basic_RVs for each in rv.owner.inputs]
    in_use = {data, *observers} & _read_by([*others, *parameters, *model.deterministics, *model.potentials])
    present = {}
    for rv in observers:
        event = tuple(range(missing.ndim - rv.owner.op.ndim_supp, missing.ndim))
        present[rv.name] = np.asarray(~missing.any(event))
        in_use |= {rv} if (missing.any(event) != missing.all(event)).any() else set()
    if in_use:
        raise ModelError(
            f"the data set has {missing.sum():,} missing values in '{data.name}', and only whole observations can be "
            "left out. Drop those rows, or fill them in."
        )
    return present


def _is_entry_by_entry(tensor: Any, source: Any) -> bool:
    """Return whether `tensor` is `source`, or a function of each of its entries, such as a cast."""
    while tensor.owner and isinstance(tensor.owner.op, Elemwise) and len(tensor.owner.inputs) == 1:
        tensor = tensor.owner.inputs[0]
    return tensor is source


def _read_by(tensors: Sequence[Any]) -> set[Any]:
    """Return the tensors whose values, and not merely shapes, go into `tensors`."""
    shapes = [each for each in ancestors(tensors) if each.owner and isinstance(each.owner.op, Shape | Shape_i)]
    return set(ancestors(tensors, blockers=shapes))
