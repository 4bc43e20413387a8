"""Recognise an observed site that can only be the prior of a flat latent, as Stan's users write priors.

A *flat* latent has an improper uniform prior. Its real prior is then a site that observes the latent itself, or that
gives sums and differences of its elements a distribution centred on zero. No data may enter the observed value. A
factor is never recognised, since nothing in it tells a prior from a likelihood.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from evidencecv.tracing.flattening import flattened
from evidencecv.tracing.sites import peeled

_SAME = {"convert_element_type", "copy", "reshape", "squeeze"}  # primitives that keep the numbers as they are
# Primitives that may take part in sums, differences and means of elements.
_CONTRASTS = _SAME | {"add", "sub", "neg", "div", "reduce_sum", "gather", "slice", "dynamic_slice"}
_CONTRASTS |= {"broadcast_in_dim", "concatenate", "rev", "transpose", "select_n"}


def is_centred(fn: Any) -> bool:
    """Return whether a distribution's `loc` is a constant zero."""
    loc = getattr(peeled(fn)[0], "loc", 1.0)
    return not (isinstance(loc, jax.core.Tracer) or np.any(np.asarray(loc)))


def is_prior_of(flat: Collection[Any], value: Any, closed: Any, centred: bool, broadcasts: bool) -> bool:
    """Return whether an observed site is a prior on flat latents, judging by how its value is computed from them.

    Args:
        flat: The variables of `closed` that hold the flat latents.
        value: The variable that the site observes.
        closed: The traced model.
        centred: Whether the site's distribution is centred on zero.
        broadcasts: Whether the value is broadcast against a larger distribution, and so counts several times.
    """
    jaxpr, (value, *flat) = _inlined(closed, [value, *flat])
    producers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}
    waiting, seen, operations = [value], set(), set[str]()
    while waiting:
        if isinstance(var := waiting.pop(), Literal):
            return False
        if var in flat or var in seen:
            continue
        if (equation := producers.get(var)) is None:
            return False
        seen.add(var)
        inputs = [atom for atom in equation.invars if _is_float(atom)]  # the others are indices
        if equation.primitive.name == "div":  # as in a mean
            inputs = inputs[:1] if isinstance(equation.invars[1], Literal) else []
        if not inputs:
            return False
        operations.add(equation.primitive.name)
        waiting += inputs
    return (operations <= _SAME and not broadcasts) or (operations <= _CONTRASTS and centred)


def _inlined(closed: Any, variables: list[Any]) -> tuple[Any, list[Any]]:
    """Return the jaxpr that computes `variables`, with its calls inlined, and their counterparts in it.

    A jitted function may hold data of its own, which only shows once it is inlined.
    """
    info = closed.jaxpr.debug_info.with_unknown_names()
    jaxpr = flattened(closed.replace(jaxpr=closed.jaxpr.replace(outvars=variables, debug_info=info))).jaxpr
    return jaxpr, jaxpr.outvars


def _is_float(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))
