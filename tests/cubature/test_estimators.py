import numpy as np
import pytest

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.estimators import fit_controls


class Recording:
    """Foreign controls that note the largest matrix asked of them."""

    def __init__(self, inner):
        self.inner, self.size, self.largest = inner, inner.size, 0
        self.terms, self.combine = inner.terms, inner.combine

    def columns(self, points, which=None):
        columns = self.inner.columns(points, which)
        columns.flags.writeable = False
        self.largest = max(self.largest, columns.size)
        return columns


def test_lslassox_never_asks_for_the_whole_matrix():
    points = np.random.default_rng(0).random((3600, 4))
    values, controls = np.exp(points.sum(axis=1)), Recording(Legendre(5).bind(4))
    fit = fit_controls(controls, points, values, "lslassox")
    assert controls.largest == max(900 * controls.size, 3600 * len(fit.active))
    np.testing.assert_array_equal(fit.active, fit_controls(controls.inner, points, values, "lslassox").active)


@pytest.mark.parametrize("values", [np.ones(9), np.full(10, np.nan)])
def test_bad_values_are_refused(values):
    with pytest.raises(ValueError, match="10 finite numbers"):
        fit_controls(Legendre(2).bind(1), np.linspace(0.1, 0.9, 10)[:, None], values)
