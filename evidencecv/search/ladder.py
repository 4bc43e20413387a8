"""Find a transport: the prior if it serves, and otherwise ever richer maps until the pilots are content."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.density.budget import BudgetSpent
from evidencecv.density.target import Target
from evidencecv.search import given, steps
from evidencecv.search.given_draws import GivenDraws
from evidencecv.search.modes import add_modes
from evidencecv.search.pilots import Coverage
from evidencecv.search.trials import Trials, best_of
from evidencecv.transport.flow import Flow, Transport

_TOLERABLE = 12.0  # a spread that is cheaper to draw through than to temper for


@dataclass(frozen=True, eq=False)
class Fitted:
    """A frozen transport for `target`, and what the search saw that its draws must answer for."""

    target: Target
    transport: Transport
    route: str
    coverage: Coverage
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
        return self.coverage.missed(log_evidence, draws)


def fit_transport(target: Target, rng: np.random.Generator, tol: float, draws: GivenDraws | None = None) -> Fitted:
    """Search for a transport, unless the target was compiled for prior draws. `draws` are the user's."""
    centrings, stopped_by = [Trials(target, rng, tol)], ""
    searching = target.dim > 0 and not target.compiled.density.exact
    if searching:
        target.compiled.prepare_gradient()
    target.measure_speed()
    steps.draw_from_the_prior(centrings[0], 4096 if searching else 64, must_find=draws is None)
    undefined_share = target.undefined.count / target.budget.used
    if searching:
        if (wanted := centrings[0].wanted(*steps.EXPLORATION)) > target.budget.used:  # fewer would miss wider modes
            stopped_by = "max_time" if target.budget.affordable < 3 * wanted else "max_evals"
        target.budget.fitting = True
        try:
            _escalate(centrings, draws)
        except BudgetSpent as limit:
            stopped_by = str(limit)
        target.budget.fitting = False
    if not undefined_share:  # the search visits places that have no bearing on the answer
        target.undefined.example = None
    trials = _leader(centrings)
    best = trials.best()
    pilots = [each.pilot for centring in centrings for each in centring.candidates if not each.pilot.from_posterior]
    return Fitted(
        trials.target,
        best.transport,
        " > ".join(("recentred",) * (trials is not centrings[0]) + best.route),
        trials.coverage(best),
        floor=max(pilot.log_evidence - (6 / np.sqrt(pilot.size) if pilot.size > 50 else 10.0) for pilot in pilots),
        undefined_share=undefined_share,
        undefined_before=target.undefined.count,
        stopped_by=stopped_by,
    )


def _escalate(centrings: list[Trials], draws: GivenDraws | None) -> None:
    plain = centrings[0]
    if draws is not None:
        given.check_draws(plain, draws)
    steps.find_modes(plain)  # with draws too, for a chain may be stuck in one mode
    _start(plain, draws)
    wanting = plain.best().spread > plain.goal and plain.modes and plain.target.hierarchical
    if wanting and (recentred := steps.recentred(plain)):
        centrings.append(recentred)
        _start(recentred, draws)
    _refine(centrings)
    trials = _leader(centrings)
    if not _convincing(trials) or (len(trials.major_modes) > 1 and trials.target.cost < 5e4):
        _temper(trials)


def _leader(centrings: list[Trials]) -> Trials:
    bests = [trials.best() for trials in centrings]
    return centrings[bests.index(best_of(bests))]


def _start(trials: Trials, draws: GivenDraws | None) -> None:
    """The cheap maps: from the user's draws, and from the modes."""
    if draws is not None:
        given.try_draws(trials, draws.scores(trials.target.centring))
    if len(trials.modes) > 1:
        steps.adapt_mixture(trials, steps.mixture_of(trials.modes), ("laplace", "mixture"))
    if len(trials.major_modes) == 1 and (draws is None or trials.best().spread > 2 * trials.goal):
        steps.try_laplace(trials)


def _refine(centrings: list[Trials]) -> None:
    """Add layers to the best flow of each centring, unless it misses most of the mass that another candidate found."""
    starts = {}
    for trials in centrings:
        if flows := [candidate for candidate in trials.candidates if candidate.pilot.inputs is not None]:
            starts[best_of([trials.examined(candidate) for candidate in flows])] = trials
    enough = centrings[0].goal
    while starts and (best := _leader(centrings).best()).spread > enough:
        trials = starts.pop(start := best_of(list(starts)))
        if best.pilot.size < 50 or start.pilot.log_evidence > best.pilot.log_evidence - 1:
            steps.add_layers(trials, start)
        enough = 3 * max(1, trials.goal)


def _convincing(trials: Trials) -> bool:
    """Whether the best transport will do. Unless it is plainly good, it must stand up to a larger, fresh pilot."""
    best, tolerable = trials.best(), _TOLERABLE * max(1, trials.goal)
    if best.spread < 1 or best.spread > tolerable:
        return best.spread < 1
    if best.pilot.from_posterior or best.route == ("prior",):
        return True
    best = trials.examined(trials.judge(best.transport, best.route, effort=8))
    return best.spread < (2 if best.pilot.heavy_tailed else tolerable)


def _temper(trials: Trials) -> None:
    """Each run of tempering first tests the best transport so far, and then improves it if it fails."""
    target, draws = trials.target, np.empty((0, trials.target.dim))
    for attempt in range(3):
        witness = steps.run_tempering(trials)
        best = trials.best()
        # After the first run, another is worth its cost only if it saves more draws than it takes.
        good = max(_TOLERABLE, target.budget.used * trials.tol**2 / 2) if attempt else 3 * trials.goal
        if attempt == 2 or (best.spread < good and not (best.spread > 2 and best.pilot.heavy_tailed)):
            return
        draws = np.vstack([draws, witness.points])
        if len(uncovered := trials.coverage(best).worst(best.pilot.log_evidence, 32)):
            add_modes(target, uncovered, trials.modes, max(2, min(32, 2048 // target.dim**2)))
        steps.fit_to_draws(trials, draws, "tempering")
