"""Posterior means and their standard errors, from a run's weighted draws.

A posterior mean is a ratio of two integrals over the cube, which self-normalised importance sampling estimates.
Legendre control variates lower its variance. They are cross-fitted: each draw is corrected by a fit to other
replicates, so that overfitting cannot shrink the reported error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from evidencecv.cubature.bases import Legendre
from evidencecv.results.posterior import Posterior, Sites
from evidencecv.settings import jax_scope

_FEWEST_EFFECTIVE = 400  # the effective sample size below which a result that has its model draws more
_FOLDS = 4  # groups of replicates; each is corrected by controls that are fitted to the others
_MOST_CONTROLS = 300  # bounds the cost of the least-squares fit
_DRAWS_PER_CONTROL = 20  # the fewest draws for each control, since there is no selection to limit overfitting
# The factor by which the controls must divide the variance to be used. A smaller measured gain may be chance, and
# taking it would understate the error.
_LEAST_GAIN = 1.5
_ROUNDING = 16 * np.finfo(float).eps  # a floor on the relative error, for the rounding of the sums
# The first of these that is small enough is used. Higher degrees leave residuals only at the cube's edges, which few
# draws visit: 95% intervals then covered 86%.
_BASES = (Legendre(3, 2, 3), Legendre(2, 2, 2), Legendre(3, 1), Legendre(2, 1), Legendre(1, 1))

Function = Callable[[dict[str, Any]], Any]


@dataclass(frozen=True, eq=False)
class Expectation:
    """A posterior mean and its Monte Carlo standard error: floats, or arrays in the shape of the function's output."""

    value: Any
    std_error: Any


def expect(posterior: Posterior, fn: Function) -> Expectation:
    """Return the posterior mean of `fn`, which takes one draw's sites. Fresh draws are added if there are too few."""
    if not callable(fn):
        raise TypeError(f"`fn` is {fn!r}. Pass a function of one draw's sites, such as lambda sites: sites['mu'].")
    posterior = posterior.topped_up(_FEWEST_EFFECTIVE)
    rows = np.flatnonzero(posterior.weights)
    outputs = np.concatenate([_apply(fn, posterior.values(block), len(block)) for block in posterior.blocks(rows)])
    if not np.isfinite(outputs).all():
        raise ValueError("`fn` is NaN or infinite at some posterior draws, so it has no mean. Guard those cases.")
    return weighted_mean(posterior, outputs)


def weighted_mean(posterior: Posterior, outputs: np.ndarray) -> Expectation:
    """Return the posterior mean of `outputs`, of shape (draws of nonzero weight, ...), with its standard error.

    With weights w of mean one, the estimate of the mean m of f is sum(w f) / sum(w). By the delta method, its error is
    the mean of the residuals w (f - m). The controls are therefore fitted to those residuals.
    """
    weights, rows = posterior.weights, np.flatnonzero(posterior.weights)
    shape, outputs = outputs.shape[1:], outputs.reshape(len(rows), -1)
    plain = weights[rows] @ outputs / len(weights)
    residuals = np.zeros((len(weights), outputs.shape[1]))
    residuals[rows] = weights[rows, None] * (outputs - plain)
    replicates = np.unique(posterior.draws.replicates, return_inverse=True)[1]
    corrected = residuals - _corrections(posterior.draws.points, residuals, replicates)
    plain_variance, variance = _variance(residuals, replicates), _variance(corrected, replicates)
    helps = _LEAST_GAIN * variance < plain_variance
    value = plain + np.where(helps, corrected.mean(axis=0), 0.0)
    error = np.hypot(np.sqrt(np.where(helps, variance, plain_variance)), _ROUNDING * value)
    return Expectation(value.reshape(shape), error.reshape(shape)) if shape else Expectation(value.item(), error.item())


def _variance(residuals: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return the variance of the mean of each column of `residuals`, from the scatter between replicates.

    The mean of n draws is the total of R independent replicate sums S, divided by n. Its variance is R var(S) / n^2.
    """
    count = replicates.max() + 1
    if count < 2:
        return np.full(residuals.shape[1], np.inf)
    centred = residuals - residuals.mean(axis=0)
    sums = np.array([centred[replicates == replicate].sum(axis=0) for replicate in range(count)])
    return count * sums.var(axis=0, ddof=1) / len(residuals) ** 2


def _corrections(points: np.ndarray, residuals: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return the cross-fitted control variate for each entry of `residuals`, or zeros if there are too few draws.

    The basis is small enough to need no selection, so one least-squares solve for each fold serves every output.
    """
    corrections, dim = np.zeros_like(residuals), points.shape[1]
    room = min(_MOST_CONTROLS, len(points) // _DRAWS_PER_CONTROL)
    basis = next((basis for basis in _BASES if dim and basis.size(dim) <= room), None)
    if basis is None or replicates.max() + 1 < _FOLDS:
        return corrections
    columns = np.column_stack([np.ones(len(points)), basis.bind(dim).columns(points)])
    gram, moments = columns.T @ columns, columns.T @ residuals
    for fold in range(_FOLDS):
        held_out = replicates % _FOLDS == fold
        own = columns[held_out]
        coefficients = np.linalg.lstsq(gram - own.T @ own, moments - own.T @ residuals[held_out])[0]
        corrections[held_out] = own[:, 1:] @ coefficients[1:]
    return corrections


def _apply(fn: Function, sites: Sites, count: int) -> np.ndarray:
    """Return `fn` at each of `count` draws, stacked.

    It is vectorised by `jax.vmap` if that agrees with plain calls at the first and last draws, and otherwise looped
    over.
    """

    def at(row: int) -> np.ndarray:
        try:
            output = fn({name: values[row] for name, values in sites.items()})
        except KeyError as error:
            error.add_note(f"The sites that `fn` can use are {', '.join(map(repr, sites))}.")
            raise
        if np.asarray(output).dtype.kind not in "biuf":
            raise TypeError(f"`fn` returned a {type(output).__name__}. It must return a real number or array.")
        return np.asarray(output, dtype=float)

    # Without jit, JAX uses no earlier trace of a function that `fn` calls.
    with jax_scope(), jax.disable_jit():
        ends = np.array([at(0), at(count - 1)])
        try:
            outputs = np.asarray(jax.vmap(lambda draw: jax.numpy.asarray(fn(draw)))(sites), dtype=float)
            if np.allclose(outputs[[0, -1]], ends, rtol=1e-9, atol=0):
                return outputs
        except Exception:  # any error of the function's own comes again below
            pass
        return np.array([at(row) for row in range(count)])
