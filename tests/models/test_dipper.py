from itertools import product
from math import log

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro.infer.util import log_density
from scipy.special import betaln, logsumexp, roots_legendre

from evidencecv.models import dipper

DATA = dipper.load_data()


@pytest.fixture(autouse=True, scope="module")
def float64():
    with jax.enable_x64(True):
        yield


def log_joint(model, data, survival, capture):
    return log_density(model, (), data, {"survival": survival, "capture": capture})[0]


def quadrature(model, data, survival_shape):
    """ln Z by a Gauss-Legendre grid, for a model with constant capture."""
    nodes, weights = roots_legendre(64)
    index = np.array(list(product(range(64), repeat=int(np.prod(survival_shape)) + 1)))
    at = jax.jit(jax.vmap(lambda point: log_joint(model, data, point[:-1].reshape(survival_shape), point[-1])))
    return logsumexp(np.asarray(at((nodes[index] + 1) / 2)) + np.log(weights[index] / 2).sum(1))


def history_log_probability(history, survival, capture):
    """The forward algorithm over the states alive and dead, from the first capture on."""
    if not history.any():
        return 0.0
    alive, dead = 1.0, 0.0
    for i in range(history.argmax(), len(survival)):
        alive, dead = alive * survival[i], dead + alive * (1 - survival[i])
        alive, dead = (alive * capture[i], 0.0) if history[i + 1] else (alive * (1 - capture[i]), dead)
    return log(alive + dead)


@pytest.mark.parametrize(
    ("model", "shape", "reference"), [(dipper.constant_model, (), -338.8584), (dipper.flood_model, (2,), -337.4934)]
)
def test_quadrature_gives_the_reference_evidence(model, shape, reference):
    assert quadrature(model, DATA, shape) == pytest.approx(reference, abs=1e-4)


def test_one_interval_has_the_closed_form():
    # The product of two uniforms has density -ln t, so Z is minus a derivative of the beta function.
    exact = betaln(4, 8) + log(sum(1 / k for k in range(4, 12)))
    assert quadrature(dipper.model, {"released": [10], "recaptured": [[3]]}, (1,)) == pytest.approx(exact, abs=1e-9)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(arrays(bool, (12, 5), fill=st.nothing()), arrays(float, (2, 4), elements=st.floats(0.001, 0.999)))
def test_the_m_array_likelihood_is_that_of_the_histories(histories, rates):
    expected = sum(history_log_probability(history, *rates) for history in histories)
    assert log_joint(dipper.model, dipper.m_array(histories), *rates) == pytest.approx(expected, abs=1e-9)


def test_groups_share_a_rate_in_order_of_first_appearance():
    grouped = dipper.make_model(["wet", "dry", "dry", "wet", "cold", "wet"], "constant")
    yearly = log_joint(dipper.model, DATA, np.array([0.3, 0.6, 0.6, 0.3, 0.5, 0.3]), np.full(6, 0.8))
    assert log_joint(grouped, DATA, np.array([0.3, 0.6, 0.5]), 0.8) == pytest.approx(yearly)


@pytest.mark.parametrize("x64", [False, True])
def test_value_and_gradient_are_finite_at_the_edges(x64):
    points = np.random.default_rng(0).choice([0.0, 1e-300, 1e-20, 0.5, 1 - 1e-15, 1.0], (300, 2, 6))
    points[:4] = np.array(list(product([0.0, 1.0], repeat=2)))[:, :, None]
    with jax.enable_x64(x64):
        at = jax.value_and_grad(lambda rates: log_joint(dipper.model, dipper.load_data(), *rates))
        values, gradients = jax.jit(jax.vmap(at))(points)
    assert np.isfinite(values).all()
    assert np.isfinite(gradients).all()


def test_data_may_be_arguments_of_a_compiled_function():
    def at(data):
        return log_joint(dipper.flood_model, data, np.array([0.6, 0.4]), 0.9)

    assert jax.jit(at)(DATA) == pytest.approx(at(DATA))
    assert jax.jit(at)({name: counts.tolist() for name, counts in DATA.items()}) == pytest.approx(at(DATA))


def test_m_array_reads_strings():
    data = dipper.m_array(["1101", "0110", "1000", "0001"])
    assert data["released"].tolist() == [2, 2, 1]
    assert data["recaptured"].tolist() == [[1, 0, 0], [0, 1, 1], [0, 0, 0]]


@pytest.mark.parametrize("histories", [["110", "01"], ["1x0"], [[1, 2]], [[1], [0]], [1, 0], [[1, np.nan]], []])
def test_bad_histories_are_refused(histories):
    with pytest.raises(ValueError, match="`histories`"):
        dipper.m_array(histories)


@pytest.mark.parametrize(
    ("released", "recaptured", "message"),
    [
        ([5, 5], [[1, 1, 3], [0, 1, 4]], "`recaptured` has shape"),
        ([5, 5], [[1, 1], [1]], "`recaptured` is not a rectangular"),
        ([5, 5], [[1, 1], [1, 1]], "below the diagonal"),
        ([5, 5], [[1, 1], [0, 6]], "Row 1 of `recaptured`"),
        ([5, 5], [[1, -1], [0, 1]], "`recaptured` holds negative"),
        ([5.5, 5], [[1, 1], [0, 1]], "`released` holds negative or fractional"),
        ([5, np.nan], [[1, 1], [0, 1]], "`released` holds NaN"),
        ([5, 5], [[1, 1], [0, 1]], "2nd and 3rd intervals"),
    ],
)
def test_bad_counts_are_refused(released, recaptured, message):
    with pytest.raises(ValueError, match=message):
        dipper.flood_model(released, recaptured)


@pytest.mark.parametrize("survival", ["annual", 3, [0, 1], [[0, 1]] * 6])
def test_bad_groups_are_refused(survival):
    with pytest.raises(ValueError, match="`survival`"):
        dipper.make_model(survival)(**DATA)
