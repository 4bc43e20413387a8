"""Estimates with an honest error: every draw is also corrected by controls selected and fitted without it.

In-sample residuals cannot give the error, since the selection has chosen the controls that make them small.
"""

from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.controls import Controls
from evidencecv.cubature.edges import unvisited_variance
from evidencecv.cubature.estimators import ControlFit, Fitter, magnitude
from evidencecv.cubature.selection import Selection

_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class WeightedMean:
    """One entry per output. `weights` is (outputs, n)."""

    value: np.ndarray
    std_error: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class FoldedSample:
    """(n, dim) points, (outputs, n) values, and folds that are independent of one another."""

    points: np.ndarray
    values: np.ndarray
    folds: list[np.ndarray]
    independent: bool  # whether the draws within a fold are independent too


def estimate_both(
    controls: Controls, sample: FoldedSample, method: str, selection: Selection
) -> tuple[WeightedMean, WeightedMean, list[ControlFit]]:
    """The paper's in-sample estimate, the cross-fitted one, and the fit on all draws for each output."""
    draws = len(sample.points)
    fits, corrected, weights = _in_sample(Fitter(controls, sample.points, method, selection), sample.values)
    held_out, cross_weights, fold_inflation = _out_of_fold(controls, sample, method, selection)

    units = np.array([magnitude(values) for values in sample.values])
    corrected, held_out = corrected / units[:, None], held_out / units[:, None]
    value, cross_value = corrected.mean(axis=1), held_out.mean(axis=1)
    spread = held_out if sample.independent else np.column_stack([held_out[:, f].mean(axis=1) for f in sample.folds])
    cross_variance = spread.var(axis=1, ddof=1) / spread.shape[1] + (_ROUNDING * np.abs(corrected).mean(axis=1)) ** 2
    if method != "mc":
        cross_variance += unvisited_variance(sample.points, held_out)
    # With about as many controls as draws, the full fit can be far less stable than the fits on fewer draws.
    instability = np.maximum(1.0, draws * (weights**2).sum(axis=1) / fold_inflation)
    # The in-sample form has a bias, of which its distance from the unbiased form is a measure.
    variance = cross_variance * instability + (value - cross_value) ** 2
    return (
        WeightedMean(value * units, np.sqrt(variance) * units, weights),
        WeightedMean(cross_value * units, np.sqrt(cross_variance) * units, cross_weights),
        fits,
    )


def _in_sample(fitter: Fitter, outputs: np.ndarray) -> tuple[list[ControlFit], np.ndarray, np.ndarray]:
    fits, corrected, weights = [], np.empty_like(outputs), np.empty_like(outputs)
    for output, values in enumerate(outputs):
        fits.append(fitter.fit(values))
        corrected[output] = values - fits[-1].correction(fitter.points)
        weights[output] = 1 / len(values) - fitter.sensitivity(fits[-1])
    return fits, corrected, weights


def _out_of_fold(
    controls: Controls, sample: FoldedSample, method: str, selection: Selection
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corrected values, their weights, and the mean of n |weights|^2 over the folds' own in-sample rules."""
    draws = len(sample.points)
    corrected, weights = np.empty_like(sample.values), np.full_like(sample.values, 1 / draws)
    inflation = np.ones(len(sample.values))
    for fold in sample.folds:
        training = np.delete(np.arange(draws), fold)
        fitter = Fitter(controls, sample.points[training], method, selection)
        for output, values in enumerate(sample.values):
            fit = fitter.fit(values[training])
            corrected[output, fold] = values[fold] - fit.correction(sample.points[fold])
            weights[output, training] -= len(fold) / draws * fitter.sensitivity(fit, sample.points[fold])
            inflation[output] += len(training) * np.sum(fitter.sensitivity(fit) ** 2) / len(sample.folds)
    return corrected, weights, inflation
