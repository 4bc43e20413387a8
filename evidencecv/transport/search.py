"""Find a transport: the prior if it serves, and otherwise ever richer maps until the pilots are content."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from evidencecv.target.budget import BudgetSpent
from evidencecv.target.target import Target
from evidencecv.transport import stages
from evidencecv.transport.flow import Transport
from evidencecv.transport.modes import add_modes
from evidencecv.transport.pilots import Coverage
from evidencecv.transport.trials import Trials, best_of

_FIT_SHARE = 0.75  # of the budget
_TOLERABLE = 12.0  # a spread that is cheaper to draw through than to temper for


@dataclass(frozen=True, eq=False)
class Fitted:
    """A frozen transport for `target`, and what the search saw that its draws must answer for."""

    target: Target
    transport: Transport
    route: str
    coverage: Coverage
    elsewhere: float  # the mass of minor modes that were seen under another chart
    floor: float  # a value that pilots show ln Z to exceed
    undefined_share: float  # of the prior draws
    stopped_by: str  # the limit that cut the search short, if any

    def missed(self, log_evidence: float, draws: float) -> float:
        """The share of the posterior that is known of, and that so many draws will not reach."""
        return self.coverage.missed(log_evidence, draws) + self.elsewhere


def fit_transport(target: Target, rng: np.random.Generator, tol: float, search: bool, draws: object = None) -> Fitted:
    """With `search` off, the transport is the prior. `draws` are the user's, from the posterior."""
    trials, stopped_by = Trials(target, rng, tol), ""
    prior = stages.draw_from_the_prior(trials)
    undefined_share = target.undefined.count / target.budget.used
    if search and target.dim:
        target.budget.share = _FIT_SHARE
        try:
            _escalate(trials)
        except BudgetSpent as limit:
            stopped_by = str(limit)
        target.budget.share = 1.0
    best = trials.best()
    minor = [mode.log_mass - trials.modes[0].log_mass for mode in trials.modes[1:]]
    elsewhere = float(np.exp(logsumexp(minor))) if minor and best.target is not target else 0.0
    pilots = [candidate.pilot for candidate in trials.candidates]
    floor = max(p.log_evidence - (6 / np.sqrt(p.size) if p.size > 50 else 10.0) for p in (prior, *pilots))
    route = " > ".join(best.route)
    return Fitted(best.target, best.transport, route, trials.coverage(best), elsewhere, floor, undefined_share, stopped_by)


def _escalate(trials: Trials) -> None:
    target = trials.target
    stages.find_modes(trials)
    several = len(stages.major_modes(trials.modes)) > 1
    if len(trials.modes) > 1:
        stages.adapt_mixture(trials, target, stages.mixture_of(trials.modes), ("laplace", "mixture"))
    if trials.modes and not several:
        _fit_one_mode(trials)
    best = trials.best()
    if best.route == ("prior",) and best.spread < _TOLERABLE:
        return
    if best.spread > _TOLERABLE * max(1, trials.goal) or (several and target.cost < 5e4):
        _temper(trials, target if several else best.target)


def _fit_one_mode(trials: Trials) -> None:
    starts = [stages.try_laplace(trials, trials.target, trials.modes[0], ())]
    if trials.best().spread < trials.goal:
        return
    if trials.target.hierarchical and (recentred := stages.try_recentring(trials)):
        starts.append(recentred)
    while starts:
        starts.remove(start := best_of(starts))
        if stages.add_layers(trials, start).spread < 3 * max(1, trials.goal):
            break


def _temper(trials: Trials, target: Target) -> None:
    """Each run of tempering first tests the best transport so far, and then improves it if it fails."""
    draws = np.empty((0, target.dim))
    for attempt in range(3):
        witness = stages.run_tempering(trials, target)
        best = trials.best()
        if best.spread < (_TOLERABLE if attempt else 3 * trials.goal) or attempt == 2:
            return
        draws = np.vstack([draws, witness.points])
        if target is trials.target and best.target is target:
            uncovered = trials.coverage(best).worst(best.pilot.log_evidence, 32)
            if len(uncovered):
                add_modes(target, uncovered, trials.modes, max(2, min(32, 2048 // target.dim**2)))
        stages.fit_to_draws(trials, target, draws, (*(("recentred",) * (target is not trials.target)), "tempering"))
