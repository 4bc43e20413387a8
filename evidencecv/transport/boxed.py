"""A Gaussian on the prior's quantiles, truncated at their edges, for a posterior that piles up against a prior's bound.

The Gaussian lies in *positions*. A bounded coordinate's position is its prior quantile, centred and scaled to unit
variance, so that its prior is flat on the *box* (-sqrt(3), sqrt(3)). Any other coordinate's position is its base
normal. Each position is drawn from a normal given the earlier ones, truncated to the box if it is bounded.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

_EDGE = np.sqrt(3.0)  # the half-width of a uniform distribution with unit variance
_LEAST_PRECISION = 0.02  # of a conditional, which is then nearly flat across the box
_FURTHEST = 25.0  # standard deviations by which a conditional's mean may lie outside the box
_TINY = 1e-300  # the least probability given to `ndtri`, which keeps its result finite


@dataclass(frozen=True, eq=False)
class Boxed:
    """A `Stage` that draws the positions in turn. Position j belongs to coordinate `order[j]`.

    It is normal with mean `shift[j] + slopes[j] @ positions` and standard deviation `scales[j]`, and truncated to the
    box if `bounded[j]`. `slopes` is strictly lower triangular.
    """

    order: np.ndarray
    bounded: np.ndarray
    shift: np.ndarray
    slopes: np.ndarray
    scales: np.ndarray

    def push(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        noise = np.ascontiguousarray(inputs.T)
        positions, outputs, standard = np.empty((3, *noise.shape))
        log_volume = np.zeros(len(inputs))
        for j, scale in enumerate(self.scales):
            mean = self.shift[j] + self.slopes[j, :j] @ positions[:j]
            if not self.bounded[j]:
                standard[j] = noise[j]
                positions[j] = outputs[self.order[j]] = mean + scale * noise[j]
                continue
            side, mean, below, inside = _interval(mean, scale)
            standard[j] = ndtri(np.clip(below + inside * ndtr(side * noise[j]), _TINY, 1 - 1e-16))
            position = np.clip(mean + scale * standard[j], -_EDGE * (1 - 1e-15), _EDGE * (1 - 1e-15))
            positions[j] = side * position
            outputs[self.order[j]] = side * ndtri(0.5 + position * (0.5 / _EDGE))
            log_volume += np.log(inside)
        return outputs.T, log_volume + self._log_volume(noise, standard, outputs[self.order[self.bounded]])

    def pull(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        normals, box = outputs.T[self.order], self.bounded
        positions = np.where(box[:, None], _position(normals), normals)
        means, scales = self.shift[:, None] + self.slopes @ positions, self.scales[:, None]
        standard = (positions - means) / scales
        noise = standard.copy()
        side, means, below, inside = _interval(means[box], scales[box])
        standard[box] = (side * positions[box] - means) / scales[box]
        noise[box] = side * ndtri(np.clip((ndtr(standard[box]) - below) / inside, _TINY, 1 - 1e-16))
        return noise.T, np.log(inside).sum(axis=0) + self._log_volume(noise, standard, normals[box])

    def _log_volume(self, noise: np.ndarray, standard: np.ndarray, bounded_normals: np.ndarray) -> np.ndarray:
        squares = [np.einsum("ij,ij->j", rows, rows) for rows in (standard, noise, bounded_normals)]
        constant = np.log(self.scales).sum() + len(bounded_normals) * np.log(np.sqrt(2 * np.pi) / (2 * _EDGE))
        return 0.5 * (squares[0] - squares[1] + squares[2]) + constant


def _position(normals: np.ndarray) -> np.ndarray:
    return 2 * _EDGE * (ndtr(normals) - 0.5)


def _interval(mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the sign and size of a normal's mean, and its mass below and inside the box once that mean is positive.

    Mirroring the mean puts the box in the lower tail, where `ndtr` is precise.
    """
    size = np.minimum(np.abs(mean), _EDGE + _FURTHEST * scale)
    far_edge, near_edge = (-_EDGE - size) / scale, (_EDGE - size) / scale
    unseen = np.max(far_edge - np.minimum(near_edge, 0), initial=-np.inf) < -8.5  # below rounding: spare the work
    below = np.zeros_like(size) if unseen else ndtr(far_edge)
    return np.copysign(1.0, mean), size, below, ndtr(near_edge) - below


