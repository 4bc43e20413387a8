"""Integrate over the whole posterior, and change the proposal if its draws prove it far worse than was forecast.

The final draws outnumber any pilot, so they can show large weights that the search never saw. The proposal is then
*widened* (it gets heavier tails, or more components), or the search is resumed. The draws start afresh, since the
estimate is unbiased only for a frozen proposal.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from evidencecv.cubature.sequential import Replicated
from evidencecv.density.compiled import Restart
from evidencecv.density.noise import NOISE_EVALS, noise_at, without_noise
from evidencecv.options import Options
from evidencecv.sampling.loop import Run, draw_in_rounds
from evidencecv.sampling.margins import margins
from evidencecv.sampling.proposal import Proposal, follow
from evidencecv.sampling.verdict import FEWEST_EFFECTIVE, Assessment
from evidencecv.search.driver import improve
from evidencecv.search.findings import Findings
from evidencecv.search.inflation import with_best_tails
from evidencecv.search.integrand import Weights
from evidencecv.search.references import Reference
from evidencecv.search.steps.population_maps import reach_further

_HOPELESS_AFTER = 2**16  # evaluations, after which a run with too few effective draws may give up before its limit
_MOST_WIDENINGS = 3  # in one run
_MOST_SEARCHES = 2  # times that the search may be resumed
_SURPRISE = 3.0  # the search resumes only if the evaluations still needed are over this many times its forecast
_WORTH_SEARCHING = 2.0  # and only if they are over this many times the evaluations so far
# Draws that are waiting to reach missed mass are assumed to need this many times their number so far. They should have
# reached it by now, and may never do so.
_OVERDUE = 8
_OPTIMISM = 2.0  # the factor by which a new candidate's pilot is assumed to understate its cost
_MOST_IN_A_TAIL = 0.1  # nats. A refit that raises ln Z by more has found a region that all the checks missed


def integrate(proposal: Proposal, options: Options, seed: np.random.SeedSequence) -> Run | Restart:
    """Return the finished run, or a `Restart` if the model has to be amended first."""
    problem, evaluator = proposal.problem, proposal.problem.evaluator
    problem.density.prepare_checks()
    widenings, searches, may_be_quiet = _MOST_WIDENINGS, _MOST_SEARCHES, True
    while True:
        integrand, assess = proposal.candidate.integrand, partial(_assess, proposal, options)
        for run in draw_in_rounds(proposal, integrand, assess, options, seed.spawn(1)[0], problem.dim):
            assessment, summary, each = run.assessment, run.assessment.summary, integrand.evals_per_draw
            if restart := next(filter(None, (margin.restart for margin in assessment.margins)), None):
                return restart
            remaining = summary.draws * (assessment.shortfall - 1) * each
            collapsed = summary.effective_size < FEWEST_EFFECTIVE and summary.draws * each >= _HOPELESS_AFTER
            if may_be_quiet and not run.ended and summary.leverage > options.tol and evaluator.room > NOISE_EVALS:
                may_be_quiet = not noise_at(problem, _heaviest_point(run))
                if not may_be_quiet and (restart := without_noise(problem, _heaviest_point(run))):
                    return restart
            other: Proposal | Restart | None = None
            resolved = np.spacing(abs(summary.log_value)) < options.tol  # otherwise no proposal can beat rounding
            if not run.ended and resolved and proposal.candidate.direct and problem.searchable and evaluator.may_fit:
                if widenings and assessment.awaits_tail and (other := _widened(run, remaining)):
                    widenings -= 1
                elif searches and (feared := _surprise(run, remaining)):
                    other = _searched_again(run, feared)
                    searches = searches - 1 if other else 0
            if isinstance(other, Restart):
                return other
            if other:
                proposal = other
                break
            if not run.ended and collapsed and remaining > 2 * evaluator.room:
                return _ended(replace(run, stopped_by=evaluator.tightest))
        else:
            return _ended(run)


def _assess(proposal: Proposal, options: Options, integral: Replicated) -> Assessment:
    summary = integral.summary()
    missed = proposal.missed(summary.log_value, summary.draws, summary.tail[0])
    edges = margins(proposal, integral, summary.log_value, options.tol)
    unsure, must_reach_tol = sum(margin.share for margin in edges), options.num_samples is None
    floor = proposal.floor(summary.log_value, summary.draws)
    return Assessment(
        summary, missed, floor, options.tol, must_reach_tol, unsure, settles=proposal.candidate.direct, margins=edges
    )


def _ended(run: Run) -> Run | Restart:
    """Return the run with the noise at its heaviest draw, or a `Restart` if holding a latent would remove that noise.

    A run that has already failed is not tested if it is out of time, or if it calls Python, which may be slow.
    """
    problem, point = run.proposal.problem, _heaviest_point(run)
    failed = run.proposal.stopped_by or run.assessment.objections("")
    if failed and (problem.density.calls_python or problem.evaluator.budget.out_of_time):
        return run
    with problem.evaluator.budget.for_checks():
        noise = noise_at(problem, point)
    return (without_noise(problem, point) if noise > 0 else None) or replace(run, noise=noise)


def _heaviest_point(run: Run) -> np.ndarray:
    points, log_weights = run.integral.heaviest
    return points[log_weights.argmax()]


def _with_heaviest_draws(run: Run) -> Findings:
    """Return the findings with the run's heaviest draws as their last reference sample."""
    (points, log_weights), weights = run.integral.heaviest, run.proposal.candidate.integrand
    assert isinstance(weights, Weights)
    log_posterior = log_weights + weights.transport.log_density(points)
    reference = Reference(points, log_posterior, log_weights + np.log(len(points) / run.integral.draws))
    return run.proposal.found.with_reference(reference)


