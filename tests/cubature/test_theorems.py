"""The guarantees of Leluc, Portier and Segers (2021)."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evidencecv.cubature.bases import Fourier, Legendre
from evidencecv.cubature.estimators import METHODS, fit_controls
from evidencecv.cubature.integrate import integrate

WIDE = Legendre(6).bind(4)  # 2,400 controls
SUPPORT = np.array([0, 5, 40, 300, 1500])
COEFFICIENTS = np.array([2.0, -1.0, 1.5, 1.0, -1.0])


def rough(x):
    """Mean 0, variance 1, and all but orthogonal to polynomials of low degree."""
    return np.sqrt(2) * np.cos(2 * np.pi * 200 * x[:, 0])


def sparse(x, noise=0.1):
    return 3 + WIDE.columns(x, SUPPORT) @ COEFFICIENTS + noise * rough(x)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([Legendre, Fourier]), st.sampled_from(["ols", "lslasso", "lslassox"]), st.integers(0, 1000))
def test_exact_on_the_span_of_the_controls(family, method, seed):
    basis, coefficients = family(3, total_degree=3), np.random.default_rng(seed).normal(size=19)
    result = integrate(lambda x: 5 + basis.bind(3).columns(x) @ coefficients, 3, 200, method, basis, seed=seed)
    assert result.value == pytest.approx(5, abs=1e-12) and result.std_error < 1e-12


@pytest.mark.parametrize("method", ["lslasso", "lslassox"])
def test_exact_on_a_sparse_integrand_with_more_controls_than_draws(method):
    assert integrate(lambda x: sparse(x, noise=0), 4, 400, method, Legendre(6)).value == pytest.approx(3, abs=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("basis", [Legendre(2), Legendre(7)], ids=["narrow", "wide"])
def test_weights_sum_to_one_and_give_the_value(method, cross_fit, basis):
    result = integrate(lambda x: np.exp(x.sum(axis=1)), 3, 200, method, basis, cross_fit=cross_fit)
    assert result.weights.sum() == pytest.approx(1, abs=1e-9)
    assert result.weights @ np.exp(result.points.sum(axis=1)) == pytest.approx(result.value, rel=1e-9)


@pytest.mark.parametrize(("method", "degree"), [("ols", 3), ("lslasso", 7), ("lslassox", 7)])
def test_weights_annihilate_the_active_controls(method, degree):
    result = integrate(lambda x: np.exp(x.sum(axis=1)), 3, 300, method, Legendre(degree))
    assert result.num_active > 30
    columns = Legendre(degree).bind(3).columns(result.points, result.active)
    np.testing.assert_allclose(result.weights @ columns, 0, atol=1e-12)


def test_the_error_scales_with_the_residual_and_not_with_the_integrand():
    def error(signal, noise):
        result = integrate(lambda x: signal * (x[:, 1] ** 3 - 0.25) + noise * rough(x), 2, 1000, "ols", Legendre(3))
        assert result.std_error == pytest.approx(noise / np.sqrt(1000), rel=0.5)
        return result.value

    assert error(1e6, 1.0) == pytest.approx(error(1.0, 1.0), abs=1e-8)
    assert error(1.0, 1e-4) == pytest.approx(1e-4 * error(1.0, 1.0), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_lasso_recovers_the_support(seed):
    points = np.random.default_rng(seed).random((1000, 4))
    penalty = 4 * 0.1 * np.sqrt(np.log(WIDE.size) / 1000)  # the theory's order: noise x sqrt(ln m / n)
    np.testing.assert_array_equal(fit_controls(WIDE, points, sparse(points), penalty=penalty).active, SUPPORT)


@pytest.mark.parametrize(("method", "penalty"), [("lslasso", 0.04), ("lslasso", None), ("lslassox", None)])
def test_lslasso_is_near_the_oracle(method, penalty):
    errors, oracle_errors = [], []
    for seed in range(30):
        points = np.random.default_rng(seed).random((1000, 4))
        values = sparse(points)
        errors.append(
            np.mean(values - fit_controls(WIDE, points, values, method, penalty=penalty).correction(points)) - 3
        )
        oracle_errors.append(0.1 * rough(points).mean())
    # The plain average's mean squared error is 900 times the oracle's.
    assert np.mean(np.square(errors)) < 2 * np.mean(np.square(oracle_errors))


def test_cross_fitting_removes_the_bias_of_the_in_sample_form():
    def bias_in_errors(cross_fit):
        runs = [
            integrate(lambda x: x[:, 0] ** 2, 1, 16, "ols", Legendre(1), seed=seed, cross_fit=cross_fit).value
            for seed in range(600)
        ]
        return (np.mean(runs) - 1 / 3) / np.std(runs) * np.sqrt(600)

    assert abs(bias_in_errors(True)) < 3.5 < -bias_in_errors(False)
