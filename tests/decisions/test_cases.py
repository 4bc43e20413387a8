"""The one runner behind every table: whole runs, checkpoints and failures."""

import errno
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import factor, sample
from scipy import special, stats

import evidencecv
from evidencecv import EvidenceWarning, ModelError, estimate, estimate_many, sensitivity, sequential
from evidencecv.execution.journal import Journal
from tests.stored_models import CALLS, TABLES, Y, line_truth, slow_line

GRID = np.linspace(-70, 70, 70001)


def with_outliers(y, shape, rate):
    mean, weight = sample("mean", dist.Normal(0, 10)), sample("weight", dist.Gamma(shape, rate))
    sample("count", dist.Poisson(weight), obs=3)
    factor("y", jnp.logaddexp(dist.Normal(mean, 0.3).log_prob(y), dist.Normal(0, 10).log_prob(y)))


def truth_with_outliers(y, shape, rate):
    terms = np.logaddexp(stats.norm.logpdf(y, GRID[:, None], 0.3), stats.norm.logpdf(y, 0, 10)).sum(axis=1)
    of_the_mean = special.logsumexp(terms + stats.norm.logpdf(GRID, 0, 10), b=GRID[1] - GRID[0])
    return of_the_mean + stats.nbinom.logpmf(3, shape, rate / (1 + rate))


def clusters(far, count, shape, rate):
    y = 0.3 * np.cos(np.arange(10.0)) + far * (np.arange(10) < count)
    return {"y": y, "shape": shape, "rate": rate}


def shifted(y, scale=1.0):
    sample("y", dist.Normal(sample("mean", dist.Normal(0, scale)), 1.0), obs=y)


@given(
    st.lists(
        st.builds(clusters, st.floats(-45, 45), st.integers(0, 10), st.floats(0.5, 30), st.floats(0.1, 10)),
        min_size=2,
        max_size=3,
    )
)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
def test_each_row_is_what_estimate_gives_however_far_it_is_from_the_first(later):
    datasets = [clusters(0.0, 0, 2.0, 4.0), *later]
    table = estimate_many(with_outliers, datasets, progress_bar=False)
    assert table["reliable"].all()
    for row, data in zip(table.itertuples(), datasets, strict=True):
        alone = estimate(with_outliers, data, progress_bar=False)
        assert abs(row.log_evidence - alone.log_evidence) < 4 * np.hypot(row.std_error, alone.std_error)
        assert abs(row.log_evidence - truth_with_outliers(**data)) < 4 * row.std_error + 1e-6


def test_a_row_does_not_depend_on_the_others_and_has_its_own_seed():
    both, alone = (estimate_many(shifted, dict.fromkeys(keys, Y))["log_evidence"] for keys in ("ab", "b"))
    assert both["b"] == alone["b"] != both["a"]


def test_an_extreme_value_spoils_no_other_row():
    def model(df):
        sample("y", dist.StudentT(df, sample("mean", dist.Normal()), 1.0), obs=Y)

    means = np.linspace(-8, 8, 2001)
    table = sensitivity(model, vary={"df": [3.0, 10.0, 30.0, 1e14]})
    for row, noise in zip(table.itertuples(), (stats.t(3), stats.t(10), stats.t(30), stats.norm), strict=True):
        truth = special.logsumexp(noise.logpdf(Y - means[:, None]).sum(1) + stats.norm.logpdf(means), b=0.008)
        assert abs(row.log_evidence - truth) < 4 * row.std_error + 1e-6


def test_the_keys_of_every_data_set_are_checked():
    with pytest.raises(ModelError, match="data set 1 has 'sacle'"):
        estimate_many(shifted, [{"y": Y, "scale": 5.0}, {"y": Y, "sacle": 5.0}])


@pytest.mark.parametrize(
    "split", [lambda own: pd.DataFrame(own).groupby("study"), lambda own: polars.DataFrame(own).group_by("study")]
)
def test_a_grouped_table_is_split_whatever_its_columns_are_called(split):
    table = estimate_many(shifted, split({"study": list("aabb"), "items": [8] * 4, "y": Y}))
    assert table["log_evidence"][["a", "b"]].tolist() == pytest.approx([line_truth(Y[:2]), line_truth(Y[2:])], abs=1e-4)


@pytest.mark.parametrize("role", ["model", "against"])
def test_a_broken_model_is_reported_before_the_other_has_run_its_rows(role):
    seen = set()

    def sound(y):
        seen.add(float(y[0]))
        shifted(y)

    def broken(y):
        raise NameError("a slip")

    with pytest.raises(ModelError, match="a slip"):
        estimate_many(datasets=np.arange(9.0)[:, None], **{"model": sound, "against": sound, role: broken})
    assert len(seen) <= 1


def calls_of(function, *args, **options):
    CALLS.clear()
    table = function(*args, progress_bar=False, **options)
    assert table["reliable"].all()
    return table, len(CALLS)


@pytest.mark.usefixtures("everything_is_slow")
def test_only_a_mended_data_set_runs_again_and_its_old_file_is_kept(tmp_path):
    _, first = calls_of(estimate_many, slow_line, [9 * Y, 2 * Y, 3 * Y], checkpoint=tmp_path)
    stored = {path: path.read_bytes() for path in tmp_path.iterdir()}
    table, again = calls_of(estimate_many, slow_line, [Y, 2 * Y, 3 * Y], checkpoint=tmp_path)
    assert table["log_evidence"].tolist() == pytest.approx([line_truth(n * Y) for n in (1, 2, 3)], abs=1e-3)
    assert again < first / 2 and all(path.read_bytes() == content for path, content in stored.items())


@pytest.mark.usefixtures("everything_is_slow")
def test_more_counts_of_rows_reuse_the_others(tmp_path):
    _, first = calls_of(sequential, slow_line, Y, rows=[1, 2], checkpoint=tmp_path)
    _, again = calls_of(sequential, slow_line, Y, rows=[1, 2, 4], checkpoint=tmp_path)
    assert again < 0.75 * first and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("failing", [(Journal, "_write"), (Path, "mkdir")])
def test_a_full_disk_costs_no_row(failing, tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(*failing, full)
    with pytest.warns(EvidenceWarning, match="No space"):
        table = estimate_many(shifted, [Y, 2 * Y], checkpoint=tmp_path / "runs")
    assert table["log_evidence"].tolist() == pytest.approx([line_truth(Y), line_truth(2 * Y)], abs=1e-4)


@pytest.mark.usefixtures("everything_is_slow")
@pytest.mark.parametrize(
    ("name", "truths"),
    [
        ("compare", [line_truth(Y)]),
        ("estimate_many", [line_truth(Y), line_truth(2 * Y)]),
        ("sequential", [line_truth(Y[:2]), line_truth(Y)]),
        ("sensitivity", [line_truth(Y, 0.5), line_truth(Y, 2.0)]),
        ("effects", [line_truth(Y) - line_truth(Y, 0.0)]),
    ],
)
def test_a_folder_of_the_third_release_resumes(name, truths, request, tmp_path):
    folder = shutil.copytree(request.path.parents[1] / "execution/fixtures/folder-1193436", tmp_path / "runs")
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    args, options = TABLES[name]
    table, _ = calls_of(getattr(evidencecv, name), *args, checkpoint=folder, **options)
    assert table["log_bayes_factor" if name == "effects" else "log_evidence"].tolist() == pytest.approx(
        truths, abs=1e-3
    )
    assert set(folder.iterdir()) == set(stored), "each row goes on in its own old file"
    assert all(path.read_bytes().startswith(content) for path, content in stored.items())
