"""One model for each way to an answer, from the call to a file. CI runs them on the lowest and newest versions too."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray
from matplotlib import pyplot
from numpyro import factor, plate, sample
from scipy import stats

from benchmarks.zoo.latents import FAMILIES
from evidencecv import from_likelihood, load

pytestmark = pytest.mark.sweep
Y = np.linspace(-2, 2, 12)
MIXING = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
GRID = np.linspace(-8, 8, 2000)


def normal(noise):
    sample("y", dist.Normal(sample("x", dist.Normal()), noise), obs=1.0)


def two_signs(slope):
    """The modes are mirror images if the slope is zero."""
    x = sample("x", dist.Normal())
    sample("y", dist.Normal(jnp.abs(x) + slope * x, 0.1), obs=1.0)


def banana():
    x = sample("x", dist.Normal().expand([4]))
    sample("y", dist.Normal(x[2:] - x[:2] ** 2, 0.3), obs=np.zeros(2))


def hierarchy():
    with plate("groups", len(Y)):
        offsets = sample("offsets", dist.Normal())
    sample("y", dist.Normal(jnp.exp(0.5 * sample("log_scale", dist.Normal())) * offsets, 0.01), obs=Y)


def walls():
    factor("walls", -jnp.logaddexp(0.0, -8 * jnp.dot(MIXING, sample("x", dist.Normal().expand([60])))).sum())


def product():
    sample("y", dist.Normal(sample("a", dist.LogNormal()) * sample("b", dist.Normal()), 1e-6), obs=1.0)


def labels():
    shift = sample("shift", dist.Normal())
    with plate("rows", len(Y)):
        sample("y", dist.Normal(shift * sample("on", dist.Bernoulli(0.5))), obs=Y)


def over_a_normal(density):
    return np.log(np.trapezoid(stats.norm.pdf(GRID) * density, GRID))


def family(name):
    case = FAMILIES[name](np.random.default_rng(0), 120)
    return case.model, case.truth(), {"data": case.data, "truth_error": case.truth_error}


# By a word of the printed result: the model, its ln Z, and the options of its run.
ROUTES = {
    "prior": lambda: (normal, stats.norm.logpdf(1, 0, 2**0.5), {"data": 1.0, "proposal": "prior"}),
    "laplace": lambda: (normal, stats.norm.logpdf(1, 0, 1.0001**0.5), {"data": 0.01}),
    "mixture": lambda: (two_signs, over_a_normal(stats.norm.pdf(1, abs(GRID) + 0.3 * GRID, 0.1)), {"data": 0.3}),
    "folded": lambda: (two_signs, over_a_normal(stats.norm.pdf(1, abs(GRID), 0.1)), {"data": 0.0}),
    "triangular": lambda: (banana, 2 * over_a_normal(stats.norm.pdf(GRID**2, 0, 1.09**0.5)), {"tol": 0.003}),
    "recentred": lambda: (
        hierarchy,
        over_a_normal(stats.norm.pdf(Y[:, None], 0, (np.exp(GRID) + 1e-4) ** 0.5).prod(0)),
        {},
    ),
    "annealing": lambda: (walls, -60 * np.log(2), {"tol": 0.05}),
    "ridge": lambda: (product, over_a_normal(stats.norm.pdf(1, 0, np.exp(GRID))), {}),
    "units": lambda: family("exponential-rates"),
    "field": lambda: family("crossed"),
    "level integrated out": lambda: family("two-levels"),
    "chain": lambda: family("count-series"),
    "1 dimension": lambda: (
        labels,
        over_a_normal(((stats.norm.pdf(Y) + stats.norm.pdf(Y, GRID[:, None])) / 2).prod(1)),
        {},
    ),
    "starts": lambda: (from_likelihood(lambda p: -(float(p["x"]) ** 2), {"x": dist.Normal()}), -np.log(3) / 2, {}),
}


@pytest.mark.parametrize("word", ROUTES)
def test_a_route_is_right_and_its_result_prints_plots_and_is_stored(word, recovers, tmp_path):
    model, truth, options = ROUTES[word]()
    result = recovers(model, options.pop("data", None), truth, **options)
    assert word in str(result) and word in result._repr_html_()
    pyplot.close(result.plot()[0].figure)
    result.save(tmp_path / "result")
    assert str(load(tmp_path / "result")) == str(result)
    result.to_arviz(40).to_netcdf(str(tmp_path / "draws.nc"))
    with xarray.open_dataset(tmp_path / "draws.nc", group="posterior") as draws:
        assert draws.attrs["log_evidence"] == result.log_evidence and draws.sizes["draw"] == 10
