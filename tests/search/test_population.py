import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats

from benchmarks.zoo.rugged import RUGGED
from evidencecv import EvidenceWarning, estimate
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.evaluation.effort import Effort
from evidencecv.search.population import squeeze
from evidencecv.search.steps.gaussians import at_the_modes
from evidencecv.search.steps.populations import run_populations
from evidencecv.search.symmetry import find_symmetries

ZOO = {case.name: case for case in RUGGED}
WIDTHS, SHARES = np.array([[0.5], [0.02]]), np.array([0.1, 0.9])


def spike_on_a_slab():
    """Most mass lies in a spike that no tempered posterior shows until its power is nearly one."""
    x = sample("x", dist.Normal().expand([5]))
    factor("fit", jnp.logaddexp(*(dist.Normal(0.0, WIDTHS).log_prob(x).sum(1) + np.log(SHARES))))


def terraces():
    factor("height", -3 * jnp.floor(8 * jnp.abs(sample("x", dist.Uniform(-1.0, 1.0).expand([3]))).max()))


def squeezed(model, seed, size=512):
    problem, rng = Joint.of(CompiledModel(model, None)).problem(), np.random.default_rng(seed)
    points = rng.standard_normal((size, problem.dim))
    return squeeze(problem, points, problem.log_ratio(points), size, rng)


@pytest.mark.parametrize("seed", range(3))
def test_a_population_crosses_a_phase_transition(seed):
    masses = SHARES * stats.norm.pdf(0, 0, np.hypot(1, WIDTHS[:, 0])) ** 5
    run = squeezed(spike_on_a_slab, seed)
    assert abs(run.log_evidence - np.log(masses.sum())) < 4 * np.sqrt(run.levels / run.size)
    assert run.sample.least_log_evidence < np.log(masses.sum())
    assert np.mean(np.linalg.norm(run.sample.points, axis=1) < 0.12) == pytest.approx(masses[1] / masses.sum(), abs=0.1)


def test_plateaus_of_the_likelihood_keep_their_mass():
    steps, run = np.arange(8), squeezed(terraces, 0)
    truth = special.logsumexp(-3.0 * steps, b=((steps + 1) ** 3 - steps**3) / 8**3)
    assert abs(run.log_evidence - truth) < 4 * np.sqrt(run.levels / run.size)


def test_a_population_needs_no_other_map(only, recovers):
    only(run_populations)
    case = ZOO["two-decays"]
    assert recovers(case.model, case.data, case.truth()).diagnostics.route.startswith("population > folded")


def test_copies_of_a_mode_are_counted_in_more_dimensions_than_a_population_can_search(recovers):
    case, y = ZOO["lost-signs"], np.linspace(1, 3, 32)
    x = np.linspace(0, 3, 30001)[:, None]
    truth = np.log(np.trapezoid(stats.halfnorm.pdf(x) * stats.norm.pdf(y, x**2, 0.1), x, axis=0)).sum()
    assert recovers(case.model, {"y": y}, truth).diagnostics.route == "laplace > folded"


def needle():
    """Half the mass lies in a mode whose basin is a ten-thousandth of the prior."""
    x = sample("x", dist.Uniform().expand([3]))
    factor("fit", jnp.logaddexp(*dist.Normal(np.array([[0.4], [0.8]]), np.array([[0.08], [0.004]])).log_prob(x).sum(1)))


def test_a_thorough_search_finds_a_mode_that_no_climb_leads_to(recovers):
    recovers(needle, None, np.log(2), 1e-6, search="thorough")


def test_a_thorough_search_that_a_limit_rules_out_is_unreliable():
    with pytest.warns(EvidenceWarning, match="max_evals ended the search"):
        assert estimate(needle, search="thorough", max_evals=100_000, progress_bar=False).verdict == "unreliable"


@pytest.mark.parametrize("options", [{"search": "deep"}, {"search": "thorough", "proposal": "prior"}])
def test_a_search_that_cannot_apply_is_refused_by_name(options):
    with pytest.raises(ValueError, match="search"):
        estimate(needle, **options)


def network(last_scale):
    inputs = np.linspace(-2, 2, 7)[:, None]
    slopes, weights = (sample(name, dist.Normal().expand([3])) for name in ("slopes", "weights"))
    outputs = jnp.tanh(inputs * slopes) @ (weights * np.array([1.0, 1.0, last_scale]))
    sample("y", dist.Normal(outputs + sample("bias", dist.Normal()), 0.5), obs=np.sin(inputs[:, 0]) + 0.3)


@pytest.mark.parametrize(("last_scale", "most"), [(1.0, 48), (1.001, 16)])
def test_the_copies_of_hidden_units_are_counted_and_never_invented(last_scale, most):
    problem = Joint.of(CompiledModel(network, {"last_scale": last_scale})).problem()
    draws = np.random.default_rng(0).normal(size=(10, problem.dim))
    symmetries = find_symmetries(problem, draws)
    copies = round(np.exp(sum(each.log_copies for each in symmetries)))
    assert copies == most if last_scale == 1 else copies <= most
    for each in symmetries:
        moved = each.shuffled(draws, np.random.default_rng(1))
        np.testing.assert_allclose(problem.log_ratio(moved), problem.log_ratio(draws), rtol=1e-9)


def test_in_many_dimensions_tempered_chains_lead_to_a_mode_that_the_climbs_lost(only, monkeypatch, recovers):
    widths, centres = np.geomspace(0.03, 0.5, 36), np.array([[0.5], [-0.5]]) * (np.arange(36) < 3)

    def twins():
        factor(
            "fit", jnp.logaddexp(*dist.Normal(centres, widths).log_prob(sample("x", dist.Normal().expand([36]))).sum(1))
        )

    def one_mode(problem, modes):
        return modes[:1]

    only(at_the_modes, run_populations)
    monkeypatch.setattr("evidencecv.search.steps.locate.with_far_modes", one_mode)
    monkeypatch.setattr("evidencecv.search.steps.populations._THOROUGH_TEMPERED", Effort(512, 512, 1))
    truth = np.log(2) + stats.norm.logpdf(centres[0], 0, np.hypot(1, widths)).sum()
    assert recovers(twins, None, truth, search="thorough").diagnostics.route == "tempering > mixture"