def fit_boxed(mode: np.ndarray, curvature: np.ndarray, bounded: np.ndarray, order: np.ndarray) -> Boxed:
    """Return the truncated Gaussian that matches the posterior at a mode.

    Args:
        mode: The (dim,) mode, in base normals.
        curvature: The (dim, dim) negative Hessian of the log posterior there.
        bounded: A (dim,) mask of the coordinates whose prior has an edge.
        order: The coordinates, in the order in which they are drawn.
    """
    mode, curvature, bounded = mode[order], curvature[np.ix_(order, order)], bounded[order]
    # At the mode, ln(posterior / standard normal) has gradient `mode`. The chain rule carries its second-order
    # expansion over to the positions.
    stretch = np.where(bounded, 2 * _EDGE * np.exp(-0.5 * mode**2) / np.sqrt(2 * np.pi), 1.0)
    precision = (curvature - np.diag(bounded * (1 + mode**2))) / np.outer(stretch, stretch)
    values, vectors = np.linalg.eigh(precision)
    precision = (vectors * np.maximum(values, 1e-3 if bounded.all() else 0.1)) @ vectors.T
    linear = bounded * mode / stretch + precision @ np.where(bounded, _position(mode), mode)

    # Each conditional allows for the later truncations by their normal stand-ins, and drops its own for the real one.
    own_precision, own_linear = _stand_ins(precision, linear, bounded)
    covariance = np.linalg.inv(precision + np.diag(own_precision))
    mean, lower = covariance @ (linear + own_linear), np.linalg.cholesky(covariance)
    with_stand_in = np.diag(lower) ** -2.0
    slopes = np.tril(-np.linalg.inv(lower) * np.diag(lower)[:, None], -1)
    without = np.maximum(with_stand_in - own_precision, _LEAST_PRECISION)
    shift = (with_stand_in * (mean - slopes @ mean) - own_linear) / without
    return Boxed(order, bounded, shift, slopes * (with_stand_in / without)[:, None], without**-0.5)


def _stand_ins(precision: np.ndarray, linear: np.ndarray, bounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision and linear term of a normal factor that stands in for each coordinate's truncation.

    They are found by damped expectation propagation, for the log-density `linear @ x - x @ precision @ x / 2`.
    """
    own_precision, own_linear = bounded * 1.0, np.zeros(len(linear))
    for _ in range(12):
        covariance = np.linalg.inv(precision + np.diag(own_precision))
        variance, mean = np.diag(covariance), covariance @ (linear + own_linear)
        rest = np.maximum(1 / variance - own_precision, _LEAST_PRECISION)
        rest_linear = mean / variance - own_linear
        new_mean, new_variance = _truncated_moments(rest_linear / rest, rest**-0.5)
        own_precision += 0.5 * bounded * (np.maximum(1 / new_variance - rest, 1e-6) - own_precision)
        own_linear += 0.5 * bounded * (new_mean / new_variance - rest_linear - own_linear)
    return own_precision, own_linear


def _truncated_moments(mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of normals that are truncated to the box."""
    side, size = _interval(mean, scale)[:2]
    low, high = (-_EDGE - size) / scale, (_EDGE - size) / scale
    log_inside = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high))) + 0.5 * np.log(2 * np.pi)
    at_low, at_high = np.exp(-0.5 * low**2 - log_inside), np.exp(-0.5 * high**2 - log_inside)
    variance = 1 + low * at_low - high * at_high - (at_low - at_high) ** 2
    return side * (size + scale * (at_low - at_high)), scale**2 * np.maximum(variance, 1e-6)
