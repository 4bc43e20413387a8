"""Prove from a jaxpr which sites its residuals are affine in.

Only operations that are linear for every input count. Agreement at some points would miss a `clip` or a `where`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from evidencecv.tracing.dependence import Dependence

# Operations that only move entries about, each with the operands that it moves. The others must be constants.
_ALL, _FIRST = slice(None), slice(1)
MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "copy"), _FIRST),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack", "convert_element_type"), _FIRST),
    **dict.fromkeys(("concatenate", "stack", "pad"), _ALL),
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
SUMS, PRODUCTS = ("add", "add_any", "sub", "neg", "reduce_sum"), ("mul", "div", "dot_general")


class Proof:
    """The jaxpr of `trace_residuals`, with the sites that each of its variables depends on.

    `closed` must be flattened, so that it calls no other. It has an input for each of `sites`, and its outputs are the
    remainder and then the residuals.
    """

    def __init__(self, closed: Any, sites: Sequence[str]) -> None:
        self.jaxpr, self.sites = closed.jaxpr, sites
        self._dependence = Dependence(closed, zip(sites, closed.jaxpr.invars, strict=True))

    def behind(self, *atoms: Any) -> frozenset[str]:
        """Return the sites that these variables are computed from. Constants have none."""
        return self._dependence.sources(atoms)

    def operands(self, equation: Any) -> Sequence[Any]:
        """Return the inputs that the equation moves, adds, multiplies or divides.

        There are none for any other operation, for one that is not in float64, or for one whose other inputs, such as
        indices, depend on a site.
        """
        name = equation.primitive.name
        operands = equation.invars[MOVES[name]] if name in MOVES else equation.invars * (name in SUMS + PRODUCTS)
        others = [atom for atom in equation.invars if not any(atom is each for each in operands)]
        real = all(getattr(atom.aval, "dtype", None) == np.float64 for atom in (*operands, *equation.outvars))
        return operands if real and not self.behind(*others) else ()

    def linear_sites(self, in_order: Sequence[str]) -> list[str]:
        """Return sites in which the residuals are jointly affine, and on which the remainder does not depend.

        They are taken greedily, `in_order`, so of two sites that multiply each other only the earlier is taken.
        """
        ruled_out, multiplied = set(self.behind(self.jaxpr.outvars[0])), set()
        for equation in self.jaxpr.eqns:
            if not (operands := self.operands(equation)):
                ruled_out |= self.behind(*equation.invars)
            elif equation.primitive.name == "div":
                ruled_out |= self.behind(operands[1])
            elif equation.primitive.name in PRODUCTS:
                multiplied.add((self.behind(operands[0]), self.behind(operands[1])))
        taken: list[str] = []
        for name in in_order:
            wider = {*taken, name}
            if name not in ruled_out and not any(one & wider and other & wider for one, other in multiplied):
                taken.append(name)
        return taken