def _widened(run: Run, remaining: float) -> Proposal | Restart | None:
    """Return a widened proposal, if a fresh start on it should take fewer than the `remaining` evaluations.

    Heavier tails are tried first, and then a refit with components at the heaviest draws. A refit that shows the search
    to have missed much of the posterior is returned whatever it costs, and marked `unsettled`.
    """
    found, old = _with_heaviest_draws(run), run.proposal.candidate
    remaining = min(remaining, found.problem.evaluator.left_in_time)
    if (new := with_best_tails(found, old, remaining)) is old:
        before, heaviest = len(found.candidates), found.references[-1].points
        if isinstance(ended := follow(reach_further(found, old, heaviest, remaining), found), Restart):
            return ended
        if not (refits := (found := ended[0]).candidates[before:]):
            return None
        unsettled = (new := found.best_of(refits)).pilot.least_log_evidence > old.pilot.log_evidence + _MOST_IN_A_TAIL
        if not (unsettled or found.cost_of(new) < remaining):
            return None
        found = replace(found, unsettled=found.unsettled or unsettled)
    return Proposal.of(found, new, run.proposal.stopped_by)


def _surprise(run: Run, remaining: float) -> float:
    """Return how many evaluations the run may still need, if that justifies resuming the search, and otherwise 0.

    The draws must first have used up the evaluations that were forecast for them.
    """
    proposal, draws = run.proposal, run.integral.draws
    predicted = proposal.found.cost_of(proposal.candidate)
    feared = max(remaining, _OVERDUE * draws * run.assessment.awaits_missed_mass)
    worth_it = max(_SURPRISE * predicted, _WORTH_SEARCHING * proposal.problem.evaluator.used)
    return feared if draws >= predicted and worth_it < feared < np.inf else 0.0


def _searched_again(run: Run, feared: float) -> Proposal | Restart | None:
    """Resume the search, knowing that the run's proposal may need `feared` more evaluations.

    Return the proposal to start afresh with, or None if the run should go on as it is.
    """
    found, old, assessment = _with_heaviest_draws(run), run.proposal.candidate, run.assessment
    known = replace(old, known_cost=feared / _OPTIMISM)
    candidates = [known if each.pilot.points is old.pilot.points else each for each in found.candidates]
    found = replace(found, candidates=tuple(candidates), populations=())
    if isinstance(ended := follow(improve(found), found), Restart):
        return ended
    found, summary = ended[0], assessment.summary
    new = Proposal.best_of(found, run.proposal.stopped_by)
    # If the search has found more missed mass, the old draws fail to account for it. So even the old proposal, if it is
    # still the best, has to start afresh.
    missed = old.missed(found.references, summary.log_value, summary.draws, summary.tail[0])
    if (
        missed > max(2 * assessment.missed, assessment.tol)
        or found.floor > summary.log_value + 4 * assessment.std_error
    ):
        return new
    if new.candidate is known:
        return None
    # If the draws only wait for missed mass, a proposal that misses it too would begin the same wait again.
    for_scatter = summary.draws * ((summary.std_error / assessment.tol) ** 2 - 1)
    if not assessment.awaits_missed_mass or for_scatter > found.cost_of(new.candidate):
        return new
    return new if new.missed(summary.log_value, summary.draws, summary.tail[0]) < assessment.missed / 2 else None
