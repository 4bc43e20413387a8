"""Compile many cases of a model, such as its data sets, at the price of about one short trace each.

A `CompiledModel` takes four traces, which are most of the time of a small run. Here each case is traced once, to its
*outline*: NumPyro's own density, and the parameters of the priors. The cases whose outlines have one structure are a
*family*. Its first cases are compiled in full, which shows which number of the outline each constant of a program is a
copy of. Later cases only fill in their own numbers. Each run's audit still compares the programs with NumPyro's
density.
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

_MOST_STRUCTURES = 16  # families that are remembered. Each holds a few copies of its data
_MOST_EXAMPLES = 6  # fully compiled cases that one family learns from

Numbers = list[np.ndarray]
Sources = dict[int, list[int]]  # for each constant of a program that varies, the positions of its copies in the outline


class SeriesCompiler:
    """Compiles the cases of a series. The cases that it has seen change how long that takes, but not the result."""

    def __init__(self, exact: bool) -> None:
        self.exact = exact
        self._last: CompiledModel | None = None
        self._families: OrderedDict[Any, _Family] = OrderedDict()

    def quickly(self, model: Callable[..., Any], data: Any) -> CompiledModel | None:
        """Return the compiled model if it can be filled in from earlier cases, and otherwise None."""
        if self._last is None:
            return None
        try:
            bound = read_like(model, data, self._last.density.model)
            structure, numbers = _outline(bound, self._last)
        except Exception:  # it has other sites, or a fault that compiling in full will explain
            return None
        family = self._families.get(structure)
        return family.member(bound, data, numbers) if family else None

    def in_full(self, model: Callable[..., Any], data: Any) -> CompiledModel:
        """Return the model compiled in the usual way, and remember it as an example of its family."""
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
    """Return whether the outline determines the programs.

    It may not if the survey depends on the values of the data, or if part of the model is hidden from the outline.
    """
    survey = compiled.survey
    plain = not any(site.integer or site.masked for site in survey.sites.values())
    keys = any(jax.dtypes.issubdtype(each.dtype, jax.dtypes.prng_key) for each in compiled.program.arrays)
    return plain and not (keys or survey.nested or compiled.program.opaque or compiled.density.model.narrow_loops)


@dataclass
class _Family:
    """The fully compiled cases whose outlines have one structure, and what they show of how to fill in another."""

    first: CompiledModel | None = None
    outlines: list[Numbers] = field(default_factory=list)
    constants: list[list[Numbers]] = field(default_factory=list)  # for each case, those of each program
    sources: Sequence[Sources | None] = (None,)  # for each program; None if it cannot be filled in
    fixed: Sequence[int] = ()  # the positions in the outline whose number has been the same in every case
    alike: bool = True  # the cases so far have also agreed in the structure of their programs, and in their warnings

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
        """Return the compiled model whose outline has these `numbers`, or None if the examples do not determine it."""
        values, programs = list(map(_value, numbers)), []
        if not (self.first and self.alike) or any(values[at] != _value(self.outlines[0][at]) for at in self.fixed):
            return None
        for program, copies in zip(self.first.programs, self.sources, strict=True):
            if copies is None or any(len({values[at] for at in sources}) > 1 for sources in copies.values()):
                return None
            programs.append(program.with_constants({to: numbers[sources[0]] for to, sources in copies.items()}))
        return self.first.for_other(bound, data, programs)


def _sources_of(outline: list[tuple[Any, ...]], program: list[tuple[Any, ...]]) -> Sources | None:
    """Return the `Sources` of a program, or None if a constant that varies is no copy of a number of the outline.

    Both arguments are `_histories`. A constant is taken for a copy if it has equalled that number in every case.
    """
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
    """Records each site's value and log-density, and each prior's parameters.

    The parameters are needed because a density may not show them all, as with the bounds of a uniform.
    """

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
