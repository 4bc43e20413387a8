"""A smooth stand-in for a traced condition, with a logistic curve in place of each comparison.

The clearance of `a > b` is a - b. A test that is no comparison has a clearance of 1 or -1.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evidencecv.interpreter import applied, with_notes

Relaxation = Callable[[], tuple[Array, Array]]  # the logarithms of how true it is, and of how false

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"}
_VAST = 1e100


def relaxed(condition: Callable[[], Array], slopes: np.ndarray | None) -> tuple[Array, Array, Array]:
    """The condition, the log of its stand-in, and the vector of its clearances, each of which has one of the `slopes`.

    Where the condition holds, the stand-in is at least a half for each comparison that it needs.
    """
    closed, relaxer = jax.make_jaxpr(condition)(), _Relaxer(slopes)
    ((holds, relaxation),) = relaxer.evaluate(closed)
    log_true = relaxer.relaxation(holds, relaxation)[0]
    return holds, log_true, jnp.concatenate(relaxer.clearances)


class _Relaxer:
    def __init__(self, slopes: np.ndarray | None) -> None:
        self.slopes = slopes
        self.clearances: list[Array] = []

    def evaluate(self, closed: Any) -> list[tuple[Any, Relaxation | None]]:
        """Stand-ins are lazy, so that a comparison which only serves the arithmetic gets none."""
        return with_notes(
            closed.jaxpr, closed.consts, lambda *step: cache(partial(self._rule, *step)), lambda value: None
        )

    def relaxation(self, value: Any, relaxation: Relaxation | None) -> tuple[Array, Array]:
        return relaxation() if relaxation else self._logistic(jnp.where(value, 1.0, -1.0))

    def _rule(self, equation: Any, arguments: list[tuple[Any, Relaxation | None]], value: Array) -> tuple[Array, Array]:
        name, kinds = equation.primitive.name, {atom.aval.dtype.kind for atom in equation.invars}
        if name in _SIGNS and kinds != {"b"}:
            first, second = (jnp.asarray(each, float) for each, _ in arguments)
            clearance = _SIGNS[name] * (first - second) + (kinds != {"f"}) * (0.5 if name[1] == "e" else -0.5)
            return self._logistic(jnp.where(jnp.isnan(clearance), -1.0, jnp.clip(clearance, -_VAST, _VAST)))
        if kinds != {"b"} or name not in {"and", "or", "not", "reduce_and", "reduce_or", *_REARRANGING}:
            return self.relaxation(value, None)
        true, false = zip(*(self.relaxation(*argument) for argument in arguments), strict=True)
        if name in _REARRANGING:
            return applied(equation, true)[0], applied(equation, false)[0]
        if name == "not":
            return false[0], true[0]
        each, some = (true, false) if name.endswith("and") else (false, true)
        if axes := equation.params.get("axes"):
            pair = each[0].sum(axes), jax.nn.logsumexp(some[0], axes)
        else:
            pair = (each[0] + each[1], jnp.logaddexp(*some)) if len(each) == 2 else (each[0], some[0])
        return pair if name.endswith("and") else (pair[1], pair[0])

    def _logistic(self, clearance: Array) -> tuple[Array, Array]:
        start = sum(map(len, self.clearances))
        self.clearances.append(clearance.ravel())
        slopes = 0.0 if self.slopes is None else self.slopes[start : start + clearance.size].reshape(clearance.shape)
        return jax.nn.log_sigmoid(slopes * clearance), jax.nn.log_sigmoid(-slopes * clearance)
