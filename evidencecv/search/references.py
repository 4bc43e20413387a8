"""Reference samples: points at which the search has met posterior mass, and how a proposal would weigh them.

A proposal's own draws cannot show what it misses. Points from another source can: they get huge weights under it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from evidencecv.transport.flow import Transport
from evidencecv.transport.weights import effective_size, normalised

FOR_MISSED = 2.0  # the error bar allows for this many times the mass that is known to be missed
_WEIGHTLESS = 1e-12  # a point that stands for a smaller share of the posterior is not weighed
_SELDOM = 0.02  # a region in which a run expects fewer draws than this counts as never met
_BEYOND = 2.0  # a weight this many times the largest one drawn is no longer in the tail that the draws show
_MOST_UNMET = 3.0  # the most draws that can be expected, with 95% confidence, in a region that got none
_MET_BY_PILOT = 4  # a pilot of n draws is taken to show the weights up to about n / this, in units of Z


@dataclass(frozen=True, eq=False)
class Reference:
    """An importance sample of the posterior. Without `log_weights`, the points are draws of the posterior itself."""

    points: np.ndarray
    log_posterior: np.ndarray  # unnormalised
    log_weights: np.ndarray | None = None
    chains: int | None = None  # the number of Markov chains, if the points are their states, interleaved
    least_log_evidence: float = -np.inf  # a lower bound on ln Z that the sample gives by itself
    log_most_mass: float = np.inf  # ln of a bound on the part of Z that unweighted points stand for

    @property
    def ess(self) -> float:
        """The effective sample size. A Markov chain counts as one draw."""
        if self.log_weights is None:
            return self.chains or len(self.points)
        return effective_size(normalised(self.log_weights))

    def heaviest(self, count: int) -> Reference:
        """Return the `count` points of most mass, each with the mass that it had. Unweighted draws are thinned."""
        if self.log_weights is None:
            chosen = slice(None, None, -(-len(self.points) // count))
            return Reference(self.points[chosen], self.log_posterior[chosen])
        best = np.argsort(-self.log_weights)[:count]
        return Reference(
            self.points[best], self.log_posterior[best], self.log_weights[best] + np.log(len(best) / len(self.points))
        )

    def counted(self, log_weights: np.ndarray) -> np.ndarray:
        """Return a mask of the points that count, given the (n,) `log_weights` that a proposal gives them.

        All the points of an importance sample count. Of unweighted draws, the chain with the largest weight is left
        out: one chain in a far tail is luck, and would stand for much more mass than is there.
        """
        if self.log_weights is not None:
            return np.ones(len(self.points), bool)
        chain = np.arange(len(self.points)) % (self.chains or len(self.points))
        return chain != chain[log_weights.argmax()]

    def masses(self, log_evidence: float, log_most: float = 0.0) -> np.ndarray:
        """Return the share of the posterior that each point stands for. Weighted shares are capped at e^`log_most`."""
        if self.log_weights is None:
            return np.full(len(self.points), np.exp(np.fmin(self.log_most_mass - log_evidence, 0)) / len(self.points))
        return np.exp(np.minimum(self.log_weights - log_evidence - np.log(len(self.points)), log_most))


@dataclass(frozen=True, eq=False)
class Coverage:
    """The log-weights that a proposal gives to the points of a reference sample."""

    reference: Reference
    log_weights: np.ndarray

    @classmethod
    def of(cls, transport: Transport, reference: Reference, log_evidence: float) -> Coverage:
        counts = reference.masses(log_evidence) > _WEIGHTLESS
        log_weights = np.full(len(counts), -np.inf)
        if counts.any():
            log_weights[counts] = reference.log_posterior[counts] - transport.log_density(reference.points[counts])
        return cls(reference, np.where(reference.counted(log_weights), log_weights, -np.inf))

    def weights(self, log_evidence: float) -> np.ndarray:
        """Return the weights divided by Z."""
        return np.exp(np.clip(self.log_weights - log_evidence, -300, 300))

    def missed(self, log_evidence: float, draws: float, largest: float) -> float:
        """Return the share of the posterior that a run of N `draws`, with `largest` weight over Z, has not reached.

        A reference point of mass m and weight w (over Z) marks a region that should get N m / w of the draws. A lucky
        point overstates its mass, so the two samples are pooled by the balance heuristic (Veach and Guibas 1995), which
        leaves the point m / (1 + N m / w).

        The part of that which counts as missed is the larger of two shares. One is exp(-N / w), the chance of no draw
        of weight w even if the whole posterior had that weight. The other is the part of w beyond `_BEYOND` times
        `largest`.

        Last, a region that got no draw cannot have expected more than three, since exp(-3) is 5%. So the points are
        summed from the heaviest down, until their expected draws reach three.
        """
        order = np.argsort(-self.log_weights)
        weights, masses = self.weights(log_evidence)[order], self.reference.masses(log_evidence)[order]
        pooled = masses / (1 + draws * masses / weights)
        claimed = pooled * np.maximum(np.exp(-draws / weights), 1 - _BEYOND * largest / weights)
        expected = draws * claimed / weights
        credible = np.maximum(_MOST_UNMET - np.r_[0, np.cumsum(expected[:-1])], 0)
        return float(np.minimum(claimed, credible * weights / draws).sum())

    def floor(self, log_evidence: float, draws: float) -> float:
        """Return what is left of the sample's lower bound on ln Z, once it is pooled with a run's N `draws`.

        One lucky point can lift that bound above the truth. As in `missed`, a point of weight w then counts for at most
        w / N of Z. So more draws settle the doubt if they reach the point, and leave it whole if they do not.
        """
        masses = self.reference.masses(log_evidence, log_most=300.0)
        masses *= np.exp(min(self.reference.least_log_evidence - log_evidence, 300)) / masses.sum()
        pooled = masses / (1 + draws * (masses / self.weights(log_evidence)))
        return log_evidence + float(np.log(pooled.sum()))

    def hidden_error(self, log_evidence: float, piloted: int, draws: np.ndarray) -> np.ndarray:
        """Return, for each number N of `draws`, the squared error of ln Z from weights that a pilot would not meet.

        A point of mass m and weight w (over Z) is drawn with chance m / w. The heaviest points, which together expect
        under `_SELDOM` draws, are a bias: their mass, which is doubled as in the error bar. Each of the others adds m w
        / N to the variance, less the part that a pilot of `piloted` draws has already shown.
        """
        weights = self.weights(log_evidence)
        heavy = np.flatnonzero(weights > piloted / (10 * _MET_BY_PILOT))
        heavy = heavy[np.argsort(-weights[heavy])]
        masses, weights = self.reference.masses(log_evidence, log_most=300.0)[heavy], weights[heavy]
        unmet = np.searchsorted(np.cumsum(np.minimum(masses, 1) / weights), _SELDOM / draws)
        variances = np.minimum(masses, 1) * weights * np.exp(-piloted / (_MET_BY_PILOT * weights))
        bias, variance = np.r_[0, np.cumsum(masses)][unmet], np.r_[np.cumsum(variances[::-1])[::-1], 0][unmet]
        return (2 * bias) ** 2 + variance / draws
