"""Trace a function with several outputs once, and make a program of each entry that is asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from evidencecv.density.programs import Program, traced
from evidencecv.settings import jax_scope
from evidencecv.tracing.jaxprs import largest_shape


class Traced:
    """One trace of a function of (point, centring) that returns a dict.

    Each entry can be compiled to a `Program` of its own without running the function again.
    """

    def __init__(self, function: Callable[..., Any], point: Any, centring: np.ndarray) -> None:
        self._point, self._centring = point, centring
        self._programs: dict[Any, Program] = {}
        with jax_scope():
            self._closed, self.shapes = traced(function, point, centring)

    def largest(self, key: str) -> tuple[int, ...]:
        """Return the shape of the largest array that is computed for the entry `key`."""
        return largest_shape(self._pruned(key, None, True)[0])

    @property
    def whole(self) -> Program:
        if (None, None) not in self._programs:
            self._programs[None, None] = Program((self._closed, self.shapes), self._point, self._centring)
        return self._programs[None, None]

    def program(self, key: str, names: Sequence[str] | None = None) -> Program:
        """Return the program of the entry `key`. If that entry is a dict, `names` may select some of its items."""
        if (which := (key, names and tuple(names))) not in self._programs:
            output = self.shapes[key] if names is None else {name: self.shapes[key][name] for name in names}
            closed = self._closed.replace(jaxpr=self._pruned(key, names, True)[0])
            self._programs[which] = Program((closed, output), self._point, self._centring)
        return self._programs[which]

    def needs(self, key: str, names: Sequence[str] | None) -> list[bool]:
        """Return, for each array of the point, whether `program(key, names)` reads it."""
        return self._pruned(key, names, False)[1][:-1]

    def _pruned(self, key: str, names: Sequence[str] | None, keep_inputs: bool) -> tuple[Any, list[bool]]:
        paths = (path for path, _ in jax.tree.leaves_with_path(self.shapes))
        wanted = [path[0].key == key and (names is None or path[1].key in names) for path in paths]
        with jax_scope():
            return dce_jaxpr(self._closed.jaxpr, wanted, instantiate=keep_inputs)
