"""Fit an `InTurn` proposal to weighted draws, by one sparse, weighted regression for each coordinate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from evidencecv.transport.in_turn import Binned, Gate, InTurn, Regressed

FEW_STATES = 8  # up to so many states get a bin and slopes each; more are treated as ordered, with one feature
_QUANTILES = 24  # evenly spaced quantiles of the draws whose states get a bin each, when the states are many
# The sum of the discrete coordinates' floors, and of the continuous ones': about the share of draws in which some
# coordinate of that kind ignores its regression.
_FLOORS = 0.12
_SIGNIFICANT = 2.8  # standard errors at which an earlier feature enters a regression
_MOST_ADDED = 12  # features that may enter a regression in one round
_ROUNDS = 3  # of looking for more features in the residuals
# The first few continuous coordinates are *hubs*, such as the share of included columns. Each other coordinate depends
# on a hub too weakly to pass the test, but together those slopes matter, so they skip the test.
_MOST_HUBS = 6
_DRAWS_A_SLOPE = 2  # effective draws per earlier feature that a hub needs, to be regressed on all of them
_NEWTON_STEPS = 4  # at most, in each round of a logistic regression
_RIDGE = 0.15  # the precision of a slope's normal prior, which keeps a logistic fit from ruling out rare states
_PRIOR_DRAWS = 0.5  # the pseudo-count of each bin, so that an empty bin keeps some probability
_GATE_EVIDENCE = 8.0  # nats of log-likelihood, over all the draws, that a gate must gain
_GATE_RATIO = 1.5  # the least ratio of the variance while a gate is shut to that while it is open


@dataclass(frozen=True, eq=False)
class _Sample:
    """The (n, dim) draws, and their weights `counts`, scaled to sum to the effective sample size."""

    points: np.ndarray
    counts: np.ndarray


def fit_in_turn(points: np.ndarray, counts: np.ndarray, states: np.ndarray, order: np.ndarray) -> InTurn:
    """Return the proposal that is fitted to the weighted draws.

    Args:
        points: The (n, dim) draws, as base normals.
        counts: Their (n,) weights, scaled to sum to the effective sample size.
        states: The (dim,) number of states of each coordinate, or 0 for a continuous one.
        order: The coordinates, in the order in which they are to be drawn.
    """
    kept = counts > 0
    sample, parts = _Sample(np.asfortranarray(points[kept]), counts[kept]), []
    features = np.empty((np.clip(states - 1, 1, FEW_STATES).sum(), kept.sum()))
    known, num_alike = 0, np.bincount(states > 0)
    hubs, hub_features = order[states[order] == 0][:_MOST_HUBS], np.zeros(0, int)
    for place, coordinate in enumerate(order):
        values = sample.points[:, coordinate]
        part: Binned | Regressed
        if states[coordinate]:
            part = _binned(values, sample.counts, states[coordinate], features[:known], hub_features)
        else:
            gate = _gate(values, sample, order[:place][states[order[:place]] == 2])
            is_hub = coordinate in hubs and not gate
            given = np.arange(known) if is_hub and counts.sum() > _DRAWS_A_SLOPE * known else hub_features
            part = _regressed(values, sample, features[:known], gate, given[: 0 if gate else None])
            hub_features = np.r_[hub_features, known] if is_hub else hub_features
        own = part.features(values, sample.points)
        features[known : known + len(own)] = own
        known += len(own)
        parts.append(replace(part, floor=_FLOORS / num_alike[int(states[coordinate] > 0)]))
    return InTurn(order, tuple(parts))


def _with_more_inputs(
    inputs: np.ndarray, features: np.ndarray, residuals: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return `inputs` with the features that the (outputs, draws) residuals clearly depend on."""
    shares = counts / counts.sum()
    means, residuals = features @ shares, residuals - (residuals @ shares)[:, None]
    squares = (features - means[:, None]) ** 2
    # Each covariance is tested by the larger of its variance under independence and its empirical variance. By the
    # first alone, one coincidence of two rare states would be significant.
    independent = np.outer(squares @ shares, residuals**2 @ counts)
    variances = np.maximum(independent, squares @ (residuals**2 * counts * np.maximum(counts, 1)).T)
    squared = ((features @ (residuals * counts).T) ** 2 / (variances + 1e-12)).max(axis=1)
    squared[inputs] = 0.0
    best = np.argsort(-squared)[:_MOST_ADDED]
    return np.r_[inputs, best[squared[best] > _SIGNIFICANT**2]]


