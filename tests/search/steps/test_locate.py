import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import stats

from evidencecv import EvidenceWarning, estimate
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.search.climb import climb
from evidencecv.search.modes import approximate
from evidencecv.search.steps.gaussians import at_the_modes

CENTRE, WIDTHS = np.r_[1.1, -0.9, np.zeros(8)], np.r_[0.04, 0.04, np.full(8, 0.15)]
SHARES = np.array([0.85, 0.15])


def bumps(x):
    parts = dist.Normal(0.0, 0.15).log_prob(x), dist.Normal(CENTRE, WIDTHS).log_prob(x)
    return jnp.stack([part.sum(-1) for part in parts], -1) + np.log(SHARES)


def minor_mode():
    factor("modes", jnp.logaddexp(*bumps(sample("x", dist.Normal().expand([10])))))


@pytest.mark.parametrize("seed", range(4))
def test_a_cheap_model_gets_hundreds_of_starts_and_finds_a_minor_mode(seed, recovers):
    masses = [stats.norm.pdf(m, 0, np.hypot(1, s)).prod() for m, s in ((np.zeros(10), 0.15), (CENTRE, WIDTHS))]
    result = recovers(minor_mode, None, np.log(SHARES @ masses), seed=seed)
    found = result.diagnostics
    assert found.num_modes == 2
    assert found.num_starts >= 256
    assert 3 / found.num_starts < found.smallest_basin < 3 / 256
    assert f"2 modes from {found.num_starts} starts" in repr(result)


def test_climbs_stay_in_the_basin_where_they_start():
    starts = np.random.default_rng(0).normal(size=(3000, 10))
    inside = np.asarray(bumps(starts)).argmax(axis=1) == 1
    ends = climb(Joint.of(CompiledModel(minor_mode, None)).problem(), starts)[0]
    assert inside.sum() > 50
    assert (ends[inside, 0] > 1).mean() > 0.9
    assert np.abs(ends[ends[:, 0] < 1]).max() < 1e-2


def signs():
    """4,096 modes, one for each pattern of signs."""
    sample("y", dist.Normal(jnp.abs(sample("x", dist.Normal().expand([12]))), 0.05), obs=np.ones(12))


def test_more_modes_than_climbs_can_list_are_never_reliable(only):
    only(at_the_modes)
    with pytest.warns(EvidenceWarning, match="kept ending at new modes"):
        assert not estimate(signs, progress_bar=False).reliable


def test_prior_draws_report_no_search():
    found = estimate(lambda: factor("fit", sample("x", dist.Uniform())), proposal="prior").diagnostics
    assert (found.num_starts, found.num_modes) == (0, 0)
    assert np.isnan(found.smallest_basin)


def located(y, unit):
    sample("y", dist.Normal(sample("time", dist.Normal(0.0, 2e9 * unit)), 0.01 * unit), obs=y)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_a_posterior_far_narrower_than_its_prior_is_not_taken_for_noise(unit, recovers):
    y = 1.7e6 + 0.01 * np.random.default_rng(0).normal(size=20)
    scatter = stats.norm.logpdf(y, y.mean(), 0.01).sum() - stats.norm.logpdf(0, 0, 0.01 / 20**0.5)
    truth = scatter + stats.norm.logpdf(y.mean(), 0, 2e9) - 20 * np.log(unit)
    recovers(located, {"y": y * unit, "unit": unit}, truth, 1e-6)


@pytest.mark.parametrize(("first", "width"), [(3.0, 0.5), (-0.9, 2.0)])
def test_a_modes_gaussian_in_many_dimensions_has_its_curvature_up_to_twice_the_priors_width(first, width):
    curvatures = np.r_[first, np.linspace(0, 8, 519)]

    def model():
        factor("bowl", -0.5 * curvatures @ sample("x", dist.Normal().expand([520])) ** 2)

    mode = approximate(Joint.of(CompiledModel(model, None)).problem().prepared(), np.zeros(520), 0.0)
    assert np.linalg.norm(mode.gaussian.axes, axis=1) == pytest.approx(np.r_[width, (1 + curvatures[1:]) ** -0.5])
