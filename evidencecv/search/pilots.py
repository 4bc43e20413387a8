"""Trial draws, on which a proposal is judged and the next one is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from evidencecv.cubature.tails import pareto_shape, tail_length
from evidencecv.density.effort import Effort
from evidencecv.search.problem import Problem
from evidencecv.search.references import Reference
from evidencecv.transport.flow import Flow, Transport
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import effective_size, normalised

PILOT = Effort(least=256, most=2048, work=2**28)
_REFERENCE_SIZE = 512  # of the heaviest draws, and of the others
FEW = 12  # effective draws: with fewer, a pilot has collapsed, and its cv2 says little
_SURE = 50  # effective draws, from which a pilot's ln Z has a standard error
_LUCKIEST = 10.0  # nats: by Markov's inequality, an unbiased estimate is that much too high once in 22,000 times
_WIDE_EVERY = 8  # one in so many draws of a flow's pilot is far wider than the flow


@dataclass(frozen=True, eq=False)
class Pilot:
    """A trial of a transport. The sampler may be wider than the transport, or be the posterior itself."""

    points: np.ndarray
    log_posterior: np.ndarray
    log_sampler: np.ndarray
    log_transport: np.ndarray
    inputs: np.ndarray | None = None  # of a flow's last stage, with the sampler's density for them
    log_input_sampler: np.ndarray | None = None
    from_posterior: bool = False

    @classmethod
    def of_weights(cls, log_weights: np.ndarray, log_posterior: np.ndarray, points: np.ndarray) -> Pilot:
        """Return the pilot of a sampler that has unbiased weights, but no density."""
        alive = log_weights > -np.inf
        log_sampler = np.subtract(log_posterior, log_weights, out=np.zeros(len(points)), where=alive)
        return cls(points, np.where(alive, log_posterior, -np.inf), log_sampler, log_sampler)

    @cached_property
    def log_weights(self) -> np.ndarray:
        return self.log_posterior - self.log_sampler

    @cached_property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_weights) - np.log(len(self.points)))

    @cached_property
    def weights(self) -> np.ndarray:
        """They sum to one, or to zero."""
        return normalised(self.log_weights)

    @cached_property
    def ess(self) -> float:
        """The effective sample size."""
        return effective_size(self.weights)

    @property
    def collapsed(self) -> bool:
        return self.ess < FEW

    @property
    def least_log_evidence(self) -> float:
        """A value that ln Z exceeds."""
        return self.log_evidence - (6 / self.ess**0.5 if self.ess > _SURE else _LUCKIEST)

    @cached_property
    def cv2(self) -> float:
        """The squared coefficient of variation of the transport's weights. N draws give ln Z a variance of cv2 / N."""
        if self.log_evidence == -np.inf:
            return np.inf
        with np.errstate(invalid="ignore"):
            own = np.nan_to_num(self.log_posterior - self.log_transport - self.log_evidence, nan=-np.inf)
        # Dividing by the transport's own sampled mass removes the noise of the share of wide draws.
        mass = np.exp(self.log_transport - self.log_sampler).mean()
        return max(float(self.weights @ np.exp(np.minimum(own, np.log(len(own)))) * mass) - 1, 0.0)

    @cached_property
    def typical(self) -> float:
        """A high quantile of the log-weights, which still tells proposals apart when one weight swamps the rest."""
        alive = self.log_weights[self.log_weights > -np.inf]
        return float(np.quantile(alive, 0.75) + np.log(len(alive) / len(self.points))) if len(alive) else -np.inf

    @cached_property
    def pareto_k(self) -> float:
        return pareto_shape(np.sort(self.weights)[: -tail_length(len(self.points)) - 2 : -1])

    @cached_property
    def reference(self) -> Reference:
        """The draws as a reference sample. Every candidate weighs it, so all but the heaviest may be thinned."""
        count = len(self.points)
        if count <= 2 * _REFERENCE_SIZE:
            return Reference(self.points, self.log_posterior, self.log_weights)
        heaviest = np.argsort(-np.fmax(self.log_posterior - self.log_transport, -np.inf))[:_REFERENCE_SIZE]
        others = np.delete(np.arange(count), heaviest)
        rows = np.r_[heaviest, others[np.linspace(0, len(others) - 1, _REFERENCE_SIZE).astype(int)]]
        stands_for = np.repeat([1, len(others) / _REFERENCE_SIZE], _REFERENCE_SIZE) * len(rows) / count
        return Reference(self.points[rows], self.log_posterior[rows], self.log_weights[rows] + np.log(stands_for))


def run_pilot(problem: Problem, transport: Transport, count: int, rng: np.random.Generator) -> Pilot:
    """Return `count` draws of a transport, or the first of them if a limit cuts the pilot short."""
    rows = slice(problem.evaluator.allowed(count, least=PILOT.least // 2))
    if not isinstance(transport, Flow) or not transport.stages:
        points, log_transport = transport.draw(rng.uniform(1e-16, 1.0, (count, transport.cube_dim)))
        return Pilot(points[rows], problem.log_density(points[rows]), log_transport[rows], log_transport[rows])
    dim, noise = problem.dim, rng.standard_normal((count, problem.dim))
    widths, wide = 1 + np.array([1.2, 4.0]) / np.sqrt(dim), noise[::_WIDE_EVERY]
    inputs = transport.inflate(noise)
    inputs[::_WIDE_EVERY] = wide * np.resize(widths, len(wide))[:, None]
    log_base, share = transport.log_base(inputs), 1 / _WIDE_EVERY
    parts = [np.log(share / 2) + log_standard_normal(inputs / width) - dim * np.log(width) for width in widths]
    log_sampler = np.logaddexp.reduce([np.log(1 - share) + log_base, *parts])
    points, log_volume = transport.push(inputs)
    densities = (log_sampler - log_volume)[rows], (log_base - log_volume)[rows]
    return Pilot(points[rows], problem.log_density(points[rows]), *densities, inputs[rows], log_sampler[rows])
