"""Compile many cases of a model, such as its data sets, for about one short trace each.

A `CompiledModel` takes four traces, which are most of the time of a small run. Here each case is traced once, to its
*outline*: NumPyro's own density, and the parameters of the priors. Cases whose outlines have one structure are at first
compiled in full, which shows where the outline's numbers go in each program. Later ones only put theirs there. The
audit of each run then holds those programs against NumPyro's density, as it does any others.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.reference import Substitution
from evidencecv.errors import ModelError
from evidencecv.settings import jax_scope
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.failures import explained
from evidencecv.tracing.jaxprs import all_equations, structure_of, without_numbers
from evidencecv.tracing.readings import read_like
from evidencecv.tracing.sites import scaled
from evidencecv.tracing.walk import Message

_MOST_STRUCTURES = 16  # that are remembered, each with a few copies of its data
_MOST_EXAMPLES = 6  # of one structure

Numbers = list[np.ndarray]
Sources = dict[int, list[int]]  # for each constant of a program that varies, the numbers of the outline that equal it


class SeriesCompiler:
    """What it returns does not depend on the cases that it has seen; only the time does."""

    def __init__(self, exact: bool) -> None:
        self.exact = exact
        self._last: CompiledModel | None = None
        self._families: OrderedDict[Any, _Family] = OrderedDict()

    def quickly(self, model: Callable[..., Any], data: Any) -> CompiledModel | None:
        """Return the compiled model if earlier cases show what it is, and else None."""
        if self._last is None:
            return None
        try:
            bound = read_like(model, data, self._last.density.model)
            structure, numbers = _outline(bound, self._last)
        except Exception:  # its sites are others, or it has a fault that compiling in full will explain
            return None
        family = self._families.get(structure)
        return family.member(bound, data, numbers) if family else None

    def in_full(self, model: Callable[..., Any], data: Any) -> CompiledModel:
        compiled = CompiledModel(model, data, self.exact)
        self._last = compiled if _has_an_outline(compiled) else None
        if self._last:
            with suppress(ModelError), explained():  # the audit will report it
                structure, numbers = _outline(compiled.density.model, compiled)
                self._families.setdefault(structure, _Family()).add(compiled, numbers)
            if len(self._families) > _MOST_STRUCTURES:
                self._families.popitem(last=False)
        return compiled


def _has_an_outline(compiled: CompiledModel) -> bool:
    """Otherwise the survey may depend on the values of the data, or the outline may not see all of the model."""
    survey = compiled.survey
    plain = not any(site.integer or site.masked for site in survey.sites.values())
    keys = any(jax.dtypes.issubdtype(each.dtype, jax.dtypes.prng_key) for each in compiled.program.arrays)
    return plain and not (keys or survey.nested or compiled.program.opaque or compiled.density.model.narrow_loops)


@dataclass
class _Family:
    """Cases whose outlines have one structure."""

    first: CompiledModel | None = None
    outlines: list[Numbers] = field(default_factory=list)
    constants: list[list[Numbers]] = field(default_factory=list)  # for each case, those of each program
    sources: Sequence[Sources | None] = (None,)
    fixed: Sequence[int] = ()  # the outline's numbers that no case has changed
    alike: bool = True  # so far, the programs too have had one structure

    def add(self, compiled: CompiledModel, numbers: Numbers) -> None:
        if not self.alike or len(self.outlines) == _MOST_EXAMPLES:
            return
        first = self.first or compiled
        self.alike &= all(a.structure == b.structure for a, b in zip(first.programs, compiled.programs, strict=True))
        self.alike &= (first.survey.slips, first.survey.notes) == (compiled.survey.slips, compiled.survey.notes)
        if self.alike:
            self.first = first
            self.outlines.append(numbers)
            self.constants.append([program.constants for program in compiled.programs])
            histories = _histories(self.outlines)
            self.fixed = [position for position, own in enumerate(histories) if len(set(own)) == 1]
            self.sources = [_sources_of(histories, _histories(own)) for own in zip(*self.constants, strict=True)]

    def member(self, bound: BoundModel, data: Any, numbers: Numbers) -> CompiledModel | None:
        values, programs = list(map(_value, numbers)), []
        if not (self.first and self.alike) or any(values[at] != _value(self.outlines[0][at]) for at in self.fixed):
            return None
        for program, copies in zip(self.first.programs, self.sources, strict=True):
            if copies is None or any(len({values[at] for at in sources}) > 1 for sources in copies.values()):
                return None
            programs.append(program.with_constants({to: numbers[sources[0]] for to, sources in copies.items()}))
        return self.first.for_other(bound, data, programs)


def _sources_of(outline: list[tuple[Any, ...]], program: list[tuple[Any, ...]]) -> Sources | None:
    """Return None if some constant that varies is no copy of a number of the outline."""
    sources: dict[Any, list[int]] = {}
    for position, history in enumerate(outline):
        sources.setdefault(history, []).append(position)
    varying = {position: history for position, history in enumerate(program) if len(set(history)) > 1}
    return {at: sources[own] for at, own in varying.items()} if sources.keys() >= set(varying.values()) else None


def _histories(cases: Sequence[Numbers]) -> list[tuple[Any, ...]]:
    """Return, for each position, its values in all the cases."""
    return [tuple(map(_value, own)) for own in zip(*cases, strict=True)]


def _value(array: np.ndarray) -> Any:
    return array.shape, array.dtype.str, array.tobytes()


class _Outliner(Substitution):
    """A prior's parameters are recorded apart, since its density may not show them all: take a uniform's bounds."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.kinds: list[str] = []
        self.leaves: list[Any] = []

    def visit(self, msg: Message) -> None:
        leaves, kind = jax.tree.flatten(msg["fn"] if msg["value"] is None else None)
        super().visit(msg)
        self.kinds.append(f"{msg['name']} {kind}")
        self.leaves += [*leaves, msg["value"], scaled(msg["fn"].log_prob(msg["value"]), msg)]


def _outline(bound: BoundModel, like: CompiledModel) -> tuple[Any, Numbers]:
    """Return the structure and the numbers of a model whose latent sites are those of `like`."""
    outliners = []

    def run(values: dict[str, Any]) -> list[Any]:
        outliners.append(outliner := _Outliner(like.survey.sites, values))
        outliner.run(bound)
        return [leaf for leaf in outliner.leaves if isinstance(leaf, jax.core.Tracer)]

    with jax_scope():
        closed = jax.make_jaxpr(run)(like.blank_values())
    (jaxpr, numbers), (outliner,) = without_numbers(closed.jaxpr), outliners
    known = [np.array(leaf) for leaf in outliner.leaves if not isinstance(leaf, jax.core.Tracer)]
    layout = tuple(isinstance(leaf, jax.core.Tracer) or np.shape(leaf) for leaf in outliner.leaves)
    structure = structure_of(jaxpr, list(all_equations(jaxpr))), tuple(outliner.kinds), layout
    return structure, [*map(np.array, closed.consts), *numbers, *known]
