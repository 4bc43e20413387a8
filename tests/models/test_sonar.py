import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

from evidencecv.models import sonar


def test_the_data_have_97_rocks_and_111_cylinders():
    data = sonar.load_data()
    assert data["X"].shape == (208, 60)
    assert np.bincount(data["y"]).tolist() == [97, 111]
    assert 0 <= data["X"].min() < data["X"].max() <= 1


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(arrays(float, 61, elements=st.floats(-1, 1)))
def test_the_density_is_the_normalised_logistic_regression(theta):
    data = sonar.load_data()
    margins = (2 * data["y"] - 1) * (theta[0] + data["X"] @ theta[1:])
    with jax.enable_x64(True):
        value = float(log_density(sonar.model, (), data, {"intercept": theta[0], "coefficients": theta[1:]})[0])
    assert value == pytest.approx(-np.logaddexp(0, -margins).sum() - 61 * np.log(2), abs=1e-9)


def test_labels_are_drawn_when_left_out():
    draws = Predictive(sonar.model, num_samples=3)(jax.random.key(0), X=np.ones((5, 2)))
    assert draws["y"].shape == (3, 5)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ([1.0, 2.0], [0, 1], "`X` has shape"),
        ([[1.0], [np.inf]], [0, 1], "`X` holds NaN or infinite"),
        ([[1.0], [2.0]], [0, 1, 1], "`y` has 3 labels"),
        ([[1.0], [2.0]], [[0], [1]], "`y` has shape"),
        ([[1.0], [2.0]], [-1, 1], "other than 0 and 1"),
        ([[1.0], [2.0]], ["M", "R"], "`y` is not a rectangular array of numbers"),
    ],
)
def test_bad_data_are_refused(X, y, message):
    with pytest.raises(ValueError, match=message):
        sonar.model(X, y)
