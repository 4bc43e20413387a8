import numpy as np
import pytest
from sklearn.linear_model import LassoCV

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.estimators import fit_controls

POINTS = np.random.default_rng(0).random((900, 4))
CONTROLS = Legendre(5).bind(4)
SMOOTH = np.exp(POINTS.sum(axis=1))
NOISE = np.random.default_rng(1).normal(size=900)


@pytest.mark.parametrize("values", [SMOOTH, NOISE], ids=["smooth", "noise"])
@pytest.mark.parametrize("method", ["lasso", "lslassox"])
@pytest.mark.parametrize(("c1", "c2"), [(3, 12), (1, 2), (5, 5.2)])
def test_the_search_ends_in_the_range(values, method, c1, c2):
    assert 30 * c1 <= len(fit_controls(CONTROLS, POINTS, values, method, c1=c1, c2=c2).active) <= 30 * c2


def test_the_search_ends_when_the_range_is_out_of_reach():
    fit = fit_controls(CONTROLS, POINTS, 2 + CONTROLS.columns(POINTS, [7])[:, 0])
    assert fit.active.tolist() == [7]
    assert fit.coefficients == pytest.approx([1.0], abs=1e-12)


@pytest.mark.parametrize("method", ["lasso", "lslasso", "lslassox"])
def test_few_controls_are_all_kept(method):
    assert len(fit_controls(Legendre(2).bind(4), POINTS, SMOOTH, method).active) == 80


@pytest.mark.parametrize("draws", [1, 2, 5, 16, 60])
def test_few_draws_are_never_interpolated(draws):
    assert len(fit_controls(CONTROLS, POINTS[:draws], SMOOTH[:draws]).active) <= draws // 2


def test_the_subsample_alone_selects():
    changed = np.r_[SMOOTH[:300], NOISE[300:]]
    first, second = (fit_controls(CONTROLS, POINTS, values, "lslassox", subsample=300) for values in (SMOOTH, changed))
    np.testing.assert_array_equal(first.active, second.active)
    assert not np.allclose(first.coefficients, second.coefficients)


def test_cross_validation_agrees_with_scikit_learn():
    controls, values = Legendre(3).bind(4), SMOOTH + NOISE
    columns = controls.columns(POINTS)
    reference = LassoCV(cv=5).fit(columns / columns.std(axis=0), values)
    penalty = fit_controls(controls, POINTS, values, penalty="cv").penalty
    assert abs(np.log2(penalty / reference.alpha_)) <= 0.5  # one step of our grid
