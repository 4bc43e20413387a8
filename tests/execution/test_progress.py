import pickle
import re
from dataclasses import replace

import numpyro.distributions as dist
import pandas
import pytest
from numpyro import sample
from tqdm import tqdm

from evidencecv import compare, estimate
from evidencecv.execution import progress


def model(scale=1.0):
    sample("y", dist.Normal(sample("mean", dist.Cauchy(0.0, scale)), 0.1), obs=2.0)


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "tqdm", lambda **options: tqdm(mininterval=0, **options))


def test_the_bar_shows_the_step_the_estimate_and_the_time_left(at_once, capsys):
    result = estimate(model)
    shown = capsys.readouterr().err
    assert "fitting laplace" in shown
    value, error = map(float, re.findall(r"ln Z (\S+) \+/- (\S+), \S+ evals, \d\d:\d\d, \d\d:\d\d left", shown)[-1])
    assert abs(value - result.log_evidence) < 5 * error + 1e-3
    estimate(model, progress_bar=False)
    assert not capsys.readouterr().err


def test_compare_names_its_model_and_prints_every_column(at_once, capsys, monkeypatch):
    table = compare({"narrow": model, "wide": lambda: model(9.0)})
    shown = capsys.readouterr().err
    assert "narrow: fitting" in shown and "wide: fitting" in shown and "2/2" in shown
    monkeypatch.setenv("COLUMNS", "80")
    for text in (str(table), str(table.round(3))):
        assert set(table.columns) <= set(text.split()) and "..." not in text
        assert max(map(len, text.splitlines())) <= 80
    copy = pickle.loads(pickle.dumps(table))
    assert type(copy) is pandas.DataFrame and copy.equals(table) and list(copy.attrs["results"]) == ["narrow", "wide"]

    result = table.attrs["results"]["wide"]
    assert "95% interval" in repr(result)
    doubted = replace(result, reliable=False)
    assert "95%" not in repr(doubted) + doubted._repr_html_()
