"""Trace a condition in plain Python or NumPy, such as `a < b < c`, by following each of its branches.

JAX's tracers have no truth value, and NumPy's functions refuse them. So the condition runs under an interpreter of its
own, whose tracers have both, and which passes every operation on to the trace around it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from evidencecv.internals import primal_of

_MOST_BRANCHES = 256  # bounds the paths, each of which traces the condition again, and the tests on one path


class TooManyBranches(Exception):
    """The condition has over `_MOST_BRANCHES` paths, or over that many truth tests on one path."""


def on_every_branch(condition: Callable[[Any], Any], argument: Any) -> Array:
    """Return a traced boolean: whether `condition` holds for `argument`, a tree of arrays. Call it inside a JAX trace.

    The condition is run once for each path through its truth tests, depth first. The result is the `or`, over the paths
    that end in True, of the `and` of the outcomes along the path.
    """
    answers: list[bool] = []
    holds = []
    for _ in range(_MOST_BRANCHES):
        with core.take_current_trace() as around:
            path = _Path(around, answers)
            with core.set_current_trace(path):
                true = bool(condition(jax.tree.map(path.wrapped, argument)))
        if true:
            tests = [jnp.reshape(value, ()).astype(bool) for value in path.asked]
            met = [test if answer else ~test for test, answer in zip(tests, answers, strict=True)]
            holds.append(reduce(operator.and_, met) if met else jnp.asarray(True))
        while answers and not answers[-1]:
            answers.pop()
        if not answers:
            return reduce(operator.or_, holds) if holds else jnp.asarray(False)
        answers[-1] = False
    raise TooManyBranches


class _Path(jax.core.Trace):
    """One run of the condition. `asked` collects the values whose truth Python tests, and `answers` dictates each."""

    def __init__(self, around: Any, answers: list[bool]) -> None:
        super().__init__()
        self.around, self.answers = around, answers
        self.asked: list[Array] = []

    def answer(self, value: Array) -> bool:
        """Return the outcome that this path gives to `bool(value)`. A test that is new to the path gets True."""
        if value.size != 1:
            raise ValueError("the truth of an array with several elements is ambiguous")
        position = next((index for index, each in enumerate(self.asked) if each is value), len(self.asked))
        if position == len(self.asked):
            self.asked.append(value)
            self.answers += [True] * (position == len(self.answers))
        if len(self.asked) > _MOST_BRANCHES:
            raise TooManyBranches
        return self.answers[position]

    def wrapped(self, value: Any) -> Any:
        return _Answering(self, value) if isinstance(value, jax.core.Tracer) else value

    def stage_value(self, value: Any) -> Any:
        return value if isinstance(value, _Answering) else self.wrapped(self.around.stage_value(value))

    def process_primitive(self, primitive: Any, operands: Sequence[Any], params: Any, /) -> Any:
        with core.set_current_trace(self.around):
            outputs = primitive.bind(
                *(each.value if isinstance(each, _Answering) else each for each in operands), **params
            )
        return jax.tree.map(self.wrapped, outputs)

    def process_custom_jvp_call(self, primitive: Any, function: Any, rule: Any, operands: Any, /, **_: Any) -> Any:
        with core.set_current_trace(self):
            return primal_of(function, operands)

    def process_custom_vjp_call(
        self, primitive: Any, function: Any, forward: Any, backward: Any, operands: Any, /, **_: Any
    ) -> Any:
        with core.set_current_trace(self):
            return primal_of(function, operands)


class _Answering(jax.core.Tracer):
    """A tracer that takes its truth value from its `_Path`, and turns NumPy's functions into JAX's."""

    def __init__(self, path: _Path, value: Array) -> None:
        super().__init__(path, jax.typeof(value))
        self.path, self.value = path, value

    def __bool__(self) -> bool:
        return self.path.answer(self.value)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        twin = getattr(jnp, ufunc.__name__, None) or getattr(jax.scipy.special, ufunc.__name__)
        return (twin if method == "__call__" else getattr(twin, method))(*args, **kwargs)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        try:  # JAX itself asks NumPy for a tracer's shape
            return function.__wrapped__(*args, **kwargs)
        except (TypeError, AttributeError, NotImplementedError):
            return getattr(jnp.linalg if "linalg" in function.__module__ else jnp, function.__name__)(*args, **kwargs)
