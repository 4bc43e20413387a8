"""The whole search: locate the modes, fit maps, check the best one, and fall back on annealed chains.

For a given seed, the search is a fixed sequence of evaluations. `max_evals` may end that sequence but never changes it,
so a run that resumes from a checkpoint finds all its earlier evaluations there. The search yields its findings as it
goes, so that the caller has some to keep when a limit is reached.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

from evidencecv.search.findings import USUAL_TOL, Findings, Steps
from evidencecv.search.population import MOST_DIM
from evidencecv.search.steps.annealing import anneal
from evidencecv.search.steps.discrete import draw_discrete
from evidencecv.search.steps.gaussians import at_the_modes, fold
from evidencecv.search.steps.given import from_given_draws
from evidencecv.search.steps.layers import add_layers
from evidencecv.search.steps.locate import locate
from evidencecv.search.steps.populations import run_populations
from evidencecv.search.steps.recentring import recentre
from evidencecv.search.steps.tail_check import check_tails
from evidencecv.search.steps.variational import from_the_centre, match_gradients

Step = Callable[[Findings], Steps]
Reduce = Callable[[Findings], Generator[Findings, None, Findings | None]]

# A step is taken if it checks the answer, or if it may save more evaluations than it takes. Most models need two.
FIT: Sequence[Step] = (from_given_draws, at_the_modes, recentre, fold, match_gradients, from_the_centre, add_layers)
CHECK: Sequence[Step] = (check_tails, run_populations)


def search(found: Findings, reduce: Reduce) -> Steps:
    """Return findings whose best candidate is the proposal for the goal's `tol`.

    `reduce` is offered the findings at several stages. It may `solve` a smaller problem in place of this one and return
    the findings on that, or return None to let the search go on.
    """
    found = yield from solve(found, reduce)
    # The fits for a small `tol` come last, so that they cannot use up the limits before the checks.
    if found.goal.tol < USUAL_TOL and not found.problem.coordinates.states.any():
        found = yield from improve(found)
    return found


def solve(found: Findings, reduce: Reduce) -> Steps:
    """Return findings with a proposal that has been fitted and checked for a `tol` no smaller than `USUAL_TOL`."""
    if smaller := (yield from reduce(found)):
        return smaller
    # The fits aim at the usual `tol` even if the goal's is larger: a poor map takes longer to check than to mend.
    found = yield from locate(replace(found, tol=USUAL_TOL))
    if found.problem.coordinates.states.any():
        return (yield from _in_turn((draw_discrete,), replace(found, tol=found.goal.tol)))
    if found.goal.long_tailed and found.problem.dim <= MOST_DIM:  # maps that grow from the mode would miss the tail
        found = yield from _in_turn((at_the_modes, run_populations), replace(found, tol=max(found.goal.tol, USUAL_TOL)))
        return (yield from _in_turn((anneal,), replace(found, checked=True)))
    fitted = yield from _in_turn(FIT, found)
    if smaller := (yield from reduce(fitted)):
        return smaller
    found = yield from _in_turn(CHECK, replace(fitted, tol=max(found.goal.tol, USUAL_TOL), rival=None))
    yield (found := replace(found, checked=True))
    if smaller := (yield from reduce(replace(found, rival=fitted.rival))):
        return smaller
    return (yield from _in_turn((anneal,), found))


def improve(found: Findings) -> Steps:
    """Repeat the steps that learn from draws, at the goal's `tol`: if that is small, or final draws proved costly."""
    steps = (draw_discrete,) if found.problem.coordinates.states.any() else (add_layers, *CHECK, anneal)
    return (yield from _in_turn(steps, replace(found, tol=found.goal.tol)))


def _in_turn(steps: Sequence[Step], found: Findings) -> Steps:
    for step in steps if found.problem.searchable and found.best.direct else ():
        found = yield from step(found)
        yield found
    return found
