"""These tests run on ArviZ 0.23 and on 1.x."""

import subprocess
import sys

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot

import evidencecv
from evidencecv.models import dipper

IS_OLD = arviz.__version__.startswith("0.")


def test_the_summary_agrees_with_a_long_nuts_run():
    data = dipper.load_data()
    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(dipper.model), num_warmup=1000, num_samples=20_000, progress_bar=False
    )
    chain.run(jax.random.key(0), **data)
    result = evidencecv.estimate(dipper.model, data, progress_bar=False)
    ours = arviz.summary(result.to_arviz(), round_to=8)
    theirs = arviz.summary(arviz.from_numpyro(chain), round_to=8).loc[ours.index]
    assert len(ours) == 12
    scores = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
    assert np.abs(scores).max() < 4
    assert ours["mcse_mean"].max() < 0.01
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


def test_importing_arviz_first_leaves_numpyro_whole():
    code = "import arviz, evidencecv, numpyro; numpyro.factor('penalty', 0.0)"
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_the_container_carries_the_evidence(result):
    data = result.to_arviz(num_samples=1000)
    assert type(data).__name__ == ("InferenceData" if IS_OLD else "DataTree")
    assert data.posterior["x"].shape == data.posterior["sign.of x"].shape == (4, 250, 2)
    for attributes in (data.attrs, data.posterior.attrs):
        assert attributes["log_evidence"] == result.log_evidence
        assert attributes["log_evidence_std_error"] == result.std_error
        assert attributes["log_evidence_reliable"] == 1
    assert result.to_arviz(num_samples=7).posterior["total"].shape == (1, 7)


def test_a_loaded_result_exports_the_same_draws(result, tmp_path):
    result.save(tmp_path / "result")
    loaded = evidencecv.load(tmp_path / "result").to_arviz()
    np.testing.assert_array_equal(loaded.posterior["x"], result.to_arviz().posterior["x"])


@pytest.mark.parametrize("name", ["plot_forest", "plot_trace", "plot_posterior" if IS_OLD else "plot_dist"])
def test_arviz_plots_it(result, name):
    getattr(arviz, name)(result.to_arviz(), var_names=["x", "total"], backend="matplotlib")
    assert any(ax.has_data() for ax in pyplot.gcf().axes)
    pyplot.close("all")


def test_the_export_of_renamed_sites_serves_as_posterior(recovers):
    def model():
        mean = numpyro.handlers.scope(numpyro.sample, "part")("a", dist.Normal())
        numpyro.sample("y", dist.Normal(mean + numpyro.sample("draw", dist.Normal())), obs=0.0)

    truth = -np.log(6 * np.pi) / 2
    recovers(model, None, truth, posterior=recovers(model, None, truth).to_arviz())
