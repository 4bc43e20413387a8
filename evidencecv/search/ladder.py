"""The search for a proposal: rungs from cheap to sure, each climbed only as far as it repays its cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

from evidencecv.density.budget import BudgetSpent
from evidencecv.search.rungs import (
    annealing,
    folded,
    given,
    laplace,
    mixture,
    population,
    prior,
    recentred,
    roaming,
    tempering,
    triangular,
    typical,
    variational,
)
from evidencecv.search.state import Forecast, Search


class Rung(Protocol):
    __name__: str

    def steps(self, search: Search) -> Iterator[Forecast]:
        """Yield a forecast before each step. A step that is let go on enters candidates in the search."""


# The upper rungs learn from draws, so they can do better a second time, when the final draws have surprised.
COSTLY: tuple[Rung, ...] = (roaming, population, tempering, annealing)
UPPER: tuple[Rung, ...] = (triangular, *COSTLY)
LADDER: tuple[Rung, ...] = (prior, given, laplace, mixture, recentred, folded, variational, typical, *UPPER)


def ascend(search: Search, rungs: Sequence[Rung]) -> None:
    budget = search.budget
    with budget.for_fitting():
        for rung in rungs:
            try:
                search.take(rung.steps(search), rung.__name__.rpartition(".")[2])
            except BudgetSpent as spent:
                search.held_back_by = spent.limit
