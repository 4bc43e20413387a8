"""The Hamiltonian Monte Carlo kernel that annealing, tempering and the tail check share.

Chains move on the densities that lie between a mixture of Gaussians and the posterior. Each chain belongs to one
Gaussian, and moves in that Gaussian's standardised coordinates u, its *noise*. At power b its density is N(u) exp(b
excess), where the *excess* is ln of the posterior density over the mixture's.

The Hamiltonian flow of N(u) is a rotation, so only the excess limits the step, which is an angle. BlackJAX's leapfrog
has to integrate N(u) too, and needs more gradients for the same error, though it is faster where they are cheap
(`python -m benchmarks.libraries`). Without gradients the rotation alone is the Crank-Nicolson move.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.search.tempering import rising_powers
from evidencecv.transport.gaussians import Mixture, responsibilities
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import resampled

LogRatio = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]  # values, and their gradients if there are any

_QUARTER_TURN = np.pi / 2  # the rotation that makes the noise independent of where it was, and so the longest step
_JITTER = (-0.6, 0.3)  # the range of a random change in ln(step); short steps free a chain from a narrow place
_MOST_LEAPS = 16  # leapfrog steps in one trajectory
_KEPT = 0.9  # the share of the effective sample size that each rise of the power keeps
_LARGEST_RISE = 1 / 16  # the most that the power rises at a time
_ACCEPTANCE = {True: 0.75, False: 0.3}  # the acceptance rate to aim at, with gradients and without


@dataclass
class Walkers:
    """A batch of independent Markov chains.

    `state` holds four arrays with a row for each chain: the excess, the log posterior, the noise, and the *force*,
    which is the gradient of the excess in the noise.
    """

    gaussians: Mixture
    log_ratio: LogRatio
    rng: np.random.Generator
    components: np.ndarray  # for each chain, the index of its Gaussian
    state: tuple[np.ndarray, ...] = ()
    step: float = _QUARTER_TURN / 2  # as `move_adaptively` has left it

    @classmethod
    def drawn(cls, gaussians: Mixture, log_ratio: LogRatio, rng: np.random.Generator, count: int) -> Walkers:
        """Return `count` chains that start from draws of the Gaussians."""
        walkers = cls(gaussians, log_ratio, rng, rng.choice(len(gaussians.shares), count, p=gaussians.shares))
        walkers.state = walkers._at(rng.standard_normal((count, gaussians.means.shape[1])))
        return walkers

    @classmethod
    def placed(cls, gaussians: Mixture, log_ratio: LogRatio, rng: np.random.Generator, points: np.ndarray) -> Walkers:
        """Return chains that start at the (n, dim) `points`, each in a Gaussian drawn by its responsibility there."""
        log_joint = gaussians.log_joint(points, widened=False)
        walkers = cls(gaussians, log_ratio, rng, np.argmax(log_joint + rng.gumbel(size=log_joint.shape), axis=0))
        centred = points - gaussians.means[walkers.components]
        walkers.state = walkers._at(walkers._times(centred, gaussians.inverses.mT))
        return walkers

    @property
    def excess(self) -> np.ndarray:
        """Each chain's ln(posterior / mixture), which is NaN where the likelihood is undefined."""
        return self.state[0]

    @property
    def log_posterior(self) -> np.ndarray:
        return self.state[1]

    @property
    def points(self) -> np.ndarray:
        return self._points(self.state[2])

    def keep(self, rows: np.ndarray) -> None:
        self.components, self.state = self.components[rows], tuple(part[rows] for part in self.state)

    def move(self, power: float, step: float, leaps: int) -> float:
        """Move each chain by one Metropolis-adjusted trajectory of `leaps` evaluations. Return the share accepted."""
        excess, _, noise, force = trial = self.state
        angles = np.minimum(step * np.exp(self.rng.uniform(*_JITTER, (len(noise), 1))), _QUARTER_TURN)
        cosine, sine, kick = np.cos(angles), np.sin(angles), power * np.tan(angles / 2)
        momenta = self.rng.standard_normal(noise.shape)
        with np.errstate(all="ignore"):
            before = power * excess + log_standard_normal(noise) + log_standard_normal(momenta)
            for _ in range(leaps):
                momenta += kick * force
                noise, momenta = cosine * noise + sine * momenta, cosine * momenta - sine * noise
                excess, _, _, force = trial = self._at(noise)
                momenta += kick * force
            change = power * excess + log_standard_normal(noise) + log_standard_normal(momenta) - before
        accepted = change > -self.rng.standard_exponential(len(noise))
        for part, new in zip(self.state, trial, strict=True):
            part[accepted] = new[accepted]
        return float(accepted.mean())

    def move_adaptively(self, power: float, hamiltonian: bool) -> None:
        """Move the chains and tune `step`. If the acceptance rate is far from its target, move up to twice more."""
        for _ in range(3):
            accepted = self.move(power, self.step, int(leaps_for(np.array(self.step), hamiltonian)))
            surplus = accepted - _ACCEPTANCE[hamiltonian]
            self.step = min(_QUARTER_TURN, self.step * np.exp(1.5 * surplus))
            if abs(surplus) < 0.25 or self.step == _QUARTER_TURN:
                return

    def _points(self, noise: np.ndarray) -> np.ndarray:
        return self.gaussians.means[self.components] + self._times(noise, self.gaussians.factors.mT)

    def _times(self, rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Return each chain's row times the matrix of that chain's Gaussian."""
        if len(matrices) == 1:
            return rows @ matrices[0]
        products = np.empty_like(rows)
        for component in np.unique(self.components):
            own = self.components == component
            products[own] = rows[own] @ matrices[component]
        return products

    def _at(self, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the `state` of chains at `noise`."""
        gaussians, points = self.gaussians, self._points(noise)
        # A divergent trajectory will be rejected, so the model is evaluated at zero and not at its huge values.
        lost = ~(np.abs(points).max(axis=1) < 1e6)
        points[lost] = 0.0
        ratios, slopes = self.log_ratio(points)
        log_posterior = np.where(
            lost, -np.inf, np.where(ratios == np.inf, np.nan, ratios) + log_standard_normal(points)
        )
        with np.errstate(all="ignore"):
            log_base, base_force = self._base(noise, points)
            force = np.zeros_like(noise)
            if slopes is not None:
                force = self._times(slopes - points, gaussians.factors) - base_force
                force[~np.isfinite(force.sum(axis=1) + log_posterior)] = 0.0
            return np.where(lost, -np.inf, log_posterior - log_base), log_posterior, noise, force

    def _base(self, noise: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mixture's log-density, and its gradient in the noise."""
        gaussians = self.gaussians
        if len(gaussians.shares) == 1:
            return log_standard_normal(noise) - np.log(np.diag(gaussians.factors[0])).sum(), -noise
        parts, log_density = responsibilities(gaussians.log_joint(points, widened=False))
        white = (points - gaussians.means[:, None]) @ gaussians.inverses.mT
        slopes = -np.einsum("kn,knd->nd", parts, white @ gaussians.inverses)
        return log_density, self._times(slopes, gaussians.factors)


def leaps_for(steps: np.ndarray, hamiltonian: bool) -> np.ndarray:
    """Return the leapfrog steps that make up about a quarter turn at each step size, or 1 without gradients."""
    return np.clip(np.round(_QUARTER_TURN / steps), 1, _MOST_LEAPS if hamiltonian else 1).astype(int)


def log_ratio_of(problem: Problem) -> LogRatio:
    return problem.gradient if problem.density.differentiable else lambda points: (problem.log_ratio(points), None)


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
        """The evaluations that one chain takes."""
        return 1 + int(self.leaps.sum())

    def stretched(self, factor: float) -> Schedule:
        """Return a schedule that interpolates this one with `factor` times as many powers."""
        known = np.linspace(0, 1, len(self.powers) + 1)
        wanted = np.linspace(0, 1, max(1, int(factor * len(self.powers))) + 1)[1:]
        powers, steps = np.interp(wanted, known, np.r_[0, self.powers]), np.interp(wanted, known[1:], self.steps)
        return Schedule(powers, steps, self.hamiltonian)


def temper(
    problem: Problem, gaussians: Mixture, count: int, rng: np.random.Generator
) -> tuple[Schedule, Walkers] | None:
    """Return an annealing schedule and the chains at its end, by sequential Monte Carlo from the Gaussians.

    Each rise of the power adds about the same variance to the log-weights of the `count` chains. The result is None if
    the likelihood is zero or undefined at every start.
    """
    walkers = Walkers.drawn(gaussians, log_ratio_of(problem), rng, count)
    if not (walkers.excess > -np.inf).any():
        return None
    powers, steps, hamiltonian = [], [], problem.density.differentiable
    for power, weights in rising_powers(lambda: walkers.excess, _KEPT, _LARGEST_RISE):
        walkers.keep(resampled(weights, count, rng))
        walkers.move_adaptively(power, hamiltonian)
        powers.append(power)
        steps.append(walkers.step)
    return Schedule(np.array(powers), np.array(steps), hamiltonian), walkers
