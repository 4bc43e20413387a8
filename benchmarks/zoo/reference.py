"""Routes to a true ln Z that use only NumPy and SciPy."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special, stats

TOLERANCE = 1e-8


def log_integral(log_integrand: Callable[..., np.ndarray], *axes: Sequence[float] | np.ndarray) -> float:
    """Log of an integral over a box, by Gauss-Legendre grids refined until two agree to `TOLERANCE`.

    Each axis lists its ends and any kinks between them. The integrand takes one array an axis; they broadcast.
    """
    previous = np.inf
    for order in (16, 24, 36, 54, 80, 120, 180, 270):
        (first, first_weights), *rules = (_rule(np.asarray(edges, float), order) for edges in axes)
        pieces = []
        for rows in np.array_split(np.arange(first.size), first.size if len(axes) > 2 else 8):
            nodes = np.ix_(first[rows], *(rule[0] for rule in rules))
            log_weights = sum(np.ix_(first_weights[rows], *(rule[1] for rule in rules)))
            pieces.append(special.logsumexp(log_integrand(*nodes) + log_weights))
        value = float(special.logsumexp(pieces))
        if abs(value - previous) < TOLERANCE:
            return value
        previous = value
    raise ArithmeticError("The quadrature did not converge: narrow the axes, or list their kinks.")


def _rule(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), np.log(half * weights).ravel()


def log_average(log_integrand: Callable[[np.ndarray], np.ndarray], dim: int, log2_points: int) -> tuple[float, float]:
    """Log of an integral over the unit cube, and its standard error, from 64 scrambled Sobol sets."""
    cubes = (stats.qmc.Sobol(dim, bits=52, rng=seed).random_base2(log2_points) for seed in range(64))
    logs = np.array([special.logsumexp(log_integrand(cube), b=1 / len(cube)) for cube in cubes])
    value = special.logsumexp(logs, b=1 / len(logs))
    return float(value), float(stats.sem(np.exp(logs - value)))


def log_gaussian(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Log-density of a centred normal; both arguments may have batch axes."""
    solved = np.linalg.solve(covariance, residuals[..., None])[..., 0]
    return -0.5 * ((residuals * solved).sum(-1) + np.linalg.slogdet(2 * np.pi * covariance)[1])


def log_gamma_poisson(total: np.ndarray, exposure: np.ndarray, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """ln E[x^total exp(-exposure x)] for x ~ Gamma(shape, rate): Poisson evidence without its factorials."""
    posterior = special.gammaln(shape + total) - (shape + total) * np.log(rate + exposure)
    return posterior - special.gammaln(shape) + shape * np.log(rate)


def log_conjugate_regression(X: np.ndarray, y: np.ndarray, scales: np.ndarray, shape: float, rate: float) -> np.ndarray:
    """Evidence of y ~ N(X b, v), with b ~ N(0, v scales^2) and v ~ InverseGamma(shape, rate)."""
    precision = X.T @ X * scales[..., None] * scales[..., None, :] + np.eye(X.shape[1])
    projected = scales * (X.T @ y)
    squares = y @ y - (projected * np.linalg.solve(precision, projected[..., None])[..., 0]).sum(-1)
    constant = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(precision)[1]
    return log_gamma_poisson(len(y) / 2, squares / 2, shape, rate) - constant / 2
