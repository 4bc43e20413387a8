"""Read the design of a linear model from its jaxpr, once, by evaluating the jaxpr on `Form`s in place of arrays.

The *design* is the residuals' coefficients on the inner latents, as constants times factors of the outer latents. At
each outer point the model then computes only those factors, however many rows it has.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from evidencecv.density.programs import Program
from evidencecv.interpreter import applied
from evidencecv.latents.limits import Obstacle, within_memory
from evidencecv.latents.linear.forms import Factors, Form
from evidencecv.latents.linear.proof import MOVES, PRODUCTS, Proof
from evidencecv.tracing.flattening import computed

# An array of the outer latents with at most this many entries is a source as it stands, unless it is made from a larger
# array.
_FEW = 32


@dataclass(frozen=True, eq=False)
class LinearDesign:
    """The residuals and the remainder as forms, with what is needed to compute their factors from the outer latents."""

    residuals: Form
    remainder: Form
    table: Factors
    closed: Any  # the jaxpr that they were read from
    sources: Sequence[tuple[Any, bool, np.ndarray]]  # a variable, whether it is inverted, and its entries' factors

    def values(self, factors: np.ndarray, coordinates: Sequence[Any]) -> Array:
        """Return the values of these `factors`, from each site's coordinates. Those of the inner sites are not read."""
        arrays = computed(self.closed, [var for var, _, _ in self.sources], coordinates)
        arrays = [1 / own if inverted else own for own, (_, inverted, _) in zip(arrays, self.sources, strict=True)]
        flat = jnp.concatenate([jnp.ones(1), *(jnp.ravel(own).astype(float) for own in arrays)])
        numbers = np.concatenate([[0], *(own for _, _, own in self.sources)])
        return reduce(jnp.multiply, (flat[row] for row in np.searchsorted(numbers, self.table.sources(factors)).T))


def read_design(closed: Any, proof: Proof, inner: Mapping[str, np.ndarray]) -> LinearDesign:
    """Return the design of the jaxpr `closed`. `inner` gives the numbers of each inner site's latents, from 1 on."""
    equations = _linear_part(proof, frozenset(inner))
    reader = _Reader(proof, *_constants(closed, proof, equations))
    for var, name in zip(closed.jaxpr.invars, proof.sites, strict=True):
        if name in inner:
            reader.forms[var] = Form.of_each(var.aval.shape, 0, inner[name])
    last_uses = {atom: equation for equation in equations for atom in equation.invars if proof.behind(atom)}
    last_uses |= {atom: None for atom in closed.jaxpr.outvars if proof.behind(atom)}
    for equation, moved in zip(equations, reader.moves, strict=True):
        reader.forms.update(zip(equation.outvars, reader.outputs(equation, moved), strict=True))
        for atom in (atom for atom in equation.invars if proof.behind(atom) and last_uses[atom] is equation):
            reader.forms.pop(atom, None)  # each may be several times as large as the data
    remainder, *residuals = map(reader.form, closed.jaxpr.outvars)
    return LinearDesign(Form.joined(residuals).pruned(), remainder.pruned(), reader.table, closed, reader.sources)


def _linear_part(proof: Proof, inner: frozenset[str]) -> list[Any]:
    """Return the equations that are evaluated on forms.

    They are those that depend on the inner latents, and the linear ones that expand outer latents into a *wide* array,
    of more than `_FEW` entries. Taking the wide array itself as a source would give every row its own factor.
    """
    wide: set[Any] = set()

    def is_wide(atom: Any) -> bool:
        return bool(proof.behind(atom)) and (atom in wide or atom.aval.size > _FEW)

    for equation in proof.jaxpr.eqns:
        operands = proof.operands(equation)
        if equation.primitive.name in PRODUCTS and operands and all(map(is_wide, operands)):
            broadcasts = False  # the product would have more monomials than entries
        else:
            broadcasts = bool(operands) and any(map(is_wide, (*operands, *equation.outvars)))
        if broadcasts or proof.behind(*equation.invars) & inner:
            wide.update(equation.outvars)
    wanted, equations = {atom for atom in proof.jaxpr.outvars if proof.behind(atom)}, []
    for equation in reversed(proof.jaxpr.eqns):
        if equation.outvars and equation.outvars[0] in wide and not wanted.isdisjoint(equation.outvars):
            equations.append(equation)
            operands = equation.invars[:1] if equation.primitive.name == "div" else equation.invars
            wanted.update(atom for atom in operands if proof.behind(atom))
    return equations[::-1]


