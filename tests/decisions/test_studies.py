import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample
from scipy import integrate, stats

from evidencecv import EvidenceWarning, ModelError, estimate_many
from evidencecv.density.joint import Joint

RNG = np.random.default_rng(0)
ROWS = [RNG.normal(0.3, 1, 12) for _ in range(8)]


def shifted(y, scale=1.0):
    sample("y", dist.Normal(sample("mean", dist.Normal(0, scale)), 1.0), obs=y)


def null(y):
    sample("y", dist.Normal(), obs=y)


def exact(y, scale=1.0):
    return stats.multivariate_normal.logpdf(y, cov=scale**2 + np.eye(len(y)))


def agrees(table, truths, value="log_evidence", error="std_error"):
    assert table["reliable"].all() and (table["std_error"] <= 0.01).all()
    assert (abs(table[value] - truths) < 4 * table[error] + 1e-7).all()


def test_each_row_matches_its_closed_form_whatever_its_size_and_prior():
    scales = [1.0] * 4 + [2.0, 3.0, 1.0, 5.0]
    datasets = {f"study {at}": {"y": y[: 12 - (at == 6)], "scale": scales[at]} for at, y in enumerate(ROWS)}
    table = estimate_many(shifted, datasets, against=null)
    assert list(table.index) == list(datasets)
    assert list(table) == ["log_evidence", "std_error", "reliable", "log_bayes_factor", "log_bayes_factor_error"]
    truths = np.array([exact(**data) for data in datasets.values()])
    agrees(table, truths)
    truths -= [exact(data["y"], 0.0) for data in datasets.values()]
    agrees(table, truths, "log_bayes_factor", "log_bayes_factor_error")


def test_a_model_may_read_its_data_in_python():
    """The density of the uniform is the same for all of them, and its bounds move only from the fourth on."""

    def model(y):
        low = float(np.floor(y[0]))
        sample("y", dist.Normal(sample("mean", dist.Uniform(low, low + 1)), 2.0 if y[1] > 0 else 1.0), obs=y)

    def truth(y):
        density = lambda mean: stats.norm.pdf(y, mean, 1 + (y[1] > 0)).prod()  # noqa: E731
        return np.log(integrate.quad(density, np.floor(y[0]), np.floor(y[0]) + 1, epsabs=0)[0])

    datasets = np.array([[0.1, 1], [0.2, 2], [0.3, 3], [4.5, 1], [7.5, 2], [-3.5, 2], [0.5, -1]])
    agrees(estimate_many(model, datasets), list(map(truth, datasets)))


def test_a_mode_that_the_first_data_set_lacks_is_found():
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal(0.3, 1)) ** 2, 0.1), obs=y)

    def truth(y):
        x = np.linspace(-4, 4, 40001)
        return np.log(np.trapezoid(stats.norm.pdf(x, 0.3) * stats.norm.pdf(y, x**2, 0.1), x))

    agrees(estimate_many(model, values := [-0.2, -0.1, 1.0, 3.0]), list(map(truth, values)))


def test_a_mixed_model():
    group = np.arange(120) // 3

    def model(y):
        levels = sample("spread", dist.Uniform(0, 2)) * sample("z", dist.Normal().expand([40]))
        sample("y", dist.Normal(levels[group], 1.0), obs=y)

    def truth(y):
        density = lambda s: stats.multivariate_normal.pdf(y.reshape(40, 3), cov=s**2 + np.eye(3)).prod()  # noqa: E731
        return np.log(integrate.quad(density, 0, 2, epsabs=0)[0] / 2)

    datasets = [RNG.normal(RNG.normal(0, spread, 40)[group]) for spread in (1.0, 0.0, 0.5, 1.8)]
    agrees(estimate_many(model, datasets), list(map(truth, datasets)))


def test_each_row_has_its_own_verdict_and_a_failure_loses_no_other():
    def model(y, index):
        sample("y", dist.Normal(sample("means", dist.Normal().expand([2]))[index], 1.0), obs=y)

    datasets = [{"y": y[:2], "index": np.arange(2)[:: (-1) ** at]} for at, y in enumerate(ROWS)]
    datasets[0]["y"] = datasets[5]["y"] = np.array([np.nan, 0.0])
    datasets[6]["index"] = np.array([1, 2])
    with pytest.warns(EvidenceWarning) as caught:
        table = estimate_many(model, datasets)
    said = " ".join(str(warning.message) for warning in caught)
    assert "data set 0; data set 5: It failed" in said and "data set 6: The estimate is unreliable" in said
    assert table["log_evidence"][[0, 5]].isna().all() and not table["reliable"][6]
    agrees(table.drop([0, 5, 6]), [stats.norm.logpdf(ROWS[at][:2], 0, 2**0.5).sum() for at in (1, 2, 3, 4, 7)])


def test_workers_change_no_row_and_one_that_dies_loses_only_its_own():
    def model(y):
        if len(y) == 1:
            os._exit(1)
        sample("y", dist.Normal(sample("mean", dist.Normal()), 1.0), obs=y)

    with (
        ProcessPoolExecutor(2, get_context("spawn")) as pool,
        pytest.warns(EvidenceWarning, match="set 8: .* was lost"),
    ):
        spread = estimate_many(model, [*ROWS, np.ones(1)], executor=pool)
    assert pd.DataFrame(spread[:8]).equals(pd.DataFrame(estimate_many(model, ROWS)))


def test_a_checkpoint_resumes_without_evaluating_again(tmp_path, monkeypatch):
    first = estimate_many(shifted, ROWS[:4], checkpoint=tmp_path)
    monkeypatch.setattr(Joint, "evaluate", None)
    assert estimate_many(shifted, ROWS[:4], checkpoint=tmp_path).equals(first)


def test_a_table_is_split_by_its_groups():
    table = pd.DataFrame({"study": np.repeat(["a", "b"], 12), "y": np.r_[ROWS[0], ROWS[1]]})
    found = estimate_many(lambda y: shifted(jnp.asarray(y)), table.groupby("study"))
    assert list(found.index) == ["a", "b"]
    agrees(found, [exact(ROWS[0]), exact(ROWS[1])])
    with pytest.raises(TypeError, match="groupby"):
        estimate_many(shifted, table)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`datasets` is empty"):
        estimate_many(shifted, [])
    with pytest.raises(TypeError, match="`against` is a float"):
        estimate_many(shifted, ROWS, against=1.0)
    with pytest.raises(ModelError, match="'scael', which no model takes"):
        estimate_many(shifted, [{"y": ROWS[0], "scael": 1.0}])
    with pytest.raises(ModelError, match="NaN"):
        estimate_many(shifted, [np.full(2, np.nan)] * 2)
