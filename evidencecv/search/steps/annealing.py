"""The step that tunes annealed chains from the best candidate's Gaussians to the posterior, where no map fits.

If a map's log-weights have a variance V, its cost grows as exp(V), while that of chains grows only in proportion to V.
To *stretch* a schedule is to give it more powers, and so to make its chains longer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.chains import Chains
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.hamiltonian import Schedule, temper
from evidencecv.search.modes import major_modes, mixture_of
from evidencecv.search.pilots import FEW, Pilot
from evidencecv.search.references import Coverage, Reference
from evidencecv.search.steps.tail_check import LONGEST, with_chains
from evidencecv.transport.gaussians import Mixture, responsibilities
from evidencecv.transport.weights import resampled

_TUNING_CHAINS = 64  # chains that find the schedule, and are then discarded
_TRIAL_CHAINS = 128  # chains in a pilot; as many run backwards from the reference samples
_SHORTEST = 100  # roughly the fewest evaluations in a chain, for the forecast of this step's cost
_MOST_EVALS = 15e6  # evaluations for the trials and the first draws of one schedule, which bounds a chain's length
_BEST_CV2 = 30.0  # a chain's evaluations times its log-weight variance, at best: the cv2 of a map of equal cost
# The log-weight variance to aim at: longer chains save few evaluations, and leave fewer posterior draws.
_VARIANCE = 0.3
_FIRST_STRETCH = 2.0  # the factor by which the tuned schedule is stretched for the first trial
_STRETCHES = (1.5, 8.0)  # the least and the most of the later factors
_STRETCH_IF_STUCK = 3.0  # the least factor after the reference samples have discredited the chains
_PROGRESS = 0.85  # longer chains should leave at most this share of the variance
_MODES_SHARE = 0.3  # the mixture weight of the modes that a single Gaussian leaves out


def anneal(found: Findings) -> Steps:
    """Add annealed chains as a candidate: tune a schedule, and stretch it for as long as that lowers the cost."""
    problem, route = found.problem, (*found.best.route[:1], "annealing")
    slowness = (
        1 if problem.density.differentiable else 1 + problem.dim / 4
    )  # a random walk crosses a dimension at a time
    least = (_TUNING_CHAINS + 2 * _TRIAL_CHAINS + Chains.first_draws) * _SHORTEST
    if not found.repays(least, slowness * _BEST_CV2):
        return found
    problem.evaluator.begin("annealing", least)
    gaussians = _gaussians(found)
    if (tuned := temper(problem, gaussians, _TUNING_CHAINS, found.rng("tuning"))) is None:
        return found
    schedule, stretch, variance, shorter = tuned[0], _FIRST_STRETCH, np.inf, None
    count = 2 * _TRIAL_CHAINS + max(Chains.first_draws, found.goal.num_samples)
    while True:
        longest = min(_MOST_EVALS, problem.evaluator.left_in_time) / count
        if shorter and longest < _STRETCHES[0] * schedule.evals:
            return found
        schedule = schedule.stretched(min(stretch, longest / schedule.evals))
        chains = Chains(problem, gaussians, schedule)
        if not (pilot := chains.pilot(_TRIAL_CHAINS, found.rng("annealing"))).ess:
            return found
        if not pilot.collapsed:
            found = with_chains(found, gaussians, pilot, LONGEST / 2)
        candidate = Candidate(chains, route, pilot, gaussians, _coverage(found, chains, pilot.log_evidence))
        # Longer chains are never worse, and the luck of a small pilot should not decide.
        yield (found := found.with_candidate(candidate, instead_of=shorter))
        shorter, before, variance = candidate, variance, _variance(pilot)
        stuck = found.discredited(candidate)  # the backward chains show mass that forward ones seldom reach
        if not (pilot.collapsed or stuck) and variance > _PROGRESS * before:
            return found
        stretch = max(float(np.clip(variance / _VARIANCE, *_STRETCHES)), _STRETCH_IF_STUCK * stuck)
        gaussians = _reweighed(gaussians, pilot)
        if stuck:
            gaussians, schedule = _widened(found, gaussians, schedule)
        cv2 = np.expm1(min(variance / stretch, _VARIANCE)) * max(stretch, variance / _VARIANCE)
        if not found.repays(2 * _TRIAL_CHAINS * stretch * schedule.evals, cv2 * schedule.evals):
            return found


def _gaussians(found: Findings) -> Mixture:
    """Return the best candidate's Gaussians, and one at each major mode that a single Gaussian leaves out."""
    own, modes = found.best.mixture, major_modes(found.modes, found.best.pilot.log_evidence)
    if len(own.shares) > 1 or len(modes) < 2:
        return own
    del modes[int(own.log_density(np.array([mode.gaussian.mean for mode in modes])).argmax())]
    return own.joined(mixture_of(modes), _MODES_SHARE)


