"""Find a transport: the prior if it serves, and otherwise ever richer maps until the pilots are content."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from evidencecv.target.budget import BudgetSpent
from evidencecv.target.posterior import GivenDraws
from evidencecv.target.target import Target
from evidencecv.transport import given, stages
from evidencecv.transport.flow import Flow, Transport
from evidencecv.transport.modes import add_modes
from evidencecv.transport.pilots import Coverage
from evidencecv.transport.trials import Trials, best_of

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
    undefined_before: int  # the count of undefined likelihoods when the search ended
    stopped_by: str  # the limit that cut the search short, if any

    @property
    def labels(self) -> list[str]:
        """The latent coordinate that each coordinate of the cube chiefly moves."""
        labels = self.target.labels
        if isinstance(self.transport, Flow):
            return [labels[j] for j in self.target.order] if self.transport.stages else labels
        return [*labels, "(component)"]

    def missed(self, log_evidence: float, draws: float) -> float:
        """The share of the posterior that is known of, and that so many draws will not reach."""
        return self.coverage.missed(log_evidence, draws) + self.elsewhere


def fit_transport(target: Target, rng: np.random.Generator, tol: float, draws: GivenDraws | None = None) -> Fitted:
    """Search for a transport, unless the target was compiled for prior draws. `draws` are the user's."""
    trials, stopped_by = Trials(target, rng, tol), ""
    searching = target.dim > 0 and not target.compiled.density.exact
    target.measure_speed()
    if searching:
        target.compiled.prepare_gradient()
    stages.draw_from_the_prior(trials, 4096 if searching else 64, must_find=draws is None)
    undefined_share = target.undefined.count / target.budget.used
    if searching:
        target.budget.fitting = True
        try:
            _escalate(trials, draws)
        except BudgetSpent as limit:
            stopped_by = str(limit)
        target.budget.fitting = False
    if not undefined_share:  # the search visits places that have no bearing on the answer
        target.undefined.example = None
    best = trials.best()
    minor = [mode.log_mass - trials.modes[0].log_mass for mode in trials.modes[1:]]
    pilots = [candidate.pilot for candidate in trials.candidates if not candidate.pilot.from_posterior]
    return Fitted(
        best.target,
        best.transport,
        " > ".join(best.route),
        trials.coverage(best),
        elsewhere=float(np.exp(logsumexp(minor))) if minor and best.target is not target else 0.0,
        floor=max(pilot.log_evidence - (6 / np.sqrt(pilot.size) if pilot.size > 50 else 10.0) for pilot in pilots),
        undefined_share=undefined_share,
        undefined_before=target.undefined.count,
        stopped_by=stopped_by,
    )


def _escalate(trials: Trials, draws: GivenDraws | None) -> None:
    target = trials.target
    scores = None if draws is None else given.check_draws(trials, draws)
    stages.find_modes(trials)  # with draws too, for a chain may be stuck in one mode
    if scores is not None:
        given.climb_from_draws(trials, scores)
    several = len(stages.major_modes(trials.modes)) > 1
    if len(trials.modes) > 1:
        stages.adapt_mixture(trials, target, stages.mixture_of(trials.modes), ("laplace", "mixture"))
    if draws is not None and scores is not None and not several:
        given.try_draws(trials, target, scores, ("posterior",))
        if trials.best().spread > 2 * trials.goal and target.hierarchical and (found := stages.recentred(trials)):
            given.try_draws(trials, found[0], draws.scores(found[0].chart), ("posterior", "recentred"))
        if trials.best().spread < 2 * trials.goal:
            return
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
    if trials.target.hierarchical and (found := stages.recentred(trials)):
        starts.append(stages.try_laplace(trials, *found, ("recentred",)))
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
