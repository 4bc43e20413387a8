"""Controls of your own: Stein controls, which need only the gradient of the log-density.

For a density p with light tails and a polynomial q, d/dx_j q + q d/dx_j ln p has mean zero under p, by parts
(Remark 1 of Leluc, Portier and Segers 2021). The target is the mean of sin(x_1) cos(x_2) + ln(1 + |x|^2) under
independent normal and logistic coordinates.
"""

from itertools import product

import numpy as np
from scipy import stats

import evidencecv

DISTRIBUTIONS = [stats.norm(0.5, 1), stats.logistic(0, 0.5)]
POWERS = np.array([powers for powers in product(range(7), repeat=2) if sum(powers) <= 6])


def integrand(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, 0]) * np.cos(x[:, 1]) + np.log1p((x**2).sum(axis=1))


def score(x: np.ndarray) -> np.ndarray:
    """The gradient of ln p."""
    return np.column_stack([0.5 - x[:, 0], -2 * np.tanh(x[:, 1])])


def stein_controls(x: np.ndarray) -> np.ndarray:
    """One control for each coordinate and each monomial in the bounded features t = tanh(x / 2).

    Bounded features keep the controls' tails light, which the regression and its error bar both need.
    """
    t = np.tanh(x / 2)[:, None, :]
    monomials = np.prod(t**POWERS, axis=2)
    columns = []
    for j, unit in enumerate(np.eye(2, dtype=int)):
        slopes = POWERS[:, j] * np.prod(t ** np.maximum(POWERS - unit, 0), axis=2) * (1 - t[:, :, j] ** 2) / 2
        columns.append(slopes + monomials * score(x)[:, [j]])
    return np.hstack(columns)


def by_quadrature() -> float:
    """The trapezoidal rule, which converges geometrically for this smooth, decaying integrand."""
    nodes, step = np.linspace(-20, 20, 401, retstep=True)
    grid = np.array(list(product(nodes, repeat=2)))
    density = DISTRIBUTIONS[0].pdf(grid[:, 0]) * DISTRIBUTIONS[1].pdf(grid[:, 1])
    return float(integrand(grid) @ density * step**2)


def main() -> None:
    print(f"{'quadrature':<18} {by_quadrature():.5f}")
    for label, method, controls in [
        ("plain average", "mc", None),
        ("Legendre controls", "lslasso", None),
        ("Stein controls", "lslasso", stein_controls),
    ]:
        result = evidencecv.integrate(integrand, 2, 4000, method, controls, distributions=DISTRIBUTIONS)
        print(f"{label:<18} {result.value:.5f} +/- {result.std_error:.5f}   {result.num_active} controls")


if __name__ == "__main__":
    main()
