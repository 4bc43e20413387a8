"""Pilots: small trial samples of a proposal, on which it is judged and the next proposal is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from evidencecv.cubature.tails import pareto_shape, tail_length
from evidencecv.evaluation.effort import Effort
from evidencecv.evaluation.problem import Problem
from evidencecv.search.references import Reference
from evidencecv.transport.flow import Flow, Transport
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import effective_size, normalised

PILOT = Effort(least=256, most=2048, work=2**28)  # draws in a usual pilot
_REFERENCE_SIZE = 512  # a large pilot's reference sample keeps so many of its heaviest draws, and as many others
FEW = 12  # effective draws; with fewer, a pilot has *collapsed*, and its cv2 says little
_SURE = 50  # effective draws, above which the standard error of a pilot's ln Z is trusted
_LUCKIEST = 10.0  # nats: by Markov's inequality, an unbiased estimate is that much too high once in 22,000 times
_WIDE_EVERY = 8  # one in so many draws of a flow's pilot is far wider than the flow


@dataclass(frozen=True, eq=False)
class Pilot:
    """The draws of a trial of a transport, with their log-densities.

    The *sampler* is the distribution that the points really came from. It may be the transport, a wider one, or the
    posterior itself.
    """

    points: np.ndarray  # (n, dim) base normals
    log_posterior: np.ndarray  # unnormalised
    log_sampler: np.ndarray
    log_transport: np.ndarray
    inputs: np.ndarray | None = None  # for a flow: the (n, dim) draws before it mapped them, to which layers are fitted
    log_input_sampler: np.ndarray | None = None  # the sampler's log-density of `inputs`
    from_posterior: bool = False  # the points are the user's posterior draws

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
        """The normalised weights, which are all zero if no draw has a likelihood."""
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
        """A lower bound on ln Z: the estimate less six times 1 / sqrt(ess), or less `_LUCKIEST` if `ess` is small."""
        return self.log_evidence - (6 / self.ess**0.5 if self.ess > _SURE else _LUCKIEST)

    @cached_property
    def cv2(self) -> float:
        """The squared coefficient of variation of the transport's weights. N draws give ln Z a variance of cv2 / N.

        It is the posterior mean of weight / Z, less 1, so draws from any sampler can estimate it.
        """
        if self.log_evidence == -np.inf:
            return np.inf
        with np.errstate(invalid="ignore"):
            own = np.nan_to_num(self.log_posterior - self.log_transport - self.log_evidence, nan=-np.inf)
        # Normalising the transport by its sampled mass, whose mean is 1, removes the noise that the wide draws add.
        mass = np.exp(self.log_transport - self.log_sampler).mean()
        return max(float(self.weights @ np.exp(np.minimum(own, np.log(len(own)))) * mass) - 1, 0.0)

    @cached_property
    def typical(self) -> float:
        """The upper quartile of the log-weights, which still tells proposals apart when one weight swamps the rest.

        It is lowered by ln of the share of the draws that have a likelihood.
        """
        alive = self.log_weights[self.log_weights > -np.inf]
        return float(np.quantile(alive, 0.75) + np.log(len(alive) / len(self.points))) if len(alive) else -np.inf

    @cached_property
    def pareto_k(self) -> float:
        return pareto_shape(np.sort(self.weights)[: -tail_length(len(self.points)) - 2 : -1])

    @cached_property
    def reference(self) -> Reference:
        """The draws as a reference sample. A large pilot is thinned, but for its heaviest draws, to save weighing."""
        count, least = len(self.points), self.least_log_evidence
        if count <= 2 * _REFERENCE_SIZE:
            return Reference(self.points, self.log_posterior, self.log_weights, least_log_evidence=least)
        heaviest = np.argsort(-np.fmax(self.log_posterior - self.log_transport, -np.inf))[:_REFERENCE_SIZE]
        others = np.delete(np.arange(count), heaviest)
        rows = np.r_[heaviest, others[np.linspace(0, len(others) - 1, _REFERENCE_SIZE).astype(int)]]
        stands_for = np.repeat([1, len(others) / _REFERENCE_SIZE], _REFERENCE_SIZE) * len(rows) / count
        log_weights = self.log_weights[rows] + np.log(stands_for)
        return Reference(self.points[rows], self.log_posterior[rows], log_weights, least_log_evidence=least)


def run_pilot(problem: Problem, transport: Transport, count: int, rng: np.random.Generator) -> Pilot:
    """Return a pilot of `count` draws of a transport, or of the first few if a limit leaves no room for all.

    A fitted flow's pilot includes some draws that are wider than the flow, to show what lies in its tails.
    """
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