def _widened(found: Findings, gaussians: Mixture, schedule: Schedule) -> tuple[Mixture, Schedule]:
    """Return the Gaussians stretched into the tails that Markov chains found, and a new schedule of the same length."""
    states = [reference.points for reference in found.references if reference.chains]
    wider = gaussians.stretched_to(np.vstack(states)) if states else gaussians
    if wider is gaussians or (tuned := temper(found.problem, wider, _TUNING_CHAINS, found.rng("tuning"))) is None:
        return gaussians, schedule
    return wider, tuned[0].stretched(schedule.evals / tuned[0].evals)


def _variance(pilot: Pilot) -> float:
    """Return the variance of the log-weights, from cv2 or their upper half, since a few very low ones do no harm."""
    middle, high = np.quantile(pilot.log_weights[pilot.log_weights > -np.inf], [0.5, 0.84])
    return float(max(np.log1p(pilot.cv2), (high - middle) ** 2))


def _reweighed(gaussians: Mixture, pilot: Pilot) -> Mixture:
    """Return the Gaussians with their shares moved towards the posterior masses that the pilot shows.

    Chains seldom change modes, so no schedule would mend wrong shares.
    """
    if len(gaussians.shares) == 1:
        return gaussians
    shares = responsibilities(gaussians.log_joint(pilot.points, widened=False))[0] @ pilot.weights
    trust = pilot.ess / (pilot.ess + FEW)
    return replace(gaussians, shares=trust * shares + (1 - trust) * gaussians.shares)


def _coverage(found: Findings, chains: Chains, log_evidence: float) -> tuple[Coverage, ...]:
    """Return the weights that annealing gives to the reference samples, by running chains backwards from them.

    Only a subsample of their points is used, which favours those that the Gaussians cover poorly.
    """
    references, rng = found.references, found.rng("backwards")
    owners = np.repeat(np.arange(len(references)), [len(each.points) for each in references])
    masses = np.concatenate([each.masses(log_evidence) for each in references])
    far = np.concatenate([Coverage.of(chains.gaussians, each, log_evidence).log_weights for each in references])
    if not (chances := masses * np.clip(far - log_evidence, 1, 1e3) ** 2).any():
        return ()
    chosen = resampled(chances := chances / chances.sum(), _TRIAL_CHAINS, rng)
    rows = chosen - np.searchsorted(owners, owners[chosen])
    points = np.array([references[owner].points[row] for owner, row in zip(owners[chosen], rows, strict=True)])
    log_posterior = np.concatenate([each.log_posterior for each in references])[chosen]
    log_weights = chains.backwards(points, rng)
    log_masses = np.log(masses[chosen] / chances[chosen] / len(chosen)) + log_evidence
    return tuple(
        Coverage(Reference(points[own], log_posterior[own], log_masses[own] + np.log(own.sum())), log_weights[own])
        for own in owners[chosen] == np.unique(owners[chosen])[:, None]
    )
