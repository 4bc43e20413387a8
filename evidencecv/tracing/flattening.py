"""Flatten a jaxpr into one list of equations, so that code which analyses it need not descend into calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from evidencecv.interpreter import body_of_call, interpreted, pruned
from evidencecv.tracing.jaxprs import call_in_place_of


def flattened(closed: Any) -> Any:
    """Return the same closed jaxpr with its `jit` calls inlined, and its scans vectorised where that is possible.

    A function with custom derivatives stays one equation. Equations that the outputs do not need are dropped.
    """
    consts = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    equations: list[Any] = []

    def copy(jaxpr: Any, inputs: list[Any]) -> list[Any]:
        return interpreted(jaxpr, inputs, copy_equation, lambda literal: literal)

    def copy_equation(equation: Any, operands: list[Any]) -> list[Any]:
        equation = _all_steps_at_once(equation) if equation.primitive.name == "scan" else equation
        if equation.primitive.name == "jit" and (call := body_of_call(equation)):
            own = [core.Var(var.aval) for var in call[0].constvars]
            consts.update(zip(own, call[1], strict=True))
            return copy(call[0], own + operands)
        outputs = [core.Var(var.aval) for var in equation.outvars]
        equations.append(equation.replace(invars=operands, outvars=outputs))
        return outputs

    jaxpr = pruned(closed.jaxpr)
    outputs = copy(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    flat = pruned(jaxpr.replace(constvars=list(consts), outvars=outputs, eqns=equations))
    return core.ClosedJaxpr(flat, list(consts.values()))


def computed(closed: Any, variables: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Return the values that some of a jaxpr's variables take."""
    return jax.core.eval_jaxpr(pruned(closed.jaxpr.replace(outvars=list(variables))), closed.consts, *inputs)


def _all_steps_at_once(scan: Any) -> Any:
    """Return a call that computes all steps of the scan at once, or the scan itself if a carry feeds back into itself.

    A carry that each step makes anew, as from its own latent, is an output of the step before. So its values at all
    steps are that output's array, shifted by one. Carries that read other carries take one such pass for each link.
    """
    body, length = scan.params["jaxpr"], scan.params["length"]
    num_rows = sum(a.aval.ndim != b.aval.ndim for a, b in zip(scan.invars, body.jaxpr.invars, strict=True))
    num_carries = sum(a.aval.ndim == b.aval.ndim for a, b in zip(scan.outvars, body.jaxpr.outvars, strict=True))
    last = len(scan.invars) - num_rows
    first = last - num_carries
    needs = [
        dce_jaxpr(body.jaxpr, [index == carry for index in range(len(scan.outvars))])[1][first:last]
        for carry in range(num_carries)
    ]
    unknown, passes = [True] * num_carries, 0
    while any(unknown) and passes < num_carries:
        unknown, passes = [any(a and b for a, b in zip(own, unknown, strict=True)) for own in needs], passes + 1
    if any(unknown) or scan.params["reverse"] or not length:
        return scan

    def at_once(*inputs: Any) -> list[Any]:
        steps = jax.vmap(lambda *own: core.jaxpr_as_fun(body)(*inputs[:first], *own), axis_size=length)
        carries = [jnp.broadcast_to(start, (length, *jnp.shape(start))) for start in inputs[first:last]]
        for _ in range(passes):
            made = zip(inputs[first:last], steps(*carries, *inputs[last:]), strict=False)
            carries = [jnp.concatenate([start[None], own[:-1]]) for start, own in made]
        outputs = steps(*carries, *inputs[last:])
        return [own[-1] for own in outputs[:num_carries]] + outputs[num_carries:]

    return call_in_place_of(scan, at_once)
