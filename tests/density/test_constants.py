"""What depends only on the data is computed once, and is no part of a point's cost, on every version of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special

from evidencecv.density.programs import Program

ROWS = 20_000
NO_CENTRING = np.zeros(0)


def test_a_design_matrix_does_not_count_towards_the_size_of_a_point():
    design = np.ones((ROWS, 50))
    program = Program(lambda slopes, _: jnp.sum(jnp.exp(design) @ slopes), np.zeros(50), NO_CENTRING)
    assert program.largest == ROWS
    assert program.cost < design.size


@pytest.mark.parametrize("counts", [lambda: np.arange(ROWS), lambda: jnp.arange(ROWS)], ids=["data", "computed"])
def test_log_factorials_stay_out_of_the_compiled_program(counts):
    weights, rates = np.linspace(0, 1, ROWS), np.array([[0.5], [2.0]])
    program = Program(lambda rate, _: rate[0] * weights @ gammaln(jnp.add(counts(), 1.5)), np.zeros(1), NO_CENTRING)
    total = weights @ special.gammaln(np.arange(ROWS) + 1.5)
    np.testing.assert_allclose(program.run(rates, NO_CENTRING), rates[:, 0] * total, rtol=1e-12)
    np.testing.assert_allclose(program.run(rates, NO_CENTRING, gradient=True)[:, 1], total, rtol=1e-12)
    with jax.enable_x64(True):
        batch = jax.make_jaxpr(program._batched(False, 2))(program._arguments, [rates], NO_CENTRING, 2)
    assert "lgamma" not in str(batch)
