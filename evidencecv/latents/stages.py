"""Cut a traced function in two, so that the work on the outer latents is compiled once and done once for each point.

That work may be most of the model: the quantiles of the outer priors, or the Cholesky factor of a kernel.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal


class Stages:
    """`late(early(*first), *rest)` is the function's one output. `first` are its leading `count` inputs."""

    def __init__(self, closed: Any, count: int) -> None:
        jaxpr, self._consts = closed.jaxpr, closed.consts
        first, rest = jaxpr.invars[:count], jaxpr.invars[count:]
        on_first, on_rest = dependents(jaxpr, first), dependents(jaxpr, rest)

        def is_late(equation: Any) -> bool:
            output = equation.outvars[0]
            storable = all(_is_real(each.aval.dtype) for each in equation.outvars)
            cheap = equation.primitive.name == "broadcast_in_dim"
            return output in on_rest or output not in on_first or cheap or not storable

        late, loose = _needed(jaxpr, jaxpr.outvars, is_late)
        self._shared = [atom for atom in loose if atom in on_first and atom not in on_rest]
        early = _needed(jaxpr, self._shared, lambda equation: True)[0]
        self._early = jaxpr.replace(invars=first, outvars=self._shared, eqns=early)
        self._late = jaxpr.replace(invars=[*self._shared, *rest], eqns=late)
        self._ends = np.cumsum([0, *(atom.aval.size for atom in self._shared)])
        self.size = int(self._ends[-1])

    def early(self, *first: Any) -> Array:
        parts = jax.core.eval_jaxpr(self._early, self._consts, *first)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part).astype(float) for part in parts)])

    def late(self, shared: Array, *rest: Any) -> Array:
        spans = zip(self._shared, self._ends[:-1], self._ends[1:], strict=True)
        parts = [shared[start:end].reshape(atom.aval.shape).astype(atom.aval.dtype) for atom, start, end in spans]
        return jax.core.eval_jaxpr(self._late, self._consts, *parts, *rest)[0]


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.signedinteger, jnp.bool_))


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def dependents(jaxpr: Any, inputs: Any) -> set[Any]:
    """Return the variables that are computed from any of `inputs`, and those too."""
    found = set(inputs)
    for equation in jaxpr.eqns:
        if not found.isdisjoint(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


def _needed(jaxpr: Any, outputs: Any, allowed: Any) -> tuple[list[Any], list[Any]]:
    """The `allowed` equations that lead to `outputs`, and the variables that they read and do not make."""
    wanted, equations = dict.fromkeys(_variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if any(output in wanted for output in equation.outvars) and allowed(equation):
            equations.append(equation)
            for output in equation.outvars:
                wanted.pop(output, None)
            wanted |= dict.fromkeys(_variables(equation.invars))
    return equations[::-1], list(wanted)
