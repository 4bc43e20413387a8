"""Evaluate a jaxpr so that its gradient computes each sine and cosine only once.

XLA counts them as cheap, and repeats them in every fused loop that reads them. On a CPU each is a call of the C
library, and the gradient of a Keplerian orbit would make ten times as many as it needs. XLA does not repeat a division,
so each is divided by a 1 that is known only when the program runs. That changes no value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax

from evidencecv.interpreter import applied, body_of_call, interpreted
from evidencecv.tracing.jaxprs import all_equations


@jax.custom_jvp
def _sin(angle: Array, one: Array) -> Array:
    return lax.sin(angle) / one


@jax.custom_jvp
def _cos(angle: Array, one: Array) -> Array:
    return lax.cos(angle) / one


_sin.defjvps(lambda change, _, angle, one: change * _cos(angle, one), None)
_cos.defjvps(lambda change, _, angle, one: -change * _sin(angle, one), None)
_RULES = {"sin": _sin, "cos": _cos}


def has_trigonometry(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _RULES for equation, _ in all_equations(jaxpr))


def with_shared_trigonometry(jaxpr: Any, inputs: Sequence[Any], one: Array) -> list[Any]:
    """Return the outputs of a jaxpr, given its constants and then its arguments. `one` is a traced 1.0.

    Loops, branches and functions with derivatives of their own are left as they are.
    """

    def rule(equation: Any, values: list[Any]) -> list[Any]:
        if (name := equation.primitive.name) in _RULES:
            return [_RULES[name](values[0], one)]
        if name == "jit" and (call := body_of_call(equation)) and has_trigonometry(call[0]):
            return with_shared_trigonometry(call[0], [*call[1], *values], one)
        return applied(equation, values)

    return interpreted(jaxpr, inputs, rule, lambda atom: atom.val)
