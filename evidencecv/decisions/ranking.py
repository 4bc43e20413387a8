"""From estimates of ln Z to posterior model probabilities, with the Monte Carlo error carried through."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

OPEN_WITHIN = 2.0  # standard errors. The order of two models is left open if their log odds are this close to zero
_NODES = 41  # nodes of the Gauss-Hermite rule
_VAST = 1e6  # nats; stands in for an infinite error


def rank(log_evidence: np.ndarray, std_error: np.ndarray, log_prior: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of the `compare` table that relate the models to each other, by column name.

    Each argument and each column is (models,), in the same order. `log_prior` need not be normalised. Bayes factors are
    against the most probable model, and the errors of the runs are taken to be independent.
    """
    log_joint = log_evidence + log_prior
    best = int(np.argmax(log_joint))
    if log_joint[best] == -np.inf:
        raise ValueError("Every model has zero evidence or zero prior probability, so none can be ranked.")
    pair_errors = np.hypot(std_error[:, None], std_error)
    np.fill_diagonal(pair_errors, 0.0)
    with np.errstate(invalid="ignore"):
        close = np.abs(log_joint[:, None] - log_joint) < OPEN_WITHIN * pair_errors
    return {
        "log_bayes_factor": log_evidence - log_evidence[best],
        "log_bayes_factor_error": pair_errors[best],
        "probability": softmax(log_joint),
        "probability_error": _probability_errors(log_joint - log_joint[best], std_error),
        "ranking_open": close.any(axis=1),
    }


def _probability_errors(log_joint: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the standard error of each posterior probability, given the `errors` of the models' ln Z.

    One model's ln Z at a time is perturbed by a Gaussian error, and the variances that these cause are added. Each
    variance is found by Gauss-Hermite quadrature, since the delta method fails for large errors.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights = weights / weights.sum()
    variance = np.zeros(len(log_joint))
    for model, error in enumerate(np.minimum(errors, _VAST)):
        shifted = np.tile(log_joint, (_NODES, 1))
        shifted[:, model] += error * nodes
        changes = softmax(shifted, axis=1) - softmax(log_joint)
        variance += weights @ (changes - weights @ changes) ** 2
    return np.sqrt(variance)
