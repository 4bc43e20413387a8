"""Inspect and rewrite jaxprs, JAX's traced computations.

Separating a jaxpr's structure from its numbers lets new data reuse a compiled program. Counting its operations gives
the cost of an evaluation without timing it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from math import prod
from typing import Any

import jax
import numpy as np
from jax.extend import core

from evidencecv.internals import argument_layout_of, is_function, python_function_of
from evidencecv.interpreter import dependents, variables_among

CALLBACKS = {"pure_callback", "io_callback", "debug_callback", "debug_print"}
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "schur", "svd", "triangular_solve"}


def without_numbers(jaxpr: Any) -> tuple[Any, np.ndarray]:
    """Return the jaxpr with its top-level float64 scalar literals as extra constants, and the vector of their values.

    Exponents stay literal, so that the compiler can simplify the powers. From JAX 0.11 the result lists all its
    constants among its `invars`, so ask the original which variables are arguments.
    """
    variables, numbers, equations = [], [], []
    for equation in jaxpr.eqns:
        inputs = list(equation.invars)
        for position, atom in enumerate(inputs):
            is_exponent = equation.primitive.name == "pow" and position == 1
            is_number = getattr(atom.aval, "dtype", None) == np.float64 and not atom.aval.shape
            if is_number and not is_exponent and isinstance(atom, core.Literal):
                inputs[position] = core.Var(atom.aval)
                variables.append(inputs[position])
                numbers.append(float(atom.val))
        equations.append(equation.replace(invars=inputs))
    hoisted = jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations)
    return hoisted, np.array(numbers)


def all_equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Yield every equation, however deeply nested, with the number of times that the enclosing scans run it."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner, repeats * equation.params.get("length", 1))


def rewritten(item: Any, rule: Callable[[Any], Any]) -> Any:
    """Return the jaxpr `item` with each equation, however deeply nested, replaced by `rule(equation)`.

    Where `rule` returns None, the equation is kept and the jaxprs inside it are rewritten. If nothing changes, the
    result is `item` itself.
    """
    if isinstance(item, core.ClosedJaxpr) and item.jaxpr is not item:  # a newer JAX has one class for both
        inner = rewritten(item.jaxpr, rule)
        return item if inner is item.jaxpr else item.replace(jaxpr=inner)
    if type(item) is tuple:
        parts = tuple(rewritten(part, rule) for part in item)
        return item if all(new is old for new, old in zip(parts, item, strict=True)) else parts
    if not isinstance(item, core.Jaxpr):
        return item
    equations = []
    for equation in item.eqns:
        if (new := rule(equation)) is None:
            params = {name: rewritten(param, rule) for name, param in equation.params.items()}
            same = all(params[name] is param for name, param in equation.params.items())
            new = equation if same else equation.replace(params=params)
        equations.append(new)
    return (
        item if all(new is old for new, old in zip(equations, item.eqns, strict=True)) else item.replace(eqns=equations)
    )


def call_in_place_of(equation: Any, function: Callable[..., Any]) -> Any:
    """Return a `jit` equation that calls `function`, with the input and output variables of `equation`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@lru_cache(maxsize=1024, typed=True)
def _text(kind: Any) -> str:
    return str(kind)


def structure_of(jaxpr: Any, equations: list[tuple[Any, int]]) -> tuple[str, tuple[Any, ...]]:
    """Return a digest of the computation, and the id and argument layout of each Python callback in it.

    `equations` is the list that `all_equations(jaxpr)` yields.
    """
    digest, callbacks = hashlib.sha256(), []
    numbering: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val).tobytes(), _text(atom.aval)
        return numbering.setdefault(atom, len(numbering)), atom.aval.shape, _text(atom.aval.dtype)

    def ends(inner: Any) -> Any:
        return [[name(atom) for atom in atoms] for atoms in (inner.constvars, inner.invars, inner.outvars)]

    def describe(param: Any) -> Any:
        if isinstance(param, tuple | list):
            return [describe(item) for item in param]
        if isinstance(param, core.ClosedJaxpr):
            consts = [hashlib.sha256(np.asarray(const).tobytes()).digest() for const in param.consts]
            return len(param.jaxpr.eqns), ends(param.jaxpr), consts
        if isinstance(param, core.Jaxpr):
            return len(param.eqns), ends(param)
        if isinstance(param, np.ndarray):
            return param.shape, param.tobytes()
        return type(param).__name__ if is_function(param) else repr(param)

    digest.update(repr(ends(jaxpr)).encode())
    for equation, _ in equations:
        params = [(key, describe(param)) for key, param in sorted(equation.params.items())]
        atoms = [name(atom) for atom in (*equation.invars, *equation.outvars)]
        digest.update(repr((equation.primitive.name, atoms, params)).encode())
        if (function := python_function_of(equation)) is not None:
            callbacks.append((id(function), argument_layout_of(equation)))
    return digest.hexdigest(), tuple(callbacks)


def takes_batches(jaxpr: Any) -> bool:
    """Return whether the jaxpr can be batched, that is, whether each of its callbacks has a `vmap_method`."""
    return all(each.params.get("vmap_method") for each, _ in all_equations(jaxpr) if each.primitive.name in CALLBACKS)


def largest_shape(jaxpr: Any) -> tuple[int, ...]:
    """Return the shape of the largest array that the jaxpr computes."""
    outputs = (var.aval for equation, _ in all_equations(jaxpr) for var in equation.outvars)
    return max((getattr(aval, "shape", ()) for aval in outputs), key=prod, default=())


def measure(jaxpr: Any) -> tuple[int, int, int]:
    """Return, for one point, the numbers computed, the largest array's size, and the largest LAPACK call's work.

    Equations that do not depend on the inputs are left out, since a batch computes them once. A LAPACK call's work is
    n^3 for each n x n matrix. Matrix products and factorisations add a fraction of their operations to the first count.
    """
    varying = dependents(jaxpr, jaxpr.invars)
    top = [equation for equation in jaxpr.eqns if not varying.isdisjoint(variables_among(equation.invars))]
    # An output that does not vary is still copied for each point of a batch.
    cost, largest, factorising = 1, max(1, *(atom.aval.size for atom in (*jaxpr.invars, *jaxpr.outvars))), 0
    for equation, repeats in all_equations(jaxpr.replace(eqns=top)):
        size = max((getattr(var.aval, "size", 1) for var in equation.outvars), default=1)
        cost, largest = cost + repeats * size, max(largest, size)
        if equation.primitive.name == "dot_general":
            summed = prod(equation.invars[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
            cost += repeats * max(max(atom.aval.size for atom in equation.invars), size * summed // 2) // 8
        if equation.primitive.name in _LAPACK:
            matrices = equation.invars[0].aval
            cost += repeats * max(atom.aval.size for atom in equation.invars) * matrices.shape[-1] // 16
            factorising = max(factorising, matrices.size * matrices.shape[-1])
    return cost, largest, factorising
