"""Trace a function with several outputs once, and make a program of each entry that is asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from evidencecv.density.programs import Program, fingerprint_of, traced
from evidencecv.settings import jax_scope
from evidencecv.tracing.jaxprs import all_equations, largest_shape, structure_of


class Traced:
    """One trace of a function of (point, centring) that returns a dict.

    Each entry can be compiled to a `Program` of its own without running the function again.
    """

    def __init__(self, function: Callable[..., Any], point: Any, centring: np.ndarray) -> None:
        self._function, self._point, self._centring = function, point, centring
        self._programs: dict[Any, Program] = {}
        self.shapes = self._trace[1]

    @cached_property
    def _trace(self) -> tuple[Any, Any]:
        with jax_scope():
            return traced(self._function, self._point, self._centring)

    @property
    def _closed(self) -> Any:
        return self._trace[0]

    def for_other(self, function: Callable[..., Any], key: str | None, program: Program) -> Traced:
        """Return the `Traced` of another function with the same shapes, without tracing that function yet.

        `program` is its program for the entry `key`, or for all entries if `key` is None. The function is traced only
        if anything else is asked for.
        """
        other = copy(self)
        other._function, other._programs = function, {(key, None): program}
        del other._trace
        return other

    def largest(self, key: str) -> tuple[int, ...]:
        """Return the shape of the largest array that is computed for the entry `key`."""
        return largest_shape(self._pruned(key, None, True)[0])

    @property
    def whole(self) -> Program:
        if (None, None) not in self._programs:
            self._programs[None, None] = Program(self._trace, self._point, self._centring)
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

    def fingerprint(self, key: str, names: Sequence[str]) -> str:
        """Return a hash of `program(key, names)` and the numbers that it reads, which ignores the other entries."""
        jaxpr = self._pruned(key, names, True)[0]
        read = {id(atom) for atom in (*jaxpr.outvars, *(atom for each in jaxpr.eqns for atom in each.invars))}
        consts = {
            var: const for var, const in zip(jaxpr.constvars, self._closed.consts, strict=True) if id(var) in read
        }
        jaxpr = jaxpr.replace(constvars=list(consts))
        return fingerprint_of(structure_of(jaxpr, list(all_equations(jaxpr)))[0], list(consts.values()))

    def _pruned(self, key: str, names: Sequence[str] | None, keep_inputs: bool) -> tuple[Any, list[bool]]:
        paths = (path for path, _ in jax.tree.leaves_with_path(self.shapes))
        wanted = [path[0].key == key and (names is None or path[1].key in names) for path in paths]
        with jax_scope():
            return dce_jaxpr(self._closed.jaxpr, wanted, instantiate=keep_inputs)
