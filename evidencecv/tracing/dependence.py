"""What depends on what in a traced model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr


class Dependence:
    """Some variables are marked with names. All outputs of a scan or cond count as computed from all its inputs."""

    def __init__(self, closed: Any, marks: Iterable[tuple[str, Any]]) -> None:
        self.closed = closed
        self._marks: dict[Any, frozenset[str]] = {}
        self._found: dict[Any, frozenset[str]] = {}
        for name, var in marks:
            if not isinstance(var, Literal):
                self._marks[var] = self._marks.get(var, frozenset()) | {name}
        for equation in closed.jaxpr.eqns:
            beside = (self._marks.get(var, frozenset()) for var in equation.outvars)
            self._found.update(dict.fromkeys(equation.outvars, self.sources(equation.invars).union(*beside)))

    def sources(self, variables: Iterable[Any]) -> frozenset[str]:
        """The nearest marks that the variables are computed from, or their own."""
        variables = [var for var in variables if not isinstance(var, Literal)]
        return frozenset().union(*(self._marks.get(var) or self.behind(var) for var in variables))

    def behind(self, var: Any) -> frozenset[str]:
        return frozenset() if isinstance(var, Literal) else self._found.get(var, frozenset())

    def needs(self, outputs: Sequence[Any], position: int) -> bool:
        """Whether these outputs need the input at `position`. This does see through scans and conds."""
        return bool(self._pruned(outputs, False)[1][position])

    def value(self, output: Any) -> Any:
        """With all inputs at zero."""
        if isinstance(output, Literal):
            return output.val
        jaxpr = self._pruned([output], True)[0]
        zeros = [np.zeros(var.aval.shape, var.aval.dtype) for var in jaxpr.invars]
        return jax.core.eval_jaxpr(jaxpr, self.closed.consts, *zeros)[0]

    def behind_all(self, outputs: Sequence[Any]) -> Any:
        """The part of the computation that these outputs need."""
        return self._pruned(outputs, True)[0]

    def _pruned(self, outputs: Sequence[Any], keep_inputs: bool) -> tuple[Any, list[bool]]:
        wanted = set(map(id, outputs))
        return dce_jaxpr(self.closed.jaxpr, [id(var) in wanted for var in self.closed.jaxpr.outvars], keep_inputs)
