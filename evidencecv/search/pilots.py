"""Judge a transport on trial draws, and against every draw of the posterior seen so far."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from evidencecv.cubature.tails import pareto_shape, tail_length
from evidencecv.density.target import Target
from evidencecv.transport.flow import Flow, Transport
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import effective_size, normalised

_SCOUTS = 0.125  # the share of a flow's pilot that is drawn far wider than the flow


@dataclass(frozen=True, eq=False)
class Witness:
    """Points that testify to posterior mass. Without `log_weights`, they are draws of the posterior itself."""

    points: np.ndarray
    log_posterior: np.ndarray  # unnormalised
    log_weights: np.ndarray | None = None

    def heaviest(self, count: int) -> Witness:
        """The `count` points of most mass, each with the mass that it had."""
        if self.log_weights is None:
            chosen = slice(None, None, -(-len(self.points) // count))
            return Witness(self.points[chosen], self.log_posterior[chosen])
        best = np.argsort(-self.log_weights)[:count]
        return Witness(
            self.points[best], self.log_posterior[best], self.log_weights[best] + np.log(len(best) / len(self.points))
        )

    def masses(self, log_evidence: float) -> np.ndarray:
        if self.log_weights is None:
            return np.full(len(self.points), 1 / len(self.points))
        return np.exp(np.minimum(self.log_weights - log_evidence - np.log(len(self.points)), 0.0))


@dataclass(frozen=True, eq=False)
class Coverage:
    """How a transport weighs the points of several witnesses."""

    witnesses: list[Witness]
    log_weights: list[np.ndarray]

    @classmethod
    def of(cls, transport: Transport, witnesses: list[Witness], log_evidence: float) -> Coverage:
        log_weights = []
        for witness in witnesses:
            counts = witness.masses(log_evidence) > 1e-12
            log_weights.append(np.full(len(counts), -np.inf))
            if counts.any():
                log_weights[-1][counts] = witness.log_posterior[counts] - transport.log_density(witness.points[counts])
        return cls(list(witnesses), log_weights)

    def _each(self, log_evidence: float) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = zip(self.witnesses, self.log_weights, strict=True)
        return [(w.masses(log_evidence), np.exp(np.clip(own - log_evidence, -300, 300))) for w, own in pairs]

    def missed(self, log_evidence: float, draws: float) -> float:
        """The share of the posterior that so many draws are expected not to reach."""
        return max((float(mass @ np.exp(-draws / weight)) for mass, weight in self._each(log_evidence)), default=0.0)

    def spread(self, log_evidence: float, draws: float, cap: float) -> float:
        """The variance hidden in weights that `draws` are too few to meet, counting none for more than `cap`."""
        hidden = (mass @ (np.minimum(w, cap) * np.exp(-draws / w)) for mass, w in self._each(log_evidence))
        return float(max(hidden, default=0.0))

    def worst(self, log_evidence: float, count: int) -> np.ndarray:
        """The points that add most to the spread."""
        harm = np.concatenate([mass * np.minimum(w, 1e6) * (w > 30) for mass, w in self._each(log_evidence)])
        chosen = np.argsort(-harm)[: min(count, np.count_nonzero(harm > 0.01))]
        return np.concatenate([witness.points for witness in self.witnesses])[chosen]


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

    @property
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

    @property
    def typical(self) -> float:
        """A high quantile of the log-weights, which still ranks transports when one weight swamps the rest."""
        return float(np.sort(self.log_weights)[len(self.points) * 3 // 4])

    @property
    def heavy_tailed(self) -> bool:
        """Whether the weights' variance is probably far larger than it looks."""
        return pareto_shape(np.sort(self.weights)[: -tail_length(len(self.points)) - 2 : -1]) > 0.7

    def witness(self) -> Witness:
        return Witness(self.points, self.log_posterior, self.log_weights)


def run_pilot(target: Target, transport: Transport, count: int, rng: np.random.Generator) -> Pilot:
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
