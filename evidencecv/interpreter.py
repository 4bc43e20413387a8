"""Walk through a jaxpr: forward, to evaluate it by other rules, and backward, to keep only what some outputs need.

Every analysis of a traced model shares these walks, and supplies only its rule for one equation.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}  # primitives that only call a jaxpr

Item = TypeVar("Item")
Note = TypeVar("Note")


def applied(equation: Any, values: Sequence[Any], **changes: Any) -> list[Any]:
    """Return the list of an equation's outputs at these input values, with `changes` to its parameters."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params | changes))
    return outputs if equation.primitive.multiple_results else [outputs]


def body_of_call(equation: Any) -> tuple[Any, Sequence[Any]] | None:
    """Return the jaxpr that a call runs, and its constants; or None for a loop, a branch or a plain operation."""
    if equation.primitive.name not in _CALLS:
        return None
    body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, ())


def interpreted(
    jaxpr: Any,
    inputs: Sequence[Item],
    rule: Callable[[Any, list[Item]], Sequence[Item]],
    literal: Callable[[Any], Item],
) -> list[Item]:
    """Evaluate a jaxpr with an *item* of any type in place of each value, and return the items of its outputs.

    Args:
        jaxpr: The jaxpr, which is not closed.
        inputs: The items of its constants, followed by those of its arguments.
        rule: Takes an equation and the items of its operands, and returns the items of its outputs.
        literal: Returns the item of a `Literal`.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Item]:
        return [literal(atom) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def with_notes(
    jaxpr: Any,
    inputs: Sequence[Any],
    note: Callable[[Any, list[tuple[Any, Note]], Any], Note],
    first_note: Callable[[Any], Note],
) -> list[tuple[Any, Note]]:
    """Evaluate a jaxpr and the `jit` calls within it, and return each output as a pair (value, note).

    A *note* is anything that the caller tracks beside a value. `note` computes it from an equation, the pairs of its
    operands, and one output's value. `first_note` computes it from the value of an input, a constant or a literal.
    """

    def first(value: Any) -> tuple[Any, Note]:
        return value, first_note(value)

    def run(body: Any, items: list[tuple[Any, Note]]) -> list[tuple[Any, Note]]:
        return interpreted(body, items, rule, lambda atom: first(atom.val))

    def rule(equation: Any, operands: list[tuple[Any, Note]]) -> list[tuple[Any, Note]]:
        if equation.primitive.name == "jit" and (call := body_of_call(equation)):
            return run(call[0], [*map(first, call[1]), *operands])
        outputs = applied(equation, [value for value, _ in operands])
        return [(output, note(equation, operands, output)) for output in outputs]

    return run(jaxpr, list(map(first, inputs)))


def variables_among(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def upstream(jaxpr: Any, marks: Mapping[Any, frozenset[Item]]) -> dict[Any, frozenset[Item]]:
    """Return, for each variable that is computed from *marked* ones, the nearest marks on the paths that lead to it.

    This is the one analysis of dependence. All outputs of an equation, such as a scan, count as computed from all its
    inputs, and from each other.
    """
    found: dict[Any, frozenset[Item]] = {}
    for equation in jaxpr.eqns:
        before = [own for var in variables_among(equation.invars) if (own := marks.get(var) or found.get(var))]
        beside = [marks[var] for var in equation.outvars if var in marks]
        if before or beside:
            found.update(dict.fromkeys(equation.outvars, frozenset().union(*before, *beside)))
    return found


def dependents(jaxpr: Any, inputs: Collection[Any]) -> set[Any]:
    """Return `inputs` and all the variables that are computed from any of them."""
    return {*inputs, *upstream(jaxpr, dict.fromkeys(inputs, frozenset([True])))}


def leading_to(
    jaxpr: Any, outputs: Iterable[Any], allowed: Callable[[Any], bool] = lambda equation: True
) -> tuple[list[Any], list[Any]]:
    """Return the `allowed` equations that lead to `outputs`, in order, and the variables that they need as inputs."""
    wanted, equations = dict.fromkeys(variables_among(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if any(output in wanted for output in equation.outvars) and allowed(equation):
            equations.append(equation)
            for output in equation.outvars:
                wanted.pop(output, None)
            wanted |= dict.fromkeys(variables_among(equation.invars))
    return equations[::-1], list(wanted)


def pruned(jaxpr: Any) -> Any:
    """Return the jaxpr with the same inputs, less the equations that no output needs, even inside loops and calls."""
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
