"""Find which variables of a traced model are computed from which, so that the survey knows each site's parents."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from evidencecv.interpreter import upstream, variables_among


class Dependence:
    """A closed jaxpr in which some variables are *marked* with names, and the marks upstream of each variable.

    The search stops at the first mark on each path, as in `upstream`.
    """

    def __init__(self, closed: Any, marks: Iterable[tuple[str, Any]]) -> None:
        self.closed = closed
        self._marks: dict[Any, frozenset[str]] = {}
        for name, var in marks:
            if not isinstance(var, Literal):
                self._marks[var] = self._marks.get(var, frozenset()) | {name}
        self._found = upstream(closed.jaxpr, self._marks)

    def sources(self, variables: Iterable[Any]) -> frozenset[str]:
        """Return the variables' own marks or, for a variable that has none, the nearest marks upstream."""
        return frozenset().union(*(self._marks.get(var) or self.behind(var) for var in variables_among(variables)))

    def behind(self, var: Any) -> frozenset[str]:
        """Return the nearest marks upstream of `var`, with those on any output of its own equation."""
        return frozenset() if isinstance(var, Literal) else self._found.get(var, frozenset())

    def needs(self, outputs: Sequence[Any], position: int) -> bool:
        """Return whether these outputs need the input at `position`. Unlike `sources`, it sees into scan and cond."""
        return bool(self._pruned(outputs, False)[1][position])

    def value(self, output: Any) -> Any:
        """Return the value of one output when all the jaxpr's inputs are zero."""
        if isinstance(output, Literal):
            return output.val
        jaxpr = self._pruned([output], True)[0]
        zeros = [np.zeros(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]
        return jax.core.eval_jaxpr(jaxpr, self.closed.consts, *zeros)[0]

    def behind_all(self, outputs: Sequence[Any]) -> Any:
        """Return the jaxpr pruned to the equations that these outputs need."""
        return self._pruned(outputs, True)[0]

    def _pruned(self, outputs: Sequence[Any], keep_inputs: bool) -> tuple[Any, list[bool]]:
        wanted = set(map(id, outputs))
        return dce_jaxpr(self.closed.jaxpr, [id(var) in wanted for var in self.closed.jaxpr.outvars], keep_inputs)
