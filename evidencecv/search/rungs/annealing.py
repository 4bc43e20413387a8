"""The last rung: chains that anneal from the leader's Gaussians to the posterior.

Where the log-weights of a map have a variance V, its draws cost exp(V), and chains cost a multiple of V.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.search.candidates import FEW, Candidate
from evidencecv.search.chains import Chains
from evidencecv.search.excursions import LONGEST, excursion
from evidencecv.search.modes import major_modes, mixture_of
from evidencecv.search.pilots import Pilot
from evidencecv.search.schedule import TUNING_CHAINS, Schedule, tune
from evidencecv.search.state import Forecast, Search, View
from evidencecv.search.witnesses import Coverage, Witness
from evidencecv.transport.gaussians import Mixture, responsibilities
from evidencecv.transport.weights import resampled

_PILOT_CHAINS, _BACKWARD_CHAINS = 128, 128
_SHORTEST = 100  # evaluations in a chain, about
_HOPE = 30.0  # evaluations in a chain times the variance of the log-weights, at best
_VARIANCE = 0.3  # to aim at: longer chains save few evaluations, and leave fewer posterior draws
_FIRST_STRETCH, _STRETCHES = 2.0, (1.5, 8.0)
_STRETCH_IF_STUCK = 3.0
_PROGRESS = 0.85  # longer chains should leave at most this share of the variance
_MODES_SHARE = 0.3


def steps(search: Search) -> Iterator[Forecast]:
    view, leader = search.leader()
    target, budget = view.target, search.budget
    slowness = 1 if target.differentiable else 1 + target.dim / 4  # a random walk crosses a dimension at a time
    trial_chains = _PILOT_CHAINS + _BACKWARD_CHAINS
    yield Forecast((TUNING_CHAINS + trial_chains + Chains.first_draws) * _SHORTEST, slowness * _HOPE)
    search.commit_to(view)
    gaussians = _gaussians(view, leader)
    if (schedule := tune(target, gaussians, search.rng)) is None:
        return
    stretch, variance, shorter = _FIRST_STRETCH, np.inf, None
    while True:
        longest = budget.room / (trial_chains + max(Chains.first_draws, budget.reserved))
        if shorter and longest < _STRETCHES[0] * schedule.evals:
            return
        schedule = schedule.stretched(min(stretch, longest / schedule.evals))
        chains = Chains(target, gaussians, schedule)
        pilot = chains.pilot(_PILOT_CHAINS, search.rng)
        if not pilot.size:
            return
        if pilot.size >= FEW:
            view.witnesses.append(excursion(target, gaussians, pilot, search.rng, LONGEST / 2))
        candidate = Candidate(chains, (*leader.route[:1], "annealing"), pilot, gaussians)
        candidate.coverage = _coverage(chains, view.witnesses, pilot.log_evidence, search.rng)
        if shorter:  # longer chains are never worse, and the luck of a small pilot should not decide
            view.candidates.remove(shorter)
        view.witnesses.append(pilot.witness)
        shorter, before, variance = search.enter(view, candidate), variance, _variance(pilot)
        stuck = search.discredited(view, candidate)  # chains that ran backwards did not find their way in time
        if pilot.size >= FEW and variance > _PROGRESS * before and not stuck:
            return
        stretch = max(float(np.clip(variance / _VARIANCE, *_STRETCHES)), _STRETCH_IF_STUCK * stuck)
        gaussians = _reweighed(gaussians, pilot)
        if stuck:
            gaussians, schedule = _widened(view, gaussians, schedule, search.rng)
        spread = np.expm1(min(variance / stretch, _VARIANCE)) * max(stretch, variance / _VARIANCE)
        yield Forecast(trial_chains * stretch * schedule.evals, spread * schedule.evals)


def _gaussians(view: View, leader: Candidate) -> Mixture:
    """The leader's own, and one at each major mode that a single Gaussian leaves out."""
    own, modes = leader.mixture, major_modes(view.modes, leader.pilot.log_evidence)
    if len(own.shares) > 1 or len(modes) < 2:
        return own
    del modes[int(own.log_density(np.array([mode.gaussian.mean for mode in modes])).argmax())]
    return own.joined(mixture_of(modes), _MODES_SHARE)


def _widened(view: View, gaussians: Mixture, schedule: Schedule, rng: np.random.Generator) -> tuple[Mixture, Schedule]:
    """Stretched into the tails that Markov chains have found, with a new schedule of the same length."""
    heard = [witness.points for witness in view.witnesses if witness.chains]
    wider = gaussians.stretched_to(np.vstack(heard)) if heard else gaussians
    if wider is gaussians or (tuned := tune(view.target, wider, rng)) is None:
        return gaussians, schedule
    return wider, tuned.stretched(schedule.evals / tuned.evals)


def _variance(pilot: Pilot) -> float:
    """Of the log-weights. A few very low ones do no harm, so it is read from their spread or from their upper half."""
    middle, high = np.quantile(pilot.log_weights[pilot.log_weights > -np.inf], [0.5, 0.84])
    return float(max(np.log1p(pilot.spread), (high - middle) ** 2))


def _reweighed(gaussians: Mixture, pilot: Pilot) -> Mixture:
    """Chains seldom change modes, so no schedule makes up for wrong shares."""
    if len(gaussians.shares) == 1:
        return gaussians
    found = responsibilities(gaussians.log_joint(pilot.points, widened=False))[0] @ pilot.weights
    trust = pilot.size / (pilot.size + FEW)
    return Mixture(trust * found + (1 - trust) * gaussians.shares, gaussians.means, gaussians.factors)


def _coverage(
    chains: Chains, witnesses: list[Witness], log_evidence: float, rng: np.random.Generator
) -> dict[Witness, Coverage]:
    """Run chains backwards from a sample of the witnesses' points, which favours those far from the Gaussians."""
    sizes = np.array([len(witness.points) for witness in witnesses])
    owners = np.repeat(np.arange(len(witnesses)), sizes)
    masses = np.concatenate([witness.masses(log_evidence) for witness in witnesses])
    log_posterior = np.concatenate([witness.log_posterior for witness in witnesses])
    far = [Coverage.of(chains.gaussians, witness, log_evidence).log_weights - log_evidence for witness in witnesses]
    chances = masses * np.clip(np.concatenate(far), 1, 1e3) ** 2
    if not chances.any():
        return {}
    chances /= chances.sum()
    chosen = resampled(chances, _BACKWARD_CHAINS, rng)
    rows = chosen - (np.cumsum(sizes) - sizes)[owners[chosen]]
    points = np.array([witnesses[owner].points[row] for owner, row in zip(owners[chosen], rows, strict=True)])
    log_weights, log_masses = chains.backwards(points, rng), np.log(masses[chosen] / chances[chosen] / len(chosen))
    coverage = {}
    for owner in np.unique(owners[chosen]):
        own = owners[chosen] == owner
        sample = Witness(points[own], log_posterior[chosen[own]], log_masses[own] + log_evidence + np.log(own.sum()))
        coverage[witnesses[owner]] = Coverage(sample, log_weights[own])
    return coverage
