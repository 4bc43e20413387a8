import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from evidencecv.cubature.controls import FunctionControls
from evidencecv.cubature.least_squares import LeastSquares


@pytest.mark.parametrize("size", [5, 49, 50, 200])
@pytest.mark.parametrize("repeat", [False, True])
def test_matches_scikit_learns_least_norm_solution(size, repeat):
    rng = np.random.default_rng(size)
    matrix, values = rng.normal(size=(50, size)) * rng.uniform(0.1, 10, size), rng.normal(size=50)
    if repeat:
        matrix[:, -1] = 2 * matrix[:, 0]
    reference = LinearRegression().fit(matrix / matrix.std(axis=0), values)
    solver = LeastSquares(FunctionControls(lambda x: x, size), matrix, np.arange(size))
    np.testing.assert_allclose(solver.coefficients(values) * matrix.std(axis=0), reference.coef_, atol=1e-8)
    assert values.mean() - solver.adjoint(matrix.mean(axis=0)) @ values == pytest.approx(reference.intercept_)
