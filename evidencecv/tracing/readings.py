"""Find the form of the user's data on which their model runs, and survey the model on it.

A model that was written for pandas needs its Series, and one that was written for JAX refuses them. So the data has
several *readings*, each converted further than the last, and the first one on which the model runs is kept. Nothing
outside this module converts data: later steps get a `BoundModel`, and only call it.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evidencecv.internals import namespaces_of_failed_loop
from evidencecv.settings import jax_scope
from evidencecv.tracing.adapters import adapted
from evidencecv.tracing.containers import (
    Columns,
    as_array,
    as_matrix,
    each_item,
    is_foreign,
    is_table,
    private_copy,
    with_arrays_for_lists,
)
from evidencecv.tracing.data import BoundModel, bind
from evidencecv.tracing.failures import failure, is_fault_of_the_model
from evidencecv.tracing.survey import Survey, survey


def read_model(
    model: Callable[..., Any], data: Any, exact: bool, states: dict[str, int], drawn: Collection[str]
) -> tuple[BoundModel, Survey]:
    """Return the model bound to a private copy of its data, and its survey.

    Args:
        model: The user's NumPyro model.
        data: Its arguments, in any form that `estimate` takes.
        exact: Passed to `survey`, as are `states` and `drawn`.

    Raises:
        ModelError: If the model runs on no reading. It reports the attempt that got furthest into the model.
    """
    errors = []
    with jax_scope():
        for number, bound in enumerate(_readings(bind(model, data))):
            try:
                return _surveyed(replace(bound, reading=number), exact, states, drawn)
            except Exception as error:
                if not is_fault_of_the_model(error):
                    raise
                errors.append(error)
    furthest = max(errors, key=_running_lines)
    raise failure(furthest) from furthest


def read_like(model: Callable[..., Any], data: Any, like: BoundModel) -> BoundModel:
    """Return the model bound to the reading of `data` that served an earlier data set. The model is not run."""
    return next(islice(_readings(bind(model, data)), like.reading, None))


def _readings(given: BoundModel) -> Iterator[BoundModel]:
    """Yield the model on private copies of its arguments, each converted further than the last.

    First come the user's own containers, with their numbers in 64 bits. Then lists become arrays, and containers
    that JAX refuses get adapters; then those become plain arrays. Last, integers keep the types that they came in.
    """
    items: list[Any] = []
    each_item(items.append, arguments := [*given.args, *given.kwargs.values()])
    foreign, by_label = any(map(is_foreign, items)), set[str]()
    yield given.converted(private_copy)
    if foreign or any(with_arrays_for_lists(value) is not value for value in arguments):
        yield replace(_without_lists(given).converted(partial(adapted, by_label=by_label)), by_label=by_label)
    if foreign:
        for table in [as_matrix, Columns] if any(map(is_table, items)) else [as_matrix]:
            yield replace(_without_lists(given).converted(partial(_plain, table=table)), lost_labels=True)
    if any(getattr(getattr(item, "dtype", None), "kind", "") in ("i", "u") for item in items):
        yield given.converted(_keeping_integers)


def _without_lists(given: BoundModel) -> BoundModel:
    own = given.converted(private_copy)
    return replace(own, args=tuple(map(with_arrays_for_lists, own.args)), kwargs=with_arrays_for_lists(own.kwargs))


def _plain(value: Any, table: Callable[[Any], Any]) -> Any:
    """Return a foreign container as a plain array, or as `table(value)` if it is a table."""
    return table(value) if is_table(value) else as_array(value).copy() if is_foreign(value) else value


def _keeping_integers(value: Any) -> Any:
    """Return a copy in which only floats are widened, for a raw random key or the operands of `jax.lax`."""
    is_integer = isinstance(value, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(value.dtype, jnp.integer)
    return value.copy() if is_integer else private_copy(value)


def _surveyed(
    bound: BoundModel, exact: bool, states: dict[str, int], drawn: Collection[str]
) -> tuple[BoundModel, Survey]:
    """Survey the model. A loop that fails because it starts from 32-bit numbers is tried again from 64-bit ones."""
    try:
        return bound, survey(bound, exact, states, drawn)
    except TypeError as error:
        known = set(map(id, bound.narrow_loops))
        if new := {id(each): each for each in namespaces_of_failed_loop(error) if id(each) not in known}:
            return _surveyed(replace(bound, narrow_loops=(*bound.narrow_loops, *new.values())), exact, states, drawn)
        raise


def _running_lines(error: Exception) -> list[int]:
    """Return the line numbers of a traceback, outermost first. They sort by how far the model got."""
    return [line for _, line in traceback.walk_tb(error.__traceback__)]
