"""Run the search as far as the limits allow, and freeze its best proposal.

The search knows nothing of limits or of amending the model. Both are dealt with here, between its steps, so that a
search that a limit ends still leaves something to draw from.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from evidencecv.density.compiled import MAX_JOINT_DIM, Restart
from evidencecv.density.faults import reach_the_data, refuse_bad_data
from evidencecv.density.joint import Joint
from evidencecv.density.model_density import ModelDensity
from evidencecv.density.noise import noise_at, without_noise
from evidencecv.evaluation.budget import Limit, LimitReached
from evidencecv.evaluation.problem import Problem
from evidencecv.reduction.choice import Reducer
from evidencecv.search.candidates import Candidate
from evidencecv.search.driver import search
from evidencecv.search.findings import Findings, Goal, Steps
from evidencecv.search.inflation import with_best_tails
from evidencecv.search.modes import laplace_maps, mixture_of
from evidencecv.search.pilots import PILOT
from evidencecv.search.steps.locate import is_zero, with_prior_draws

_DOMINANT = 0.1  # a draw with more than this share of a pilot's weight is tested for rounding noise
_SMALLEST_PILOT = 8  # draws. Also the fewest that the budget must allow from annealed chains
_LAST_PILOT = 64  # draws: enough to rank a map against the prior, after a limit has ended the search


@dataclass(frozen=True, eq=False)
class Proposal:
    """The candidate that the final draws come from, with the findings that those draws are checked against."""

    found: Findings
    candidate: Candidate
    stopped_by: Limit | None  # the limit that ended the search before its checks
    undefined_before: int  # the count of undefined likelihoods when it was frozen
    spent: tuple[int, int]  # the evaluations by then: of the problem, and of the whole model
    seconds: float  # the run's time by then

    @classmethod
    def of(cls, found: Findings, candidate: Candidate, stopped_by: Limit | None = None) -> Proposal:
        evaluator, budget = found.problem.evaluator, found.problem.evaluator.budget
        if not found.undefined_share:  # the search visits places that have no bearing on the answer
            evaluator.undefined_example = None
        return cls(found, candidate, stopped_by, evaluator.num_undefined, (evaluator.used, budget.used), budget.seconds)

    @classmethod
    def best_of(cls, found: Findings, stopped_by: Limit | None) -> Proposal:
        """Return the best candidate, frozen with the tail inflation that suits it.

        Annealed chains are passed over if the budget allows too few of them for an error bar.
        """
        left = found.problem.evaluator.left / _SMALLEST_PILOT
        best = found.best_of(each for each in found.candidates if each.direct or each.integrand.evals_per_draw <= left)
        return cls.of(found, with_best_tails(found, best), stopped_by)

    @property
    def problem(self) -> Problem:
        return self.found.problem

    @property
    def route(self) -> str:
        return " > ".join(("recentred",) * self.problem.density.is_recentred + self.candidate.route)

    @property
    def evals_per_draw(self) -> int:
        """The whole model's evaluations in one draw: measured on the final draws, or before any, on the search."""
        evaluator, each = self.problem.evaluator, self.candidate.integrand.evals_per_draw
        if evaluator.most == 1:
            return each
        points, evals = self.spent if evaluator.used > self.spent[0] else (0, 0)
        return each * (evaluator.budget.used - evals) // max(evaluator.used - points, 1)

    def floor(self, log_evidence: float, draws: float) -> float:
        """Return the lower bound on ln Z that still stands beside an estimate from so many `draws`."""
        if not (self.candidate.direct and np.isfinite(log_evidence)):
            return self.found.floor
        above = (each for each in self.found.references if each.least_log_evidence > log_evidence)
        return max(
            [self.found.rivals_floor, *(self.candidate.coverage(each).floor(log_evidence, draws) for each in above)]
        )

    def missed(self, log_evidence: float, draws: float, largest: float) -> float:
        """Return the share of the posterior that the reference samples show to be out of reach of so many `draws`.

        `largest` is the largest weight among those draws, relative to the mean.
        """
        return self.candidate.missed(self.found.references, log_evidence, draws, largest)


def fit_proposal(whole: Problem[Joint], goal: Goal) -> Proposal | Restart:
    """Return the best proposal for a model that the search finds within the limits, unless it must be amended first."""
    start, reducer = Findings(whole, goal), Reducer(whole, goal)
    if isinstance(ended := follow(search(start, reducer), start), Restart):
        return ended
    found, limit = ended
    if limit and not found.modes:
        found = reducer.first_mode() or found
    if not found.candidates and whole.dim > MAX_JOINT_DIM:
        raise reducer.too_large(limit)
    if found.problem.dim == whole.dim:
        found = replace(found, not_reduced=reducer.explanation())
    return frozen(found, limit)


