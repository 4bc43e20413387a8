"""Fit a mixture of `InTurn` proposals, for posteriors with discrete latents that one set of regressions cannot follow.

Held-out draws choose the order of the coordinates and the number of components, which may be one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from evidencecv.transport.gaussians import clustered, responsibilities
from evidencecv.transport.in_turn import InTurn
from evidencecv.transport.in_turn_fit import FEW_STATES, fit_in_turn
from evidencecv.transport.weights import effective_size, resampled

_BLOCK = 32  # consecutive draws that are held out together, since neighbours may be copies of one particle
_HELD_EVERY = 6  # one block in so many is held out
_MOST_CLUSTERED = 24  # the most continuous or many-state coordinates in which clusters are sought
_CLUSTERED_DRAWS = 2048  # resampled for the clustering, which takes no weights
_DRAWS_EACH = 60  # effective draws per component, at least; a component with under a quarter of this is dropped
_WORTH_DOUBLING = 0.08  # nats per held-out draw, by which more components must fit better
_NEGLIGIBLE = 1e-3  # a draw is left out of a component's fit if the component's responsibility for it is no larger


@dataclass(frozen=True, eq=False)
class Blend:
    """A `Transport` that mixes `InTurn` proposals in the given `shares`. The cube's last coordinate picks one."""

    shares: np.ndarray
    components: tuple[InTurn, ...]

    @property
    def cube_dim(self) -> int:
        return self.components[0].cube_dim + 1

    def draw(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self.components) == 1:
            return self.components[0].draw(cube[:, :-1])
        chosen, points = np.searchsorted(np.cumsum(self.shares)[:-1], cube[:, -1]), np.empty_like(cube[:, :-1])
        for index in np.unique(chosen):
            points[chosen == index] = self.components[index].draw(cube[chosen == index, :-1])[0]
        return points, self.log_density(points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp([each.log_density(points) for each in self.components], 0, self.shares[:, None])


def fit_blend(
    points: np.ndarray, counts: np.ndarray, states: np.ndarray, order: np.ndarray, rng: np.random.Generator, mix: bool
) -> Blend:
    """Return the proposal that gives held-out draws the highest likelihood.

    The discrete coordinates are tried first and last: indicators explain their slopes, but the labels of a mixture are
    explained by its parameters. `points`, `counts`, `states` and `order` are as in `fit_in_turn`. With `mix`, clusters
    of the draws may get a component each.
    """
    held = np.arange(len(points)) // _BLOCK % _HELD_EVERY == 0
    if min(effective_size(counts[held]), effective_size(counts[~held])) < 2:  # there is nothing to choose by
        return Blend(np.ones(1), (fit_in_turn(points, counts, states, order),))
    training, weights = points[~held], counts[~held]
    is_discrete = states[order] > 0
    orders = [order[np.argsort(key, kind="stable")] for key in (~is_discrete, is_discrete)][: 2 - is_discrete.all()]

    def fitted(parts: np.ndarray, own_order: np.ndarray) -> tuple[float, np.ndarray, Blend]:
        """Return the held-out log-likelihood, the order and the blend, for (components, n) responsibilities `parts`."""
        parts = parts[(parts @ weights) >= min(_DRAWS_EACH / 4, (parts @ weights).max())]
        fits = (fit_in_turn(training, weights * own * (own > _NEGLIGIBLE), states, own_order) for own in parts)
        blend = Blend(parts @ weights / (parts @ weights).sum(), tuple(fits))
        return float(np.average(blend.log_density(points[held]), weights=counts[held])), own_order, blend

    best = max((fitted(np.ones((1, len(training))), own) for own in orders), key=lambda fit: fit[0])
    ordinal = training[:, (states == 0) | (states > FEW_STATES)]
    count, misses = 2, 0
    while mix and 0 < ordinal.shape[1] <= _MOST_CLUSTERED and misses < 2 and count * _DRAWS_EACH < weights.sum():
        gaussians = clustered(ordinal[resampled(weights / weights.sum(), _CLUSTERED_DRAWS, rng)], count, rng)
        parts = responsibilities(gaussians.log_joint(ordinal, widened=False))[0]
        fit = max((fitted(parts, own) for own in (orders if count == 2 else [best[1]])), key=lambda fit: fit[0])
        best, misses = (fit, 0) if fit[0] > best[0] + _WORTH_DOUBLING else (best, misses + 1)
        count *= 2
    return best[2]
