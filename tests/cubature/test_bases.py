from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_sh_legendre

from evidencecv.cubature.bases import Fourier, Legendre, fourier_table, legendre_table


@pytest.mark.parametrize(
    ("dim", "degree", "interactions", "totals", "counts"),
    [
        (3, 12, None, (1, 3, 5, 10, 12), (3, 19, 55, 285, 454)),
        (5, 10, None, (1, 3, 5, 10, 12), (5, 55, 251, 3002, 6157)),  # 3,002 = C(15, 5) - 1
        (8, 3, None, (1, 3, 5, 10, 12), (8, 164, 1214, 20993, 36813)),
        (12, 10, 2, (2, 4, 6, 10, 15), (90, 444, 1062, 3090, 5730)),
        (61, 20, 1, (1, 3, 5, 10, 20), (61, 183, 305, 610, 1220)),
    ],
)
def test_counts_match_the_paper(dim, degree, interactions, totals, counts):
    for total, count in zip(totals, counts, strict=True):
        basis = Legendre(degree, interactions, total)
        assert basis.size(dim) == basis.bind(dim).size == count


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(1, 4), st.none() | st.integers(1, 5), st.none() | st.integers(1, 12))
def test_terms_are_those_that_the_caps_allow(dim, degree, interactions, total):
    expected = {
        tuple((coordinate, power) for coordinate, power in enumerate(powers) if power)
        for powers in product(range(degree + 1), repeat=dim)
        if 0 < sum(powers) <= (total or 99) and np.count_nonzero(powers) <= (interactions or 99)
    }
    basis = Legendre(degree, interactions, total)
    terms = basis.bind(dim).terms(range(basis.size(dim)))
    assert len(terms) == len(expected) and set(terms) == expected
    totals = [sum(power for _, power in term) for term in terms]
    assert totals == sorted(totals)


def test_tables_match_their_formulas():
    x, degrees = np.linspace(0, 1, 12).reshape(3, 4), np.arange(21)[:, None, None]
    np.testing.assert_allclose(
        legendre_table(x, 20), np.sqrt(2 * degrees + 1) * eval_sh_legendre(degrees, x), atol=1e-11
    )
    waves = [np.cos(2 * np.pi * x), np.sin(2 * np.pi * x), np.cos(4 * np.pi * x)]
    np.testing.assert_allclose(fourier_table(x, 3)[1:], np.sqrt(2) * np.array(waves), atol=1e-14)


@pytest.mark.parametrize("family", [Legendre, Fourier])
def test_controls_are_orthonormal_with_zero_mean(family):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    grid = np.array(list(product((nodes + 1) / 2, repeat=2)))
    weights = np.outer(weights, weights).ravel() / 4
    columns = family(4).bind(2).columns(grid)
    np.testing.assert_allclose(weights @ columns, 0, atol=1e-13)
    np.testing.assert_allclose(columns.T * weights @ columns, np.eye(24), atol=1e-12)


@pytest.mark.parametrize("basis", [Legendre(5, 1), Legendre(4, 2), Legendre(3), Legendre(6, 3, 7)])
@pytest.mark.parametrize("count", [0, 1, 300])
def test_columns_and_combinations_match_their_terms(basis, count):
    rng, controls = np.random.default_rng(0), basis.bind(5)
    points, which, coefficients = rng.random((3000, 5)), rng.integers(controls.size, size=count), rng.normal(size=count)
    expected = np.ones((3000, count))
    for column, term in enumerate(controls.terms(which)):
        for coordinate, degree in term:
            expected[:, column] *= np.sqrt(2 * degree + 1) * eval_sh_legendre(degree, points[:, coordinate])
    np.testing.assert_allclose(controls.columns(points, which), expected, atol=1e-10)
    np.testing.assert_allclose(controls.combine(points, which, coefficients), expected @ coefficients, atol=1e-9)


def test_a_huge_basis_is_counted_but_not_listed():
    assert Legendre(10).size(5000) == 11**5000 - 1
    with pytest.raises(MemoryError, match=r"1e5207 controls.*total_degree"):
        Legendre(10).bind(5000)


@pytest.mark.parametrize("cap", [{"degree": 0}, {"degree": 2.5}, {"interactions": 0}, {"total_degree": -1}])
def test_bad_caps_are_named(cap):
    with pytest.raises(ValueError, match=f"^{next(iter(cap))} must"):
        Legendre(**{"degree": 3, **cap})