def _edges(values: np.ndarray, counts: np.ndarray, states: int) -> np.ndarray:
    """Return the edges of the bins, as probabilities. Bins are narrow among the draws, and double in width beyond."""
    if states <= FEW_STATES:
        return np.linspace(0, 1, states + 1)
    levels = ndtr(np.linspace(-3, 3, _QUANTILES // 2)), (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    cells = np.quantile(np.floor(states * ndtr(values)), np.r_[levels], weights=counts, method="inverted_cdf")
    beyond = 2.0 ** np.arange(np.log2(states) + 1)
    edges = np.r_[cells, cells + 1, cells.min() - beyond, cells.max() + 1 + beyond]
    return np.unique(np.clip(edges, 0, states)) / states


def _binned(values: np.ndarray, counts: np.ndarray, states: int, features: np.ndarray, given: np.ndarray) -> Binned:
    """Return the logistic regression of the bin on the `given` features, and on any others that matter."""
    edges, none = _edges(values, counts, states), np.zeros(0, int)
    bins = np.searchsorted(edges[1:-1], ndtr(values), side="right")
    totals = np.bincount(bins, counts, len(edges) - 1) + _PRIOR_DRAWS
    shares = totals / totals.sum()
    if states <= FEW_STATES:
        basis = np.eye(states)[:, min(states - 1, 1) :]
        basis -= shares @ basis
    else:
        basis = (edges[1:] + edges[:-1])[:, None] / 2
        basis -= shares @ basis
        basis = np.clip(
            basis / np.sqrt(np.bincount(bins, counts, len(shares)) @ basis**2 / counts.sum() + states**-2.0), -5, 5
        )
    part = Binned(edges, basis, np.log(totals), none, np.zeros((0, basis.shape[1])), 0.0)
    for _ in range(_ROUNDS):
        residuals = basis[bins].T - basis.T @ part.chances(features)
        inputs = _with_more_inputs(part.inputs if len(part.inputs) else given, features, residuals, counts)
        if len(inputs) == len(part.inputs):
            break
        slopes = np.vstack([part.slopes, np.zeros((len(inputs) - len(part.inputs), basis.shape[1]))])
        part = _most_likely(replace(part, inputs=inputs, slopes=slopes), bins, counts, totals, features)
    return part


def _most_likely(
    part: Binned, bins: np.ndarray, counts: np.ndarray, totals: np.ndarray, features: np.ndarray
) -> Binned:
    """Return `part` with its penalised likelihood raised by Newton steps.

    Each is followed by a step of iterative scaling, which moves the intercepts to match the bins' `totals`.
    """
    basis, design = part.basis, np.vstack([features[part.inputs], np.ones(len(bins))])
    width, ridge = basis.shape[1], _RIDGE * np.eye(len(design) * basis.shape[1])

    def penalised(trial: Binned) -> tuple[float, np.ndarray]:
        chances = trial.chances(features)
        value = counts @ np.log(chances[bins, np.arange(len(bins))] + 1e-300)
        return value - _RIDGE * (trial.slopes**2).sum() / 2, chances

    value, chances = penalised(part)
    for _ in range(_NEWTON_STEPS):
        means = basis.T @ chances
        slope = design @ ((basis[bins].T - means) * counts).T - _RIDGE * np.vstack([part.slopes, np.zeros(width)])
        curvature = np.empty((len(design), width, len(design), width))
        for one, other in np.ndindex(width, width):
            covariance = (basis[:, one] * basis[:, other]) @ chances - means[one] * means[other]
            curvature[:, one, :, other] = (design * (counts * covariance)) @ design.T
        step = np.linalg.solve(curvature.reshape(ridge.shape) + ridge, slope.ravel()).reshape(slope.shape)
        for length in (1.0, 0.3, 0.1):
            moved = {
                "slopes": part.slopes + length * step[:-1],
                "intercepts": part.intercepts + length * basis @ step[-1],
            }
            if (outcome := penalised(trial := replace(part, **moved)))[0] > value:
                part, chances = trial, outcome[1]
                break
        part = replace(part, intercepts=part.intercepts + np.log(totals / (chances @ counts + _PRIOR_DRAWS)))
        before, (value, chances) = value, penalised(part)
        if value < before + 1:
            break
    return part


def _gate(values: np.ndarray, sample: _Sample, indicators: np.ndarray) -> Gate | None:
    """Return a gate on the indicator whose two states best separate the variance of `values`, or None if none does.

    `indicators` are the earlier binary coordinates. The state with the larger variance is the shut one.
    """
    if not len(indicators):
        return None
    mean = np.average(values, weights=sample.counts)
    powers = sample.counts * (values - mean) ** np.arange(3)[:, None]
    whole, above = powers.sum(axis=1)[:, None], powers @ (sample.points[:, indicators] > 0)
    sides = np.stack([whole - above, above])
    sizes, variance = sides[:, 0], whole[2, 0] / whole[0, 0] + 1e-24
    means = sides[:, 1] / (sizes + 1e-9)
    variances = (np.maximum(sides[:, 2] - sizes * means**2, 0) + variance) / (sizes + 1)
    gains = -0.5 * (sizes * np.log(variances / variance)).sum(axis=0)
    gains *= variances.max(axis=0) > _GATE_RATIO * variances.min(axis=0)
    if gains[best := int(gains.argmax())] < _GATE_EVIDENCE:
        return None
    shut = int(variances[:, best].argmax())
    return Gate(int(indicators[best]), 1.0 - 2 * shut, mean + means[shut, best], float(np.sqrt(variances[shut, best])))


def _regressed(
    values: np.ndarray, sample: _Sample, features: np.ndarray, gate: Gate | None, given: np.ndarray
) -> Regressed:
    """Return the ridge regression on the `given` features and on any others that matter, while the gate is open."""
    counts = sample.counts * gate.is_open(sample.points) if gate else sample.counts
    centre = float(np.average(values, weights=counts))
    residuals, inputs, solution = values - centre, np.zeros(0, int), np.zeros(1)
    spread = float(np.sqrt(np.average(residuals**2, weights=counts))) + 1e-12
    for _ in range(_ROUNDS):
        if len(more := _with_more_inputs(inputs if len(inputs) else given, features, residuals[None], counts)) == len(
            inputs
        ):
            break
        inputs, design = more, np.vstack([features[more], np.ones(len(values))])
        weighted = design * counts
        solution = np.linalg.solve(weighted @ design.T + _RIDGE * np.eye(len(design)), weighted @ (values - centre))
        residuals = values - centre - solution @ design
    # Few draws understate the variance, and a proposal that is too narrow is worse than one that is too wide.
    variance = (counts @ residuals**2 + spread**2) / max(counts.sum() - 2 * len(solution) - 2, 1)
    return Regressed(centre, spread, centre + solution[-1], inputs, solution[:-1], float(np.sqrt(variance)), gate)
