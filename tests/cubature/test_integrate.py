import numpy as np
import pytest
from scipy import stats
from scipy.special import i0

from evidencecv.cubature.bases import Fourier, Legendre
from evidencecv.cubature.estimators import METHODS
from evidencecv.cubature.integrate import integrate
from evidencecv.cubature.points import POINT_KINDS

TRUTH = (np.e - 1) ** 3


def smooth(x):
    return np.exp(x[:, :3].sum(axis=1))


def assert_right(result, truth, error_below):
    assert np.all(result.std_error < error_below)
    assert np.all(np.abs(result.value - truth) <= 4 * result.std_error)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("points", POINT_KINDS)
def test_every_method_on_every_kind_of_points(method, points):
    result = integrate(smooth, 3, 512, method, points=points)
    plain_error = np.sqrt((((np.e**2 - 1) / 2) ** 3 - TRUTH**2) / 512)
    assert_right(result, TRUTH, 1.2 * plain_error if method == "mc" else plain_error / 100)
    assert type(result.value) is float and type(result.num_active) is int
    assert result.points.shape == (512, 3) and result.weights.shape == (512,)


def test_the_plain_average_has_the_textbook_error():
    result = integrate(smooth, 3, method="mc")
    values = smooth(result.points)
    assert (result.value, result.std_error) == pytest.approx((values.mean(), stats.sem(values)))
    assert result.interval(0.9) == pytest.approx(stats.t.interval(0.9, 1999, values.mean(), stats.sem(values)))


@pytest.mark.parametrize("options", [{"penalty": "cv"}, {"penalty": 1e-5}, {"method": "lslassox", "subsample": 200}])
def test_other_ways_to_select(options):
    assert_right(integrate(smooth, 4, 400, controls=Legendre(5, total_degree=5), **options), TRUTH, 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lslasso"},
        {"method": "lslasso", "cross_fit": True},
        {"method": "lslassox", "points": "sobol"},
        {"method": "ols"},
        {"method": "ols", "controls": Legendre(4)},  # nearly as many controls as draws
    ],
    ids=str,
)
def test_intervals_cover_with_too_many_controls(options):
    options = {"controls": Legendre(5), **options}
    intervals = [integrate(smooth, 3, 128, seed=seed, **options).interval() for seed in range(60)]
    assert sum(low < TRUTH < high for low, high in intervals) >= stats.binom.ppf(1e-3, 60, 0.95)


@pytest.mark.parametrize(("f", "truth"), [(np.sqrt, 2 / 3), (np.log, -1.0)])
def test_intervals_cover_an_integrand_that_is_singular_at_an_edge(f, truth):
    intervals = [integrate(lambda x: f(1 - x[:, 0]), 1, 256, seed=seed).interval() for seed in range(150)]
    assert sum(low < truth < high for low, high in intervals) >= stats.binom.ppf(1e-3, 150, 0.95)


def test_fourier_controls_suit_a_periodic_integrand():
    result = integrate(lambda x: np.exp(np.sin(2 * np.pi * x).sum(axis=1)), 2, 1000, controls=Fourier(12))
    assert_right(result, i0(1) ** 2, 1e-4)


def test_a_box():
    result = integrate(lambda x: np.sin(x[:, 0]) * x[:, 1] ** 2, 2, bounds=[(0, np.pi), (-1, 2)])
    assert_right(result, 6, 1e-5)
    assert result.weights.sum() == pytest.approx(3 * np.pi)
    assert result.weights @ result.points[:, 1] == pytest.approx(1.5 * np.pi, rel=1e-4)


def test_scipy_distributions():
    members = [stats.beta(2, 3), stats.Normal(mu=1, sigma=2), stats.poisson(3)]
    assert_right(integrate(lambda x: x[:, 0] * x[:, 1] + x[:, 2], 3, distributions=members), 3.4, 0.02)
    assert_right(integrate(lambda x: np.cos(x).prod(axis=1), 2, distributions=stats.norm()), np.exp(-1), 0.005)


def test_own_controls_see_the_points_that_f_sees():
    def hermite(x):
        return np.column_stack([x[:, 0] - 1, (x[:, 0] - 1) ** 2 - 1, 1e-150 * (x[:, 0] - 1) ** 3, 0 * x[:, 0]])

    result = integrate(lambda x: x[:, 0] ** 3, 1, controls=hermite, distributions=stats.norm(1))
    assert result.value == pytest.approx(4, abs=1e-12) and result.num_controls == 4


