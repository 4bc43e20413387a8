"""Trial draws, on which a proposal is judged and the next one is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from evidencecv.cubature.tails import pareto_shape, tail_length
from evidencecv.density.effort import Effort
from evidencecv.density.noise import check_noise
from evidencecv.density.target import Target
from evidencecv.search.witnesses import Witness
from evidencecv.transport.flow import Flow, Transport
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import effective_size, normalised

PILOT = Effort(least=256, most=2048, work=2**28)
_WITNESSES = 512
_DOMINANT = 0.1  # the share of a draw that may owe its weight to noise
_SCOUTS = 0.125  # the share of a flow's pilot that is drawn far wider than the flow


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
    def size(self) -> float:
        """The effective sample size."""
        return effective_size(self.weights)

    @cached_property
    def spread(self) -> float:
        """The variance of the transport's weights over their squared mean."""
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
    def witness(self) -> Witness:
        """Every candidate weighs every witness, so a large pilot sends its heaviest draws and a sample of the rest."""
        count = len(self.points)
        if count <= 2 * _WITNESSES:
            return Witness(self.points, self.log_posterior, self.log_weights)
        heaviest = np.argsort(-np.fmax(self.log_posterior - self.log_transport, -np.inf))[:_WITNESSES]
        others = np.delete(np.arange(count), heaviest)
        rows = np.r_[heaviest, others[np.linspace(0, len(others) - 1, _WITNESSES).astype(int)]]
        stands_for = np.repeat([1, len(others) / _WITNESSES], _WITNESSES) * len(rows) / count
        return Witness(self.points[rows], self.log_posterior[rows], self.log_weights[rows] + np.log(stands_for))


def run_pilot(target: Target, transport: Transport, count: int, rng: np.random.Generator) -> Pilot:
    pilot = _drawn(target, transport, count, rng)
    if count >= PILOT.least and pilot.weights.max() > _DOMINANT:
        check_noise(target, pilot.points[pilot.weights.argmax()])
    return pilot


def _drawn(target: Target, transport: Transport, count: int, rng: np.random.Generator) -> Pilot:
    if not isinstance(transport, Flow) or not transport.stages:
        points, log_transport = transport.draw(rng.uniform(1e-16, 1.0, (count, transport.cube_dim)))
        return Pilot(points, target.log_density(points), log_transport, log_transport)
    dim, scouts = target.dim, int(_SCOUTS * count)
    widths = 1 + np.array([1.2, 4.0]) / np.sqrt(dim)
    noise = rng.standard_normal((count, dim))
    inputs = np.vstack([noise[:scouts] * np.resize(widths, scouts)[:, None], transport.thicken(noise[scouts:])])
    log_base = transport.log_base(inputs)
    parts = [np.log(_SCOUTS / 2) + log_reference(inputs / width) - dim * np.log(width) for width in widths]
    log_sampler = np.logaddexp.reduce([np.log(1 - _SCOUTS) + log_base, *parts])
    points, log_volume = transport.push(inputs)
    return Pilot(
        points, target.log_density(points), log_sampler - log_volume, log_base - log_volume, inputs, log_sampler
    )
