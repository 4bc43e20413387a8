"""Draw from a frozen proposal until the verdict is content, or a limit is met."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.blind_spots import MOST_PROBED_DIM, num_probes
from evidencecv.cubature.sequential import Replicated, Rule, default_basis
from evidencecv.density.budget import MAX_TIME, Limit
from evidencecv.density.effort import FIRST_DRAWS
from evidencecv.density.noise import NOISE_EVALS, check_noise
from evidencecv.execution.threads import threaded_map
from evidencecv.options import Options
from evidencecv.results.margins import Margin, margins
from evidencecv.results.verdict import FEWEST_EFFECTIVE, Assessment
from evidencecv.search.fitted import Fitted
from evidencecv.search.integrand import Integrand, Weights
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import Flow

_HOPELESS_AFTER = 2**16  # evaluations
_MOST_SURROGATE_DIM = 500
_LITTLE, _MOST_GROWTH = 0.25, 4  # the most that a doubling of the first draws adds to the run; and all doublings
_MOST_ROUGH_GROWTH = 32
# The search is resumed when the draws still needed exceed its forecast, and all the work so far, by these factors.
_SURPRISE, _WORTH_RESUMING, _MOST_RESUMPTIONS = 3.0, 2.0, 2
_MOST_THICKENINGS = 3
_OVERDUE = 8  # times the draws so far: the wait for mass that they should have reached by now, and may never reach


@dataclass(frozen=True, eq=False)
class Run:
    """An integral that has ended. `stopped_by` is the limit that ended it, if one did."""

    fitted: Fitted
    integral: Replicated
    assessment: Assessment
    stopped_by: Limit | None
    margins: list[Margin]


def draw_until_content(fitted: Fitted, options: Options, seed: np.random.SeedSequence) -> Run:
    """If the draws prove the proposal far worse than predicted, and the ladder finds a better, they start afresh."""
    budget, resumptions, thickenings = fitted.search.budget, _MOST_RESUMPTIONS, _MOST_THICKENINGS
    fitted.view.target.compile_checks(fitted.view.target.checks())
    integral, total = _start(fitted.candidate.integrand, options, seed)
    pilot = fitted.candidate.pilot
    report(fitted, pilot.log_evidence, (pilot.spread / len(pilot.points)) ** 0.5, total)
    while True:
        integrand = fitted.candidate.integrand
        total = int(min(total, integral.draws + budget.left // integrand.evals_per_draw))
        _extend(integral, integrand, total)
        summary = integral.summary()
        missed = fitted.candidate.missed(summary.log_value, summary.draws, summary.tail[0])
        edges = margins(fitted, integral, summary.log_value, options.tol)
        unsure = sum(margin.share for margin in edges)
        assessment = Assessment(summary, missed, fitted.floor, options.tol, options.num_samples is None, unsure)
        if assessment.shortfall > 1 and summary.leverage > options.tol and budget.room > NOISE_EVALS:
            check_noise(integrand.target, integral.heaviest[0][integral.heaviest[1].argmax()])
        if integral.draws < total:
            return Run(fitted, integral, assessment, MAX_TIME, edges)
        if options.num_samples or assessment.shortfall <= 1:
            return Run(fitted, integral, assessment, None, edges)
        remaining = summary.draws * (assessment.shortfall - 1) * integrand.evals_per_draw
        feared = max(remaining, _OVERDUE * summary.draws * assessment.awaits_missed_mass)
        may_restart = budget.room >= integrand.first_draws * integrand.evals_per_draw
        if may_restart and thickenings and assessment.awaits_tail and fitted.candidate.fitted_map:
            thicker = fitted.thickened(_heaviest(integral, integrand), min(remaining, budget.room))
            if thicker is not fitted:
                thickenings -= 1
                fitted, (integral, total) = thicker, _start(thicker.candidate.integrand, options, seed.spawn(1)[0])
                continue
        if may_restart and resumptions and _surprised(fitted, summary.draws, feared):
            resumed = fitted.reconsidered(_heaviest(integral, integrand), feared)
            better = resumed.candidate is not fitted.candidate and _mends(resumed, assessment)
            resumptions = resumptions - 1 if better else 0
            if better:
                fitted, (integral, total) = resumed, _start(resumed.candidate.integrand, options, seed.spawn(1)[0])
                continue
        collapsed = summary.effective_size < FEWEST_EFFECTIVE
        if collapsed and summary.draws * integrand.evals_per_draw >= _HOPELESS_AFTER and remaining > 2 * budget.room:
            return Run(fitted, integral, assessment, budget.tightest, edges)
        if budget.left < integrand.evals_per_draw:
            return Run(fitted, integral, assessment, budget.evals_limit, edges)
        total = next_total(summary.draws, summary.draws * assessment.shortfall, isinstance(integrand, Weights))
        needed = max(total, summary.draws * assessment.shortfall)
        report(fitted, summary.log_value, assessment.std_error, needed - summary.draws)


def report(fitted: Fitted, log_evidence: float, std_error: float, draws_left: float) -> None:
    budget = fitted.search.budget
    draws_left = min(draws_left, budget.room / fitted.candidate.integrand.evals_per_draw)
    budget.watcher.integrating(fitted.candidate.route[-1], log_evidence, std_error, draws_left * fitted.evals_per_draw)


def _surprised(fitted: Fitted, draws: int, remaining: float) -> bool:
    """Whether the draws that were predicted have been taken, and so many remain that a better proposal would pay."""
    if not (isinstance(fitted.candidate.integrand, Weights) and fitted.view.target.searchable):
        return False
    worth_it = max(_SURPRISE * fitted.cost, _WORTH_RESUMING * fitted.search.budget.used)
    return draws >= fitted.cost and worth_it < remaining < np.inf


def _mends(resumed: Fitted, assessment: Assessment) -> bool:
    """If the draws only wait for missed mass, a proposal that misses it too would begin the same wait again."""
    summary = assessment.summary
    for_scatter = summary.draws * ((summary.std_error / assessment.tol) ** 2 - 1)
    if not assessment.awaits_missed_mass or for_scatter > resumed.cost:
        return True
    return resumed.candidate.missed(summary.log_value, summary.draws, summary.tail[0]) < assessment.missed / 2


def _start(integrand: Integrand, options: Options, seed: np.random.SeedSequence) -> tuple[Replicated, int]:
    """An empty integral, and its first number of draws."""
    target, rule = integrand.target, Rule("mc", "iid", default_basis(1, False), False)
    if isinstance(integrand, Weights):  # a chain's weight is no smooth function of the cube, and has no controls
        surrogate = integrand.smooth and options.controls is None and integrand.dim <= _MOST_SURROGATE_DIM
        basis = options.controls or default_basis(integrand.dim, surrogate)
        rule = Rule(options.method, options.points, basis, surrogate, max(1, integrand.first_draws // 1024))
    most = min(options.num_samples or np.inf, target.budget.room / integrand.evals_per_draw, 2**62)
    integral = Replicated(integrand, integrand.dim, rule, seed, most, width=target.dim)
    return integral, options.num_samples or max(_first_total(integrand), options.least_draws)


def _first_total(integrand: Integrand) -> int:
    """More than the fewest, while they cost little beside the search: they fit better controls and see more tail."""
    total, spent = integrand.first_draws, integrand.target.budget.used / integrand.evals_per_draw
    # A mixture has rare large weights, which take more draws to show.
    rough = isinstance(integrand, Weights) and not isinstance(integrand.transport, Flow)
    most = (_MOST_ROUGH_GROWTH if rough else _MOST_GROWTH) * integrand.first_draws
    while total < most and total <= _LITTLE * (spent + total):
        total *= 2
    return total


def _extend(integral: Replicated, integrand: Integrand, total: int) -> None:
    target, budget, direct = integrand.target, integrand.target.budget, isinstance(integrand, Weights)
    in_parallel = direct and target.runner.local and not target.compiled.program.calls_python
    integral.extend(total, integrand.chunk, lambda: budget.out_of_time, threaded_map if in_parallel else map)
    probes = num_probes(integrand.dim, integral.rule.thoroughness)
    if direct and 0 < target.dim <= MOST_PROBED_DIM and budget.room >= probes:
        integral.probe()


def _heaviest(integral: Replicated, weights: Integrand) -> Witness:
    assert isinstance(weights, Weights)
    points, log_weights = integral.heaviest
    log_posterior = log_weights + weights.transport.log_density(points)
    return Witness(points, log_posterior, log_weights + np.log(len(points) / integral.draws))


def next_total(draws: int, needed: float, balanced: bool) -> int:
    """Powers of two suit `balanced` points best. Steps of a quarter of one still keep most of their balance."""
    growth = 2 if balanced and draws < FIRST_DRAWS.most else 4  # at first, the controls improve fast with the draws
    wanted = np.clip(1.1 * needed, 1.25 * draws, growth * draws)
    step = 1 << (int(np.log2(wanted)) - (0 if wanted <= 16384 else 2)) if balanced else 128
    return int(np.ceil(wanted / step)) * step
