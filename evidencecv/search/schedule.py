"""The powers and step sizes of annealing, tuned on a population that is then thrown away."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.density.target import Target
from evidencecv.search.walkers import Walkers, leaps_for, log_ratio_of
from evidencecv.transport.gaussians import Mixture
from evidencecv.transport.weights import largest_power, normalised, resampled

TUNING_CHAINS = 64
_KEPT = 0.9  # of the effective sample size, at each rise of the power
_LARGEST_RISE, _MOST_RISES = 1 / 16, 2000


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rising `powers` that end at 1, each with the step of the move that is made there."""

    powers: np.ndarray
    steps: np.ndarray
    hamiltonian: bool

    @property
    def leaps(self) -> np.ndarray:
        return leaps_for(self.steps, self.hamiltonian)

    @property
    def evals(self) -> int:
        """For one chain."""
        return 1 + int(self.leaps.sum())

    def stretched(self, factor: float) -> Schedule:
        """The same way, in `factor` times as many rises."""
        known = np.linspace(0, 1, len(self.powers) + 1)
        wanted = np.linspace(0, 1, max(1, int(factor * len(self.powers))) + 1)[1:]
        powers, steps = np.interp(wanted, known, np.r_[0, self.powers]), np.interp(wanted, known[1:], self.steps)
        return Schedule(powers, steps, self.hamiltonian)


def tune(target: Target, gaussians: Mixture, rng: np.random.Generator) -> Schedule | None:
    """Each rise of the power adds the same variance to the log-weights. None if no chain has a likelihood."""
    walkers = Walkers.drawn(gaussians, log_ratio_of(target), rng, TUNING_CHAINS)
    if not (walkers.excess > -np.inf).any():
        return None
    powers, steps = [0.0], []
    while (rest := 1 - powers[-1]) > 0:
        rise = largest_power(walkers.excess, _KEPT * TUNING_CHAINS, min(rest, _LARGEST_RISE))
        powers.append(1.0 if rise == rest or len(powers) == _MOST_RISES else powers[-1] + rise)
        walkers.keep(resampled(normalised(rise * (walkers.excess - walkers.excess.max())), TUNING_CHAINS, rng))
        walkers.move_adaptively(powers[-1], target.differentiable)
        steps.append(walkers.step)
    return Schedule(np.array(powers[1:]), np.array(steps), target.differentiable)
