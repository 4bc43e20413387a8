"""Find the form of the user's data on which their model runs, and survey the model on it.

A model that was written for pandas needs its Series, and one that was written for JAX refuses them. So the data has
several *readings*, each converted further than the last, and the first one on which the model runs is kept. Nothing
outside this module converts data: later steps get a `BoundModel`, and only call it.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from evidencecv.internals import namespaces_of_failed_loop
from evidencecv.settings import jax_scope
from evidencecv.tracing.adapters import adapted
from evidencecv.tracing.containers import (
    Columns,
    as_array,
    as_matrix,
    each_item,
    float_rounding,
    is_foreign,
    is_table,
    private_copy,
    with_arrays_for_lists,
)
from evidencecv.tracing.data import BoundModel, bind
from evidencecv.tracing.failures import failure, is_fault_of_the_model
from evidencecv.tracing.survey import Survey, survey
from evidencecv.tracing.walk import Message, alone
from evidencecv.tracing.widening import only_adds_digits


def read_model(
    model: Callable[..., Any], data: Any, exact: bool, states: dict[str, int], drawn: Collection[str]
) -> tuple[BoundModel, Survey]:
    """Return the model bound to a private copy of its data, and its survey.

    Narrow floats are widened, unless that changes what the model computes, as in `dose > 0.1`.

    Args:
        model: The user's NumPyro model.
        data: Its arguments, in any form that `estimate` takes.
        exact: Passed to `survey`, as are `states` and `drawn`.

    Raises:
        ModelError: If the model runs on no reading. It reports the attempt that got furthest into the model.
    """
    given, attempt = bind(model, data), partial(_first_that_runs, how=(exact, states, drawn))
    with jax_scope():
        found = attempt(_readings(given, floats=True))
        if rounding := max(map(float_rounding, _leaves(given)), default=0):
            own = attempt(_readings(given, floats=False))
            if isinstance(own, tuple) and not (
                isinstance(found, tuple) and only_adds_digits(own[1].closed, found[1].closed, rounding)
            ):
                return own
    if isinstance(found, Exception):
        raise failure(found) from found
    return found


def _first_that_runs(readings: Iterator[BoundModel], how: tuple[Any, ...]) -> tuple[BoundModel, Survey] | Exception:
    """Return the first reading that can be surveyed, with its survey; or the error of the one that got furthest."""
    errors = []
    for bound in readings:
        try:
            return _surveyed(bound, *how)
        except Exception as error:
            if not is_fault_of_the_model(error):
                raise
            errors.append(error)
    return max(errors, key=_running_lines)


def built_by(model: Any, data: Any) -> Any:
    """Return what a function returns on this data, if it makes no NumPyro statement, and otherwise None.

    It runs only as far as its first such statement. If it fails before that, `read_model` will say why. It is traced
    first, which compiles nothing, and run with real arrays only if it needs them.
    """
    returned: list[Any] = []

    def call() -> None:
        with suppress(_IsNumPyro), alone(), _Interruption():
            returned.append(bind(model, data).converted(partial(private_copy, floats=False))())

    with suppress(Exception), jax_scope():
        try:
            jax.eval_shape(call)
        except Exception:
            call()
    return returned[0] if returned else None


class _IsNumPyro(Exception):
    pass


class _Interruption(Messenger):
    def process_message(self, msg: Message) -> None:
        raise _IsNumPyro


def _readings(given: BoundModel, floats: bool) -> Iterator[BoundModel]:
    """Yield the model on private copies of its arguments, each converted further than the last.

    First come the user's own containers, with their integers in 64 bits, and their `floats` too if that is set. Then
    lists become arrays, and containers that JAX refuses get adapters; then those become plain arrays. Last, integers
    keep the types that they came in.
    """
    items, copied = _leaves(given), partial(private_copy, floats=floats)
    foreign, by_label = any(map(is_foreign, items)), set[str]()
    yield given.converted(copied)
    if foreign or any(with_arrays_for_lists(value) is not value for value in (*given.args, *given.kwargs.values())):
        arrays = _without_lists(given.converted(copied))
        yield replace(arrays.converted(partial(adapted, by_label=by_label)), by_label=by_label)
    if foreign:
        for table in [as_matrix, Columns] if any(map(is_table, items)) else [as_matrix]:
            arrays = _without_lists(given.converted(copied))
            yield replace(arrays.converted(partial(_plain, table=table)), lost_labels=True)
    if any(getattr(getattr(item, "dtype", None), "kind", "") in ("i", "u") for item in items):
        yield given.converted(partial(_keeping_integers, floats=floats))


def _leaves(given: BoundModel) -> list[Any]:
    leaves: list[Any] = []
    each_item(leaves.append, [*given.args, *given.kwargs.values()])
    return leaves


def _without_lists(own: BoundModel) -> BoundModel:
    return replace(own, args=tuple(map(with_arrays_for_lists, own.args)), kwargs=with_arrays_for_lists(own.kwargs))


def _plain(value: Any, table: Callable[[Any], Any]) -> Any:
    """Return a foreign container as a plain array, or as `table(value)` if it is a table."""
    return table(value) if is_table(value) else as_array(value).copy() if is_foreign(value) else value


def _keeping_integers(value: Any, floats: bool) -> Any:
    """Return a copy in which no integer is widened, for a raw random key or the operands of `jax.lax`."""
    is_integer = isinstance(value, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(value.dtype, jnp.integer)
    return value.copy() if is_integer else private_copy(value, floats)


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