@pytest.mark.parametrize("method", ["ols", "lasso", "lslasso"])
def test_several_integrands_match_separate_calls(method):
    functions = [smooth, lambda x: 1e100 * x[:, 0] ** 0.5]
    together = integrate(lambda x: np.column_stack([f(x) for f in functions]), 3, 300, method)
    assert together.weights.shape == (300, 2)
    for output, f in enumerate(functions):
        alone = integrate(f, 3, 300, method)
        assert together.value[output] == pytest.approx(alone.value, rel=1e-12)
        assert together.std_error[output] == pytest.approx(alone.std_error, rel=1e-6)
        assert together.terms[output] == alone.terms


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_magnitude_does_not_matter(method, scale):
    plain, scaled = (integrate(lambda x, s=s: s * smooth(x), 3, 200, method) for s in (1.0, scale))
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-10)
    assert scaled.std_error / scale == pytest.approx(plain.std_error, rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", [0.0, -0.1, 1e-200, 1e200])
def test_constants(method, constant):
    result = integrate(lambda x: np.full(len(x), constant), 3, 200, method)
    assert abs(result.value - constant) <= result.std_error <= 1e-14 * abs(constant)


def test_the_seed_decides_and_f_may_overwrite_its_argument():
    def overwriting(x):
        values = smooth(x)
        x[:] = 0
        return values

    first, other = (integrate(smooth, 3, 100, seed=seed) for seed in (1, 2))
    again = integrate(overwriting, 3, 100, seed=1)
    assert first.value == again.value != other.value
    np.testing.assert_array_equal(first.points, again.points)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f": lambda x: x.sum()}, r"f must map points of shape \(2000, 3\)"),
        ({"f": lambda x: x[0]}, r"not \(3,\)"),
        ({"f": lambda x: np.where(x[:, 0] < 0.1, np.nan, 1)}, "f is NaN or infinite at"),
        ({"f": lambda x: np.where(x[:, 0] < 0.1, np.inf, 1)}, "f is NaN or infinite at"),
        ({"f": lambda x: 1j * x[:, 0]}, "two columns"),
        ({"f": 3}, "f must be a function"),
        ({"dim": 0}, "dim must"),
        ({"num_samples": 5}, "num_samples must be an integer of at least 16"),
        ({"method": "ridge"}, "method='ridge'.*'lslassox'"),
        ({"points": "grid"}, "points='grid'"),
        ({"seed": -1}, "seed must"),
        ({"penalty": "aic"}, "penalty must"),
        ({"penalty": -1.0}, "penalty must"),
        ({"c1": 13}, "c1 < c2"),
        ({"subsample": 100}, "method='lslassox'"),
        ({"subsample": 3000, "method": "lslassox"}, "num_samples of at least"),
        ({"controls": "legendre"}, "controls must be a basis"),
        ({"controls": Legendre}, "controls must be a basis"),
        ({"controls": lambda x: x.T}, "controls must map"),
        ({"controls": lambda x: x - [0.5, 0, 0.5]}, "Column 1 of controls averages"),
        ({"bounds": [(0, 1)] * 2}, "bounds must be one"),
        ({"bounds": (1, 0)}, "low < high"),
        ({"bounds": (0, np.inf)}, "give distributions"),
        ({"bounds": (0, 1), "distributions": stats.norm()}, "not both"),
        ({"distributions": [stats.norm()]}, "1 members"),
        ({"distributions": stats.beta}, r"distributions\[0\]"),
        ({"distributions": stats.norm(0, -1)}, r"distributions\[0\]"),
        ({"distributions": stats.multivariate_normal([0, 0, 0])}, r"distributions\[0\]"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        integrate(**{"f": smooth, "dim": 3, **options})


@pytest.mark.parametrize(
    "options",
    [
        {"dim": 30, "controls": Legendre(10)},
        {"dim": 8, "controls": Legendre(3), "method": "ols", "num_samples": 10**7},
        {"dim": 3, "num_samples": 10**13},
    ],
)
def test_a_huge_request_is_refused_before_f_runs(options):
    with pytest.raises(MemoryError, match=r"GB of memory.*Lower"):
        integrate(lambda x: pytest.fail("f ran"), **options)
