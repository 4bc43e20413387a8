"""Divide a traced function in two, so that the work on the outer latents is compiled once and done once a point.

That work may be most of the model: the quantiles of the outer priors, or the Cholesky factor of a kernel.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evidencecv.interpreter import dependents, leading_to


class Stages:
    """A jaxpr with one output, as two functions such that `late(early(*first), *rest)` is that output.

    `first` are the jaxpr's leading `count` inputs. `early` returns one vector of length `size`, which holds every
    intermediate value that `late` needs and that depends on `first` alone.
    """

    def __init__(self, closed: Any, count: int) -> None:
        jaxpr, self._consts = closed.jaxpr, closed.consts
        first, rest = jaxpr.invars[:count], jaxpr.invars[count:]
        on_first, on_rest = dependents(jaxpr, first), dependents(jaxpr, rest)

        def is_late(equation: Any) -> bool:
            output = equation.outvars[0]
            storable = all(_is_real(each.aval.dtype) for each in equation.outvars)
            cheap = equation.primitive.name == "broadcast_in_dim"
            return output in on_rest or output not in on_first or cheap or not storable

        late, loose = leading_to(jaxpr, jaxpr.outvars, is_late)
        self._shared = [atom for atom in loose if atom in on_first and atom not in on_rest]
        early = leading_to(jaxpr, self._shared)[0]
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
