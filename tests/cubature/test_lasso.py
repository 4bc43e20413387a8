import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.controls import FunctionControls
from evidencecv.cubature.design import DenseDesign, FactoredDesign
from evidencecv.cubature.estimators import fit_controls
from evidencecv.cubature.lasso import LassoPath


@pytest.mark.parametrize("basis", [Legendre(3), Legendre(8, 1), Legendre(5, 2)])
@pytest.mark.parametrize("penalty", [0.3, 0.01, 0.002])
def test_a_given_penalty_gives_scikit_learns_solution(basis, penalty):
    points, controls = np.random.default_rng(0).random((150, 4)), basis.bind(4)
    values = 7 * np.abs(points.sum(axis=1) - 2)
    columns = controls.columns(points)
    reference = Lasso(penalty, tol=1e-12, max_iter=100_000).fit(columns / columns.std(axis=0), values)
    fit = fit_controls(controls, points, values, "lasso", penalty=penalty)
    np.testing.assert_array_equal(fit.active, np.flatnonzero(reference.coef_))
    np.testing.assert_allclose(fit.coefficients, (reference.coef_ / columns.std(axis=0))[fit.active], atol=1e-7)
    assert np.mean(values - fit.correction(points)) == pytest.approx(reference.intercept_, abs=1e-7)
    assert fit.penalty == pytest.approx(penalty)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(5, 60), st.integers(2, 120), st.sampled_from([0.0, 1.0, 10.0]), st.integers(0, 1000))
def test_optimality_holds_on_correlated_repeated_and_wide_designs(rows, size, shared, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, size)) + shared * rng.normal(size=(rows, 1))
    matrix[:, -1] = -3 * matrix[:, 0]
    values = rng.normal(size=rows)
    values -= values.mean()
    path = LassoPath(DenseDesign(FunctionControls(lambda x: x, size), matrix), values)
    centred = matrix - matrix.mean(axis=0)
    for penalty in path.largest_penalty * np.array([1.0, 0.5, 1e-3, 0.1]):
        path.solve(penalty)
        active, coefficients = path.solution()
        gradient = (values - centred[:, active] @ coefficients) @ centred / centred.std(axis=0) / rows
        assert np.abs(gradient).max() <= penalty * (1 + 1e-5)
        np.testing.assert_allclose(gradient[active], penalty * np.sign(coefficients), rtol=1e-5)


def test_the_factored_design_is_the_dense_one():
    rng, controls = np.random.default_rng(0), Legendre(3, total_degree=6).bind(5)
    points, residuals = rng.random((200, 5)), rng.normal(size=200)
    residuals -= residuals.mean()
    dense, factored = DenseDesign(controls, points), FactoredDesign(controls, points)
    np.testing.assert_allclose(factored.take(np.arange(controls.size)), dense.matrix, atol=1e-11)
    np.testing.assert_allclose(factored.correlate(residuals), dense.correlate(residuals), atol=1e-12)
