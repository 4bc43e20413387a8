"""Give `integrate` its standard error, by correcting each fold of the draws with controls fitted on the other folds.

In-sample residuals understate the error, since the selection has chosen the controls that make them small.
"""

from dataclasses import dataclass

import numpy as np

from evidencecv.cubature.controls import Controls
from evidencecv.cubature.edges import unvisited_variance
from evidencecv.cubature.estimators import ControlFit, Fitter, magnitude
from evidencecv.cubature.selection import Selection

_ROUNDING = 4 * np.finfo(float).eps  # the least error of a mean, relative to the mean absolute value


@dataclass(frozen=True, eq=False)
class WeightedMean:
    """An estimate for each output: (outputs,) values and standard errors, and (outputs, n) quadrature weights."""

    value: np.ndarray
    std_error: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class FoldedSample:
    """The (n, dim) points, their (outputs, n) values, and the indices of folds that are independent of one another."""

    points: np.ndarray
    values: np.ndarray
    folds: list[np.ndarray]
    independent: bool  # whether the draws within a fold are independent too


def estimate_both(
    controls: Controls, sample: FoldedSample, method: str, selection: Selection
) -> tuple[WeightedMean, WeightedMean, list[ControlFit]]:
    """Return the paper's in-sample estimate, the cross-fitted estimate, and each output's fit on all the draws.

    The cross-fitted variance is that of a mean of independent terms: the out-of-fold values, or with quasi-random
    points, the folds' means. The in-sample variance is scaled up from it, and gains an allowance for bias.
    """
    draws = len(sample.points)
    fits, corrected, weights = _in_sample(Fitter(controls, sample.points, method, selection), sample.values)
    held_out, cross_weights, fold_inflation = _out_of_fold(controls, sample, method, selection)

    units = np.array([magnitude(values) for values in sample.values])
    corrected, held_out = corrected / units[:, None], held_out / units[:, None]
    value, cross_value = corrected.mean(axis=1), held_out.mean(axis=1)
    terms = held_out if sample.independent else np.column_stack([held_out[:, f].mean(axis=1) for f in sample.folds])
    cross_variance = terms.var(axis=1, ddof=1) / terms.shape[1] + (_ROUNDING * np.abs(corrected).mean(axis=1)) ** 2
    if method != "mc":
        cross_variance += unvisited_variance(sample.points, held_out)
    # With about as many controls as draws, the full fit can be far less stable than the fits on fewer draws.
    # A rule's variance is proportional to |weights|^2, so n |weights|^2 compares the full fit with the folds' fits.
    instability = np.maximum(1.0, draws * (weights**2).sum(axis=1) / fold_inflation)
    # The in-sample estimate is biased. Its distance from the unbiased, cross-fitted one stands for that bias.
    variance = cross_variance * instability + (value - cross_value) ** 2
    return (
        WeightedMean(value * units, np.sqrt(variance) * units, weights),
        WeightedMean(cross_value * units, np.sqrt(cross_variance) * units, cross_weights),
        fits,
    )


def _in_sample(fitter: Fitter, outputs: np.ndarray) -> tuple[list[ControlFit], np.ndarray, np.ndarray]:
    """Return the fits on all the draws, and the corrected values and quadrature weights, both (outputs, n)."""
    fits, corrected, weights = [], np.empty_like(outputs), np.empty_like(outputs)
    for output, values in enumerate(outputs):
        fits.append(fitter.fit(values))
        corrected[output] = values - fits[-1].correction(fitter.points)
        weights[output] = 1 / len(values) - fitter.sensitivity(fits[-1])
    return fits, corrected, weights


def _out_of_fold(
    controls: Controls, sample: FoldedSample, method: str, selection: Selection
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the out-of-fold corrected values, their quadrature weights, and each output's variance inflation.

    The inflation is n |weights|^2 for the in-sample rule on a fold's training draws, averaged over the folds.
    """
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
