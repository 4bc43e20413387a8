"""`posterior=`: draws already at hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

from benchmarks.zoo import CASES
from evidencecv import ModelError, estimate
from evidencecv.models import dipper

Y = np.array([0.5, 2.0])
TRUTH = stats.norm(0, 1.01**0.5).logpdf(Y).sum()


def means(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal().expand([2])), 0.1), obs=y)


def exact_draws(y, shape=(1000,), width=1.0):
    return np.random.default_rng(0).normal(y / 1.01, width / 101**0.5, (*shape, 2))


def nuts(model, data):
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), **data)
    return mcmc


def test_an_mcmc_object_and_its_arviz_data_save_evaluations(recovers):
    import arviz

    data = dipper.load_data()
    mcmc, without = nuts(dipper.model, data), estimate(dipper.model, data)
    for posterior in (mcmc, arviz.from_numpyro(mcmc)):
        assert recovers(dipper.model, data, -348.648927, 1e-6, posterior=posterior).num_evals < without.num_evals


@pytest.mark.parametrize("shape", [(1000,), (4, 250)])
def test_a_dict_with_chains_apart_or_joined(shape, recovers):
    result = recovers(means, Y, TRUTH, posterior={"mean": exact_draws(Y, shape)})
    assert result.num_evals < estimate(means, Y).num_evals


@pytest.mark.parametrize("name", ["dirichlet-transitions", "wishart-precision", "scan-state-space", "funnel-inverted"])
def test_draws_are_traced_back_through_every_kind_of_chart(name, recovers):
    case = next(case for case in CASES if case.name == name)
    draws = estimate(case.model, case.data, progress_bar=False).posterior_samples(2000)
    recovers(case.model, case.data, case.truth(), posterior=draws)


@pytest.mark.parametrize(
    ("posterior", "pattern"),
    [
        ({"other": exact_draws(Y)}, "no draws of site 'mean'"),
        ({"mean": np.zeros((1000, 3))}, "shape.*'mean'"),
        ({"mean": exact_draws(Y, (5,))}, "at least"),
        ({"mean": np.full((1000, 2), np.nan)}, "'mean' outside the support"),
        ({"mean": exact_draws(Y + 0.5)}, "not typical"),
        ({"mean": exact_draws(0 * Y, width=10)}, "not typical"),
        ([1.0, 2.0], "list"),
    ],
)
def test_draws_of_another_model_are_refused(posterior, pattern):
    with pytest.raises(ModelError, match=pattern):
        estimate(means, Y, posterior=posterior)


def test_a_chain_stuck_in_one_mode_does_not_halve_the_answer(recovers):
    def twins():
        x = numpyro.sample("x", dist.Uniform(-10.0, 10.0).expand([3]))
        numpyro.factor("fit", jnp.logaddexp(*(dist.Normal(centre, 0.2).log_prob(x).sum() for centre in (-5.0, 5.0))))

    stuck = {"x": np.random.default_rng(0).normal(5, 0.2, (2000, 3))}
    recovers(twins, None, np.log(2 / 20**3), posterior=stuck)
