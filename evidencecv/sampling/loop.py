"""Draw in growing rounds from a frozen integrand, until the error is small enough or a limit is met.

`estimate` and `restrict` share this loop. It yields after each round, so that its caller can change the proposal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.blind_spots import MOST_PROBED_DIM, num_probes
from evidencecv.cubature.sequential import Replicated, Rule, default_basis
from evidencecv.evaluation.budget import MAX_TIME, Limit
from evidencecv.evaluation.effort import FIRST_DRAWS
from evidencecv.execution.threads import threaded_map
from evidencecv.options import Options
from evidencecv.sampling.proposal import Proposal
from evidencecv.sampling.verdict import Assessment
from evidencecv.search.integrand import Integrand, Weights
from evidencecv.transport.flow import Flow

_MOST_SURROGATE_DIM = 500  # above this dimension, plain polynomial controls replace those of `cubature.surrogate`
_LITTLE = 0.25  # the first round is doubled while that adds at most this share to the run's evaluations
_MOST_GROWTH = 4  # the factor by which all such doublings may enlarge it
_MOST_ROUGH_GROWTH = 32  # the same for a mixture, whose large weights are rare and take more draws to show


@dataclass(frozen=True, eq=False)
class Run:
    """The state of an integral after some round of draws. `stopped_by` is the limit that ended it, if one did."""

    proposal: Proposal
    integral: Replicated
    assessment: Assessment
    stopped_by: Limit | None = None
    ended: bool = False
    noise: float = 0.0  # in nats, of the log-likelihood at the heaviest draw. It is measured once the run has ended


def draw_in_rounds(
    proposal: Proposal,
    integrand: Integrand,
    assess: Callable[[Replicated], Assessment],
    options: Options,
    seed: np.random.SeedSequence,
    width: int,
) -> Iterator[Run]:
    """Yield the run after each round of draws. The last one has `ended` set.

    Args:
        proposal: The frozen proposal, whose problem holds the budget.
        integrand: The proposal's own integrand, or one that is built on it.
        assess: Judges the integral so far. Its `shortfall` decides whether to stop, and sizes the next round.
        options: The options of the run.
        seed: Seeds the points.
        width: How many numbers the integrand returns with each draw, to be kept beside its weight.
    """
    problem, each = proposal.problem, integrand.evals_per_draw
    evaluator, budget = problem.evaluator, problem.evaluator.budget
    most = min(options.num_samples or np.inf, evaluator.room / each, 2**62)
    fewest = integrand.first_draws
    integral = Replicated(integrand, integrand.dim, _rule(proposal, integrand, options, fewest), seed, most, width)
    total, pilot = options.num_samples or _first_total(integrand, fewest), proposal.candidate.pilot
    _report(proposal, pilot.log_evidence, (pilot.cv2 / len(pilot.points)) ** 0.5, total)
    plain = isinstance(integrand, Weights)
    spread_already = problem.density.num_tasks(1) or not evaluator.runner.local
    threaded = plain and not (spread_already or problem.density.calls_python)
    while True:
        total = int(min(total, integral.draws + evaluator.left // each))
        integral.extend(total, integrand.chunk, lambda: budget.out_of_time, threaded_map if threaded else map)
        probes = num_probes(integrand.dim, integral.rule.thoroughness)
        if plain and 0 < problem.dim <= MOST_PROBED_DIM and evaluator.room >= probes:
            integral.probe()
        assessment = assess(integral)
        content = options.num_samples == integral.draws or (not options.num_samples and assessment.shortfall <= 1)
        spent = budget.evals_limit if evaluator.left < each and not content else None
        stopped_by = MAX_TIME if integral.draws < total else spent
        yield Run(proposal, integral, assessment, stopped_by, ended := bool(content or stopped_by))
        if ended:
            return
        needed = options.num_samples or integral.draws * assessment.shortfall
        total = options.num_samples or _next_total(integral.draws, needed, proposal.candidate.direct)
        _report(proposal, assessment.summary.log_value, assessment.std_error, max(total, needed) - integral.draws)


def _rule(proposal: Proposal, integrand: Integrand, options: Options, fewest: int) -> Rule:
    """Return the cubature rule for an integrand.

    Controls need weights that are a smooth function of the cube. The weights of annealed chains, or those restricted to
    a region, are not, and get a plain mean.
    """
    if not isinstance(integrand, Weights):
        return Rule("mc", options.points if proposal.candidate.direct else "iid", default_basis(1, False), False)
    surrogate = integrand.smooth and options.controls is None and integrand.dim <= _MOST_SURROGATE_DIM
    basis = options.controls or default_basis(integrand.dim, surrogate)
    return Rule(options.method, options.points, basis, surrogate, max(1, fewest // 1024))


def _first_total(integrand: Integrand, fewest: int) -> int:
    """Return the draws of the first round: `fewest`, doubled while that costs little beside the search.

    More draws fit the controls better, and show more of the weights' tail.
    """
    total, spent = fewest, integrand.problem.evaluator.used / integrand.evals_per_draw
    rough = isinstance(integrand, Weights) and not isinstance(integrand.transport, Flow)
    most = (_MOST_ROUGH_GROWTH if rough else _MOST_GROWTH) * fewest
    while total < most and total <= _LITTLE * (spent + total):
        total *= 2
    return total


def _next_total(draws: int, needed: float, balanced: bool) -> int:
    """Return the total draws after the next round, given the `draws` so far and a forecast of those `needed`.

    `balanced` points, such as Sobol's, are most even at powers of two. Large totals move in steps of a quarter of a
    power of two, which keeps most of that balance.
    """
    growth = 2 if balanced and draws < FIRST_DRAWS.most else 4  # at first, the controls improve fast with the draws
    wanted = np.clip(1.1 * needed, 1.25 * draws, growth * draws)
    step = 1 << (int(np.log2(wanted)) - (0 if wanted <= 16384 else 2)) if balanced else min(128, draws)
    return int(np.ceil(wanted / step)) * step


def _report(proposal: Proposal, log_evidence: float, std_error: float, draws_left: float) -> None:
    evaluator, candidate = proposal.problem.evaluator, proposal.candidate
    draws_left = min(draws_left, evaluator.room / candidate.integrand.evals_per_draw)
    evals_left = draws_left * proposal.evals_per_draw
    evaluator.budget.watcher.integrating(candidate.route[-1], log_evidence, std_error, evals_left)
