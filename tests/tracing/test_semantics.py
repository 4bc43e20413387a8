"""The model means what NumPyro says, however it is written."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.lax import fori_loop
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats

import evidencecv
from evidencecv import EvidenceWarning, ModelError, estimate

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(6, 2)), RNG.normal(size=6)


def gaussian(y, covariance):
    return stats.multivariate_normal(np.zeros(len(y)), covariance).logpdf(y)


def test_a_mask_under_to_event_hides_data_outside_the_support(recovers):
    def model():
        likelihood = dist.Uniform(0.0, sample("top", dist.Pareto(1.0, 2.0)), validate_args=False)
        sample("y", likelihood.expand([2]).mask(np.array([True, False])).to_event(1), obs=np.array([1.5, 90.0]))

    recovers(model, None, np.log(integrate.quad(lambda top: 2 / top**4, 1.5, np.inf)[0]))


def test_a_log_prob_that_goes_beyond_its_declared_support_is_believed(recovers):
    class Rounded(dist.Exponential):
        def log_prob(self, value):
            return jnp.where(value < 0, jnp.log(0.2), jnp.log(0.8) + jnp.log(self.rate) - self.rate * value)

    def model():
        sample("y", Rounded(sample("rate", dist.Exponential())), obs=np.array([-1.0, 1.0]))

    recovers(model, None, np.log(0.2 * 0.8 / 4))


def test_a_spike_and_slab_keeps_its_spike(recovers):
    def model():
        parts = [dist.Delta(0.0), dist.Normal(0.0, 2.0)]
        prior = dist.MixtureGeneral(dist.Categorical(np.array([0.6, 0.4])), parts, support=dist.constraints.real)
        sample("y", dist.Normal(sample("x", prior)), obs=1.0)

    recovers(model, None, np.log(np.array([0.6, 0.4]) @ stats.norm.pdf(1, 0, [1, 5**0.5])))


def test_a_posterior_in_the_valley_of_a_mixture_prior(recovers):
    def model():
        prior = dist.MixtureSameFamily(dist.Categorical(np.array([0.2, 0.8])), dist.Normal(np.array([-9.0, 12.0])))
        sample("y", dist.Normal(sample("x", prior), 0.1), obs=1.0)

    recovers(model, None, np.logaddexp.reduce(np.log([0.2, 0.8]) + stats.norm.logpdf(1, [-9, 12], 1.01**0.5)))


def test_no_name_changes_what_a_site_means():
    with pytest.raises(ModelError, match="improper"):
        estimate(lambda: sample("x_unwrapped", dist.ImproperUniform(dist.constraints.real, (), ())))
    with pytest.warns(EvidenceWarning, match="'x_centered'"):
        estimate(lambda: sample("y", dist.Normal(numpyro.param("x_centered", 1.0)), obs=0.0), progress_bar=False)


def test_a_latent_under_a_latent_mask_is_refused():
    def model():
        with handlers.mask(mask=sample("u", dist.Uniform()) < 0.999):
            effect = sample("effect", dist.Normal())
        sample("y", dist.Normal(effect), obs=1.0)

    with pytest.raises(ModelError, match="'effect' is masked by other latents"):
        estimate(model)


@pytest.mark.parametrize(
    "noise", [lambda: jax.random.normal(numpyro.prng_key()), handlers.block(lambda: sample("z", dist.Normal()))]
)
def test_a_random_likelihood_is_refused(noise):
    with pytest.raises(ModelError, match="random"):
        estimate(lambda: sample("y", dist.Normal(sample("x", dist.Normal()) + noise()), obs=1.0))


def test_imputation_gives_a_flat_prior_to_the_entries_that_are_observed_later(recovers):
    x = np.array([48.0, np.nan, 53.0])

    def model(x):
        filler = sample("filler", dist.Normal().expand([3]).mask(False))
        whole = sample("x", dist.Normal(50.0, 4.0), obs=jnp.where(np.isnan(x), filler, x))
        sample("y", dist.Normal(whole), obs=np.array([49.0, 45.0, 52.0]))

    truth = stats.norm.logpdf([48, 53, 49, 45, 52], [50, 50, 48, 50, 53], [4, 4, 1, 17**0.5, 1]).sum()
    assert recovers(model, x, truth).diagnostics.dim == 1


def test_scans_may_be_nested_and_scoped_twice(recovers):
    def panel(y):
        def row(_, values):
            def step(level, value):
                level = sample("level", dist.Normal(level))
                sample("y", dist.Normal(level), obs=value)
                return level, None

            with handlers.scope(prefix="row"):
                scan(step, 0.0, values)
            return None, None

        scan(row, None, y)

    def model(y):
        handlers.scope(panel, "north")(y[:2])
        handlers.scope(panel, "south")(y[2:])

    result = recovers(model, Y.reshape(3, 2), sum(gaussian(row, [[2, 1], [1, 3]]) for row in Y.reshape(3, 2)))
    assert result.posterior_samples(5)["north/row/level"].shape == (5, 2, 2)


START = jnp.zeros(())


def test_a_loop_may_start_from_32_bits_and_jax_is_left_as_it_was(recovers):
    def model():
        x = sample("x", dist.Normal())
        twice = fori_loop(0, 2, lambda _, total: total + x, START)
        sample("y", dist.Normal(jax.lax.scan(lambda total, _: (total + twice, None), START, length=2)[0]), obs=1.0)

    before = jax.lax.scan, fori_loop
    recovers(model, None, stats.norm(0, 17**0.5).logpdf(1))
    assert (jax.lax.scan, fori_loop) == before


def test_a_dict_in_deterministic_gives_a_site_for_each_array(recovers):
    def model():
        x = sample("x", dist.Normal())
        deterministic("summary", {"twice": 2 * x, "label": "text"})
        sample("y", dist.Normal(x), obs=1.0)

    draws = recovers(model, None, stats.norm(0, 2**0.5).logpdf(1)).posterior_samples(5)
    np.testing.assert_array_equal(draws["summary.twice"], 2 * draws["x"])


def by_matrix(x, y):
    sample("y", dist.Normal(x @ sample("b", dist.Normal().expand([2]))), obs=y)


def by_columns(x, y):
    b = sample("b", dist.Normal().expand([2]))
    sample("y", dist.Normal(b[0] * x["u"] + jnp.asarray(x.v) * b[1]), obs=y)


def by_vectors(u, v, y):
    b = sample("b", dist.Normal().expand([2]))
    sample("y", dist.Normal(b[0] * u + b[1] * v), obs=y)


@pytest.mark.parametrize("kind", ["lists", "pandas matrix", "pandas columns", "polars matrix", "polars table"])
def test_data_in_any_container(kind, recovers):
    import polars

    columns = {"u": X[:, 0], "v": X[:, 1]}
    model, data = {
        "lists": (by_matrix, {"x": X.tolist(), "y": Y.tolist()}),
        "pandas matrix": (by_matrix, {"x": pd.DataFrame(columns), "y": pd.Series(Y)}),
        "pandas columns": (by_columns, {"x": pd.DataFrame(columns), "y": Y}),
        "polars matrix": (by_matrix, {"x": polars.DataFrame(columns), "y": polars.Series(Y)}),
        "polars table": (by_vectors, polars.DataFrame(columns | {"y": Y, "name": list("abcdef")})),
    }[kind]
    assert not recovers(model, data, gaussian(Y, X @ X.T + np.eye(6))).warnings


def test_a_list_that_the_model_uses_as_one_stays_one(recovers):
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=np.array(y + y[:1]))

    recovers(model, {"y": [0.5, 1.0]}, gaussian(np.array([0.5, 1.0, 0.5]), 1 + np.eye(3)))


def test_a_network_with_priors_gets_no_warning_of_parameters(recovers):
    import equinox
    from numpyro.contrib.module import eqx_module, random_eqx_module

    layer = equinox.nn.Linear(2, "scalar", key=jax.random.key(0))

    def model(module):
        with plate("rows", 6):
            mean = jax.vmap(module)(X)
            sample("y", dist.Normal(mean), obs=Y)

    random = recovers(
        lambda: model(random_eqx_module("net", layer, dist.Normal())), None, gaussian(Y, 1 + X @ X.T + np.eye(6))
    )
    assert not random.warnings
    with pytest.warns(EvidenceWarning, match="net.params"):
        estimate(lambda: model(eqx_module("net", layer)), progress_bar=False)


def test_a_solver_that_gives_up_far_out_in_the_prior(recovers):
    import equinox

    def model():
        x = sample("x", dist.Normal(0.0, 3.0))
        sample("y", dist.Normal(equinox.error_if(x, x > 5, "too many steps"), 0.3), obs=0.0)

    with pytest.warns(EvidenceWarning, match="solver gives up"):
        recovers(model, None, stats.norm(0, 9.09**0.5).logpdf(0))


def test_a_latent_process_of_tinygp(recovers):
    import tinygp

    def model():
        process = tinygp.GaussianProcess(tinygp.kernels.ExpSquared(), X[:, 0], diag=1e-6)
        sample("y", dist.Normal(sample("f", process.numpyro_dist())), obs=Y)

    recovers(model, None, gaussian(Y, np.exp(-0.5 * (X[:, :1] - X[:, 0]) ** 2) + (1 + 1e-6) * np.eye(6)))


def faulty(x):
    return {}["missing"]


@pytest.mark.parametrize("call", [faulty, lambda x: jax.pure_callback(faulty, jax.ShapeDtypeStruct((), x.dtype), x)])
def test_an_exception_keeps_its_cause_and_the_users_line(call):
    with pytest.raises(ModelError, match=r'(?s)KeyError.*test_semantics.py", line \d+: return \{\}') as caught:
        estimate(lambda: sample("y", dist.Normal(call(sample("x", dist.Normal()))), obs=1.0), progress_bar=False)
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_folder_beside_the_library_holds_the_users_code():
    namespace = {}
    exec(compile("def model():\n    1 / 0", f"{Path(evidencecv.__file__).parent}_models/mine.py", "exec"), namespace)
    with pytest.raises(ModelError, match=r'mine.py", line 2'):
        estimate(namespace["model"])