def frozen(found: Findings, limit: Limit | None) -> Proposal:
    """Return the best proposal among the findings of a search. `limit` is any that ended that search."""
    found = replace(_with_a_last_resort(found) if limit else found, tol=found.goal.tol)
    unchecked = limit if found.problem.searchable and not found.checked else None
    return Proposal.best_of(found, unchecked)


def follow(steps: Steps, start: Findings) -> tuple[Findings, Limit | None] | Restart:
    """Run `steps` from the findings `start`, and return their final findings with None for the limit.

    If a limit ends them, return the best findings so far with that limit. Checked findings are preferred, then those
    with modes, and then the latest. Return a `Restart` as soon as any findings show that the model must be amended.
    """
    kept, faults = start, _Faults()
    with start.problem.evaluator.budget.for_fitting():
        try:
            while True:
                found = next(steps)
                if restart := faults.restart_for(found):
                    return restart
                if (found.checked, bool(found.modes)) >= (kept.checked, bool(kept.modes)):
                    kept = found
        except StopIteration as end:
            return end.value, None
        except LimitReached as reached:
            return kept, reached.limit


class _Faults:
    """Watches findings for faults that amending the model would cure: too few states of a count, or rounding noise."""

    def __init__(self) -> None:
        self._seen: set[bytes] = set()
        self._zero = self._noisy = False

    def restart_for(self, found: Findings) -> Restart | None:
        problem = found.problem
        if not (self._zero or found.modes) and is_zero(found.prior) and isinstance(problem.density, ModelDensity):
            self._zero = True
            refuse_bad_data(problem.density.compiled)
            return reach_the_data(problem.density.compiled)
        for point in () if self._noisy else self._new_suspects(found):
            if noise_at(problem, point) > 0:
                self._noisy = True  # if no limit on a latent cures it here, the verdict will say so
                return without_noise(problem, point)
        return None

    def _new_suspects(self, found: Findings) -> Iterator[np.ndarray]:
        """Yield each new point to test for noise: the highest mode, and a draw that dominates the newest pilot."""
        points = [max(found.modes, key=lambda mode: mode.height).gaussian.mean] if found.modes else []
        pilot = found.newest.pilot
        if found.newest.direct and len(pilot.points) >= PILOT.least and pilot.weights.max() > _DOMINANT:
            points.append(pilot.points[pilot.weights.argmax()])
        for point in points:
            if point.tobytes() not in self._seen:
                self._seen.add(point.tobytes())
                yield point


def _with_a_last_resort(found: Findings) -> Findings:
    """Return findings that have a candidate to draw from, after a limit has ended the search.

    The prior is added if there is none. If modes are known but no map is, the Gaussians at the modes are tried.
    """
    problem, evaluator = found.problem, found.problem.evaluator
    if not found.candidates:
        if not evaluator.seconds_each:  # it has not been timed yet
            found = replace(found, problem=problem.prepared())
        found = with_prior_draws(found, int(np.clip(evaluator.room // 2, 1, _SMALLEST_PILOT)))
        if is_zero(found.prior) and isinstance(problem.density, ModelDensity):
            refuse_bad_data(problem.density.compiled)
    if found.modes and not found.checked and all(each.gaussians is None for each in found.candidates):
        with suppress(LimitReached):
            found = _with_the_modes_gaussians(found, int(np.clip(evaluator.room / 4, _SMALLEST_PILOT, _LAST_PILOT)))
    return found


def _with_the_modes_gaussians(found: Findings, size: int) -> Findings:
    """Return the findings with the Gaussians at the modes as a candidate, after a pilot of `size` draws.

    So small a pilot may collapse even on a good map. So if the best earlier pilot had collapsed, the new candidate
    replaces the others whatever its own pilot shows.
    """
    if len(found.modes) > 1:
        mixture = mixture_of(found.modes)
        tried = found.with_transport(mixture.defended(), ("laplace", "mixture"), mixture, size)
    else:
        name, flow = next(iter(laplace_maps(found.problem, found.modes[0]).items()))
        tried = found.with_transport(flow, (name,), found.modes[0].gaussian, size)
    return replace(tried, candidates=tried.candidates[-1:]) if found.best.pilot.collapsed else tried
