"""Short runs of Markov chains on the posterior itself, which find the tails next to a pilot's draws."""

from __future__ import annotations

import numpy as np

from evidencecv.density.target import Target
from evidencecv.search.pilots import Pilot
from evidencecv.search.walkers import Walkers, log_ratio_of
from evidencecv.search.witnesses import Witness
from evidencecv.transport.gaussians import Mixture
from evidencecv.transport.weights import resampled

_CHAINS, _MOVES = 128, 16
EVALS = 2 * _CHAINS * _MOVES  # in an excursion of length 1, about
LONGEST = 8
_OVERRUN = 3  # where steps are short, an excursion ends at so many times its usual evaluations
_WARM_UP, _MOST_KEPT = 0.25, 32  # a share of each chain, and its states


def excursion(target: Target, gaussians: Mixture, pilot: Pilot, rng: np.random.Generator, length: float) -> Witness:
    """Draws of the posterior, from chains that start at the pilot's."""
    starts, before = pilot.points[resampled(pilot.weights, _CHAINS, rng)], target.budget.used
    walkers = Walkers.placed(gaussians, log_ratio_of(target), rng, starts)
    states: list[tuple[np.ndarray, np.ndarray]] = []
    moves, done = 0, 0.0
    while done < 1:
        walkers.move_adaptively(1.0, target.differentiable)
        moves += 1
        done = max(moves / _MOVES, (target.budget.used - before) / (_OVERRUN * EVALS)) / length
        if done > _WARM_UP + (1 - _WARM_UP) * len(states) / _MOST_KEPT:
            states.append((walkers.points, walkers.log_posterior.copy()))
    points, log_posterior = map(np.concatenate, zip(*states, strict=True))
    return Witness(points, log_posterior, chains=_CHAINS)