def _constants(closed: Any, proof: Proof, equations: Sequence[Any]) -> tuple[dict[Any, np.ndarray], list[Any]]:
    """Return the values of the constants that the equations read, and the moves that each equation makes.

    An equation of `MOVES` has an array for each output, with the position of each entry among the operands' joined
    entries. Any other equation has an empty list.
    """
    atoms = [*(atom for equation in equations for atom in equation.invars), *closed.jaxpr.outvars]
    wanted = list(dict.fromkeys(a for a in atoms if not (isinstance(a, Literal) or proof.behind(a))))

    def positions(equation: Any, known: dict[Any, Array]) -> list[Array]:
        values = [atom.val if isinstance(atom, Literal) else known.get(atom) for atom in equation.invars]
        first = 0
        for index in range(len(values))[MOVES[equation.primitive.name]]:
            aval = equation.invars[index].aval
            values[index] = jnp.arange(first, first := first + aval.size, dtype=float).reshape(aval.shape)
        # An index out of range reads the fill value. As NaN, that cannot be mistaken for a position.
        return applied(equation, values, **({"fill_value": np.nan} if "fill_value" in equation.params else {}))

    def evaluate(_: Any, __: Any) -> Any:
        values = computed(closed, wanted, [np.zeros(var.aval.shape) for var in closed.jaxpr.invars])
        known = dict(zip(wanted, values, strict=True))
        return values, [positions(each, known) if each.primitive.name in MOVES else [] for each in equations]

    values, moves = Program(evaluate, (), np.zeros(0)).run((), np.zeros(0), size=1)
    return {var: own[0] for var, own in zip(wanted, values, strict=True)}, [[m[0] for m in own] for own in moves]


class _Reader:
    """The state of an evaluation on forms: the form of each live variable, and the factors and sources so far."""

    def __init__(self, proof: Proof, constants: dict[Any, np.ndarray], moves: list[Any]) -> None:
        self.proof, self.constants, self.moves = proof, constants, moves
        self.table = Factors()
        self.forms: dict[Any, Form] = {}
        self.sources: list[tuple[Any, bool, np.ndarray]] = []

    def constant(self, atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else self.constants[atom], float)

    def form(self, atom: Any) -> Form:
        """Return a variable's form. One that no equation on forms has made is a constant, or becomes a source."""
        if not self.proof.behind(atom):
            return Form.constant(self.constant(atom))
        if atom not in self.forms:
            self.forms[atom] = self._source(atom, inverted=False)
        return self.forms[atom]

    def outputs(self, equation: Any, moved: list[np.ndarray]) -> list[Form]:
        """Return the forms of an equation's outputs. `moved` is its entry among the moves of `_constants`."""
        name, operands = equation.primitive.name, self.proof.operands(equation)
        if name in MOVES:
            if any(np.isnan(own).any() for own in moved):
                raise Obstacle("an index is out of range")
            joined = Form.joined([self.form(atom) for atom in operands])
            return [joined.take(own.astype(int)) for own in moved]
        shape = equation.outvars[0].aval.shape
        if name == "dot_general":
            return [self._dot(operands, equation.params["dimension_numbers"], shape)]
        if name in PRODUCTS:
            return [self._product(operands[0], operands[1], name == "div", shape)]
        if name == "reduce_sum":
            form, axes = self.form(operands[0]), equation.params["axes"]
            count = prod(form.shape[axis] for axis in axes)
            return [form.summed(np.moveaxis(form.positions, axes, range(-len(axes), 0)).reshape(*shape, count))]
        joined = Form.joined([self.form(atom).broadcast(shape) for atom in operands])
        positions = np.moveaxis(np.arange(joined.size).reshape(len(operands), *shape), 0, -1)
        return [joined.summed(positions, np.array({"sub": [1.0, -1.0], "neg": [-1.0]}.get(name, [1.0])))]

    def _source(self, var: Any, inverted: bool) -> Form:
        self.sources.append((var, inverted, factors := self.table.new_sources(var.aval.size)))
        return Form.of_each(var.aval.shape, factors, 0)

    def _product(self, one: Any, other: Any, divides: bool, shape: tuple[int, ...]) -> Form:
        if not self.proof.behind(other):
            with np.errstate(divide="ignore"):
                second = Form.constant(np.asarray(1 / self.constant(other) if divides else self.constant(other)))
        else:
            second = self._source(other, inverted=True) if divides else self.form(other)
        return self.table.times(self.form(one).broadcast(shape), second.broadcast(shape))

    def _dot(self, operands: Sequence[Any], numbers: Any, shape: tuple[int, ...]) -> Form:
        sides = []
        for atom, summed, batch in zip(operands, *numbers, strict=True):
            own = atom.aval.shape
            groups = batch, [axis for axis in range(len(own)) if axis not in (*batch, *summed)], summed
            positions = np.arange(atom.aval.size).reshape(own).transpose([axis for group in groups for axis in group])
            sides.append(positions.reshape([prod(own[axis] for axis in group) for group in groups]))
        count = sides[0].shape[-1]
        within_memory(prod(shape) * count)
        sides = [own.reshape(*shape, count) for own in np.broadcast_arrays(sides[0][:, :, None], sides[1][:, None])]
        for this, that in ((0, 1), (1, 0)):
            if not self.proof.behind(operands[that]):
                return self.form(operands[this]).summed(sides[this], self.constant(operands[that]).ravel()[sides[that]])
        products = self.table.times(*(self.form(atom).take(own) for atom, own in zip(operands, sides, strict=True)))
        return products.summed(products.positions)
