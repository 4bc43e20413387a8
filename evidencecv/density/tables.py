"""Take large constant tables of log-factorials out of a program, so that they are computed only once.

They depend on the data and not on the point, and a small batch would spend most of its time on them.
"""

from __future__ import annotations

from typing import Any

import jax

from evidencecv.interpreter import dependents, leading_to

_LARGE = 2**14  # entries, from which a table is taken out


def tables_of(jaxpr: Any) -> list[Any]:
    """Return the variables that hold a large result of `lgamma` and depend on no argument of the jaxpr."""
    found = [each.outvars[0] for each in jaxpr.eqns if each.primitive.name == "lgamma"]
    if not (large := [var for var in found if var.aval.size >= _LARGE]):
        return []
    varying = dependents(jaxpr, jaxpr.invars)
    return [var for var in large if var not in varying]


def tabulated(jaxpr: Any, tables: list[Any], consts: list[Any]) -> list[Any]:
    """Return the values of the variables in `tables`, given the jaxpr's constants."""
    inputs, equations = [*jaxpr.constvars, *jaxpr.invars][: len(consts)], leading_to(jaxpr, tables)[0]
    info = jaxpr.debug_info.with_unknown_names()
    part = jaxpr.replace(constvars=[], invars=inputs, outvars=tables, eqns=equations, debug_info=info)
    return jax.core.eval_jaxpr(part, [], *consts)


def with_tables(jaxpr: Any, tables: list[Any]) -> Any:
    """Return the jaxpr with the tables as its first constants."""
    if not tables:
        return jaxpr
    equations = [each for each in jaxpr.eqns if set(tables).isdisjoint(each.outvars)]
    return jaxpr.replace(constvars=[*tables, *jaxpr.constvars], eqns=equations)
