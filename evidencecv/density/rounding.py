"""Estimate how far rounding may have moved a log-density.

A binomial of 1e12 trials adds and subtracts terms of 3e13, each good to 0.004, and is left with about -14. The error is
the same at every draw, so no scatter shows it. The *size* of a sum is the sum of its terms' absolute values. To first
order, each addition errs by at most the unit roundoff times that size (Higham 2002, Accuracy and Stability of Numerical
Algorithms, 4.2).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from evidencecv.interpreter import applied, with_notes

UNIT_ROUNDOFF = 2.0**-53  # of float64
_SUMS = {"add", "add_any", "sub"}
_REARRANGING = {"broadcast_in_dim", "concatenate", "convert_element_type", "reduce_sum", "reshape", "squeeze"}

Size = Callable[[], Array]  # computes the size of a value


def with_sizes(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any]) -> list[tuple[Any, Size]]:
    """Evaluate a jaxpr, and return each output with its `Size`, which costs nothing unless it is called."""
    return with_notes(
        jaxpr, [*consts, *inputs], lambda *step: cache(partial(_size, *step)), lambda value: partial(jnp.abs, value)
    )


def _size(equation: Any, operands: list[tuple[Any, Size]], value: Array) -> Array:
    """Return the size of an equation's output `value`, from the sizes of its operands.

    Sizes pass through sums, selections, rearrangements and scaling by a literal. After any other operation the size is
    just |value|: the rounding of `y - mean` inside a square varies from draw to draw, and so averages out.
    """
    name, sizes = equation.primitive.name, [size for _, size in operands]
    if name == "select_n":
        return applied(equation, [operands[0][0], *(size() for size in sizes[1:])])[0]
    if name in _SUMS or (name in ("mul", "div") and isinstance(equation.invars[1], Literal)):
        return sizes[0]() + sizes[1]() if name in _SUMS else applied(equation, [size() for size in sizes])[0]
    if name == "mul" and isinstance(equation.invars[0], Literal):
        return sizes[0]() * sizes[1]()
    if name in _REARRANGING and all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars):
        return applied(equation, [size() for size in sizes])[0]
    return sizes[0]() if name == "neg" else jnp.abs(value)
