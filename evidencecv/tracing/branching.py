"""Trace a condition in plain Python or NumPy, such as `a < b < c`, by following each of its branches."""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_MOST_BRANCHES = 256


class TooManyBranches(Exception):
    pass


class _Path:
    """The answers that Python has been given, each time that it asked whether a traced value is true."""

    def __init__(self, answers: list[bool]) -> None:
        self.answers = answers
        self.asked: list[Array] = []

    def answer(self, value: Array) -> bool:
        if value.size != 1:
            raise ValueError("the truth of an array with several elements is ambiguous")
        position = next((index for index, each in enumerate(self.asked) if each is value), len(self.asked))
        if position == len(self.asked):
            self.asked.append(value)
            self.answers += [True] * (position == len(self.answers))
        if len(self.asked) > _MOST_BRANCHES:
            raise TooManyBranches
        return self.answers[position]


def on_every_branch(condition: Callable[[], Any]) -> Array:
    """Whether the condition holds. Call it inside a trace, and under the lock on tracing."""
    answers: list[bool] = []
    holds = []
    for _ in range(_MOST_BRANCHES):
        with _answering(path := _Path(answers)):
            true = bool(condition())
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


@contextmanager
def _answering(path: _Path) -> Iterator[None]:
    """For this moment, a tracer has a truth value in this thread, and turns NumPy's functions into JAX's."""
    kind: Any = type(jnp.zeros(()) + 1)
    thread, refuse = threading.get_ident(), kind.__bool__

    def by_ufunc(_: Any, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        twin = getattr(jnp, ufunc.__name__, None) or getattr(jax.scipy.special, ufunc.__name__)
        return (twin if method == "__call__" else getattr(twin, method))(*args, **kwargs)

    def by_function(_: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        try:  # JAX itself asks NumPy for a tracer's shape
            return function.__wrapped__(*args, **kwargs)
        except (TypeError, AttributeError, NotImplementedError):
            return getattr(jnp.linalg if "linalg" in function.__module__ else jnp, function.__name__)(*args, **kwargs)

    methods = {
        "__bool__": lambda value: path.answer(value) if threading.get_ident() == thread else refuse(value),
        "__array_ufunc__": by_ufunc,
        "__array_function__": by_function,
    }
    before = {name: vars(kind)[name] for name in methods if name in vars(kind)}
    try:
        for name, method in methods.items():
            setattr(kind, name, method)
        yield
    finally:
        for name in methods:
            setattr(kind, name, before[name]) if name in before else delattr(kind, name)
