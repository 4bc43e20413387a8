import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest


@pytest.mark.parametrize("sobol", [False, True])
def test_the_errors_are_calibrated(make_result, sobol):
    truth = [0.5, 0.25**2 + 0.8**2, 0.5 * (1 + math.erf(0.5 / 0.8 / math.sqrt(2)))]
    means = [
        make_result(1024, seed, sobol=sobol).expectation(lambda s: [s["x"][0], s["x"][1] ** 2, s["x"][0] > 0])
        for seed in range(100)
    ]
    scores = np.array([(mean.value - truth) / mean.std_error for mean in means])
    assert np.abs(scores.mean(axis=0)).max() < 0.4  # four standard errors of 100 runs, as is the next bound
    assert np.abs(scores.std(axis=0) - 1).max() < 0.3


def test_the_controls_beat_independent_posterior_draws(result):
    mean = result.expectation(lambda sites: sites["total"])
    assert isinstance(mean.value, float)
    assert abs(mean.value - 0.25) < 4 * mean.std_error
    assert mean.std_error < 0.8 * math.sqrt(2 / 4096) / 3


@pytest.mark.parametrize(
    "fn",
    [
        lambda sites: jnp.exp(sites["total"]),
        lambda sites: np.exp(sites["x"]).prod(),
        lambda sites: math.exp(sites["total"]) if sites["total"] < 100 else 0,
    ],
)
def test_jax_numpy_and_plain_python_agree(result, fn):
    mean, reference = result.expectation(fn), result.expectation(lambda sites: math.e ** sites["total"])
    assert abs(mean.value - math.exp(0.25 + 0.8**2)) < 4 * mean.std_error
    assert mean.value == pytest.approx(reference.value, rel=1e-12)


def test_arrays_keep_their_shape_and_constants_are_exact(result):
    mean = result.expectation(lambda sites: jnp.outer(sites["x"], sites["x"]))
    assert (np.abs(mean.value - np.outer([0.5, -0.25], [0.5, -0.25]) - 0.64 * np.eye(2)) < 4 * mean.std_error).all()
    constant = result.expectation(lambda sites: 3)
    assert abs(constant.value - 3) <= 4 * constant.std_error < 1e-12


def test_a_random_function_is_evaluated_at_every_draw(result):
    generator = np.random.default_rng(0)
    mean = result.expectation(lambda sites: sites["total"] + 10 * generator.normal())
    assert mean.std_error > 0.1
    assert abs(mean.value - 0.25) < 4 * mean.std_error


@pytest.mark.parametrize("used_before", [False, True])
def test_the_users_32_bit_code_works_before_and_after(result, used_before):
    slopes = np.array([0.1, 0.7])
    predict = jax.jit(lambda x: jnp.sin(slopes) @ x + slopes[0] * jnp.sum(x * slopes))
    if used_before:
        predict(jnp.ones(2))
    mean = result.expectation(lambda sites: predict(sites["x"]))
    assert abs(mean.value - (np.sin(slopes) + 0.1 * slopes) @ [0.5, -0.25]) < 4 * mean.std_error
    after = jax.jit(lambda x: jnp.sum(x * slopes))(jnp.ones(2))
    assert after.dtype == jnp.float32
    assert after == pytest.approx(0.8)


def test_bad_functions_get_clear_errors(result):
    with pytest.raises(TypeError, match="`fn` is 'x'"):
        result.expectation("x")
    with pytest.raises(TypeError, match="returned a dict"):
        result.expectation(lambda sites: sites)
    with pytest.raises(KeyError, match="can use are 'x', 'total'"):
        result.expectation(lambda sites: sites["y"])
    with pytest.raises(ValueError, match="NaN or infinite"):
        result.expectation(lambda sites: jnp.log(sites["total"]))
