import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evidencecv.decisions.ranking import rank


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-50, 50), st.floats(0, 10)), min_size=1, max_size=6), st.floats(-1e5, 1e5))
def test_only_differences_matter(models, offset):
    values, errors = np.array(models).T
    ranked, shifted = (rank(values + shift, errors, np.zeros(len(values))) for shift in (0, offset))
    assert ranked["probability"].sum() == pytest.approx(1)
    assert ranked["log_bayes_factor"].max() == 0
    for column in ("log_bayes_factor", "probability", "probability_error"):
        np.testing.assert_allclose(shifted[column], ranked[column], atol=1e-9)


@pytest.mark.parametrize(("values", "errors"), [([0, -1, -2], [0.01, 0.03, 0.02]), ([0, -12, -1], [0.01, 8, 0.01])])
def test_probability_errors_match_a_simulation(values, errors):
    evidences = np.exp(np.random.default_rng(0).normal(values, errors, (200_000, 3)))
    simulated = (evidences / evidences.sum(axis=1, keepdims=True)).std(axis=0)
    ranked = rank(np.array(values, float), np.array(errors, float), np.zeros(3))
    np.testing.assert_allclose(ranked["probability_error"], simulated, rtol=0.1)


def test_a_wide_error_opens_the_ranking_beyond_its_neighbour():
    ranked = rank(np.array([0.0, -1, -2, -30]), np.array([0.01, 0.01, 3, 0.01]), np.zeros(4))
    assert ranked["ranking_open"].tolist() == [True, True, True, False]
