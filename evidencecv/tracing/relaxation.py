"""Relax a traced condition to a smooth function, with a logistic curve in place of each comparison.

The *clearance* of a comparison is the margin by which it holds: a - b for `a > b`. Any other test has a clearance of 1
or -1. A comparison relaxes to sigmoid(slope x clearance), `and` to a product, and `or` to a sum.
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

Relaxation = Callable[[], tuple[Array, Array]]  # gives the logs of the relaxed test and of its relaxed negation

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"}
_VAST = 1e100  # clearances are clipped to this, since a slope of zero times infinity is NaN


def relaxed(condition: Callable[[], Array], slopes: np.ndarray | None) -> tuple[Array, Array, Array]:
    """Return the condition's value, the log of its relaxation, and the vector of its clearances.

    `slopes` has an entry for each clearance, and None sets them all to zero. Where the condition holds, each comparison
    that it needs contributes a factor of at least a half.
    """
    closed, relaxer = jax.make_jaxpr(condition)(), _Relaxer(slopes)
    ((holds, relaxation),) = relaxer.evaluate(closed)
    log_true = relaxer.relaxation(holds, relaxation)[0]
    return holds, log_true, jnp.concatenate(relaxer.clearances)


class _Relaxer:
    """Evaluates a condition's jaxpr, and collects the clearances in the order in which they take their slopes."""

    def __init__(self, slopes: np.ndarray | None) -> None:
        self.slopes = slopes
        self.clearances: list[Array] = []

    def evaluate(self, closed: Any) -> list[tuple[Any, Relaxation | None]]:
        """Return each output with a lazy relaxation, so that a comparison used only in arithmetic takes no slope."""
        return with_notes(
            closed.jaxpr, closed.consts, lambda *step: cache(partial(self._rule, *step)), lambda value: None
        )

    def relaxation(self, value: Any, relaxation: Relaxation | None) -> tuple[Array, Array]:
        return relaxation() if relaxation else self._logistic(jnp.where(value, 1.0, -1.0))

    def _rule(self, equation: Any, arguments: list[tuple[Any, Relaxation | None]], value: Array) -> tuple[Array, Array]:
        """Return the logs of the relaxations of an equation's output and of its negation."""
        name, kinds = equation.primitive.name, {atom.aval.dtype.kind for atom in equation.invars}
        if name in _SIGNS and kinds != {"b"}:
            first, second = (jnp.asarray(each, float) for each, _ in arguments)
            # Integers can tie, so their boundary moves half a unit: outwards for >= and <=, inwards for > and <.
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
