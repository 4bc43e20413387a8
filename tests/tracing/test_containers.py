"""Data as people hold it: in any container and any type it gives one ln Z, and a container keeps its own meaning."""

from decimal import Decimal
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from evidencecv import EvidenceWarning, ModelError, estimate

pytestmark = pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")

# Every type holds these exactly. The trials are at the top of int8, and squares and differences leave the narrow types.
COLUMNS = {"trials": [127, 127, 90, 101], "hits": [60, 71, 50, 3], "dose": [1, 20, 12, 127], "group": [0, 1, 1, 0]}
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
FLOATS = ["float16", "float32", "float64"]


def response(trials, hits, dose, group):
    offset = 0.1 * np.log(dose) - (dose * dose - 10 * trials) / 5000 + jnp.array([0.2, -0.1])[group]
    sample("hits", dist.Binomial(trials, logits=offset + sample("slope", dist.Normal()) * (dose / 100)), obs=hits)


@cache
def clean():
    trials, hits, dose, group = map(np.array, COLUMNS.values())
    grid = np.linspace(-6, 6, 4001)[:, None]
    logits = 0.1 * np.log(dose) - (dose**2 - 10 * trials) / 5000 + np.array([0.2, -0.1])[group] + grid * dose / 100
    terms = stats.binom.logpmf(hits, trials, special.expit(logits)).sum(axis=1) + stats.norm.logpdf(grid[:, 0])
    result = estimate(response, {name: np.array(values) for name, values in COLUMNS.items()})
    assert abs(result.log_evidence - special.logsumexp(terms) - np.log(0.003)) < 4 * result.std_error
    return result.log_evidence


def in_jax(array):
    with jax.enable_x64(True):
        return jnp.asarray(array)


def each_column(hold):
    return lambda arrays: {name: hold(array) for name, array in arrays.items()}


CONTAINERS = {
    "NumPy": dict,
    "big-endian": each_column(lambda array: array.astype(array.dtype.newbyteorder(">"))),
    "masked": each_column(np.ma.array),
    "objects": each_column(lambda array: array.astype(object)),
    "lists": each_column(list),
    "a tuple of tuples": lambda arrays: tuple(tuple(array.tolist()) for array in arrays.values()),
    "JAX": each_column(in_jax),
    "pandas": lambda arrays: pd.DataFrame(arrays, index=[9, 4, 7, 5]),
    "pandas, nullable": lambda arrays: pd.DataFrame(arrays).convert_dtypes(),
    "pandas, a categorical": lambda arrays: pd.DataFrame(arrays).astype({"group": "category"}),
    "polars": pl.DataFrame,
    "xarray": lambda arrays: xr.Dataset({name: ("row", array) for name, array in arrays.items()}),
}


def assert_one_evidence(container, types):
    arrays = {name: np.array(values, kind) for (name, values), kind in zip(COLUMNS.items(), types, strict=True)}
    result = estimate(response, CONTAINERS[container](arrays), progress_bar=False)
    assert result.reliable and result.log_evidence == pytest.approx(clean(), abs=1e-9)


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.tuples(*[st.sampled_from(INTEGERS + FLOATS)] * 3, st.sampled_from(INTEGERS)))
def test_any_container_and_any_types_give_one_evidence(container, types):
    assert_one_evidence(container, types)


@pytest.mark.sweep
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_and_every_type_give_one_evidence(container):
    for kind in INTEGERS + FLOATS:
        assert_one_evidence(container, [kind] * 3 + [kind if kind in INTEGERS else "int8"])


X, Y = np.array([0.5, 2.0, 3.5, 9.0]), np.array([-0.7, -0.4, 0.3, 1.2])
LABELS = [2, 0, 3, 1]
STANDARD = (X - X.mean()) / X.std(ddof=1)


def slope_on(x, y=Y):
    sample("y", dist.Normal(sample("slope", dist.Normal()) * x, 0.3), obs=y)


def evidence(x, y=Y):
    return stats.multivariate_normal.logpdf(y, cov=0.09 * np.eye(len(y)) + np.outer(x, x))


def in_a_table(table):
    table["z"] = (table.x - table["x"].mean()) / table.x.std()
    sample("y", dist.Normal(table[["z"]] @ sample("slope", dist.Normal().expand([1])), 0.3), obs=table.y.values)


def in_place(x):
    x -= x.mean()
    slope_on(x / x.std())


def in_a_scan(x):
    slope, rows = sample("slope", dist.Normal()), (x / x.std(), Y)
    scan(lambda _, row: (None, sample("y", dist.Normal(slope * row[0], 0.3), obs=row[1])), None, rows)


SERIES = pd.Series(X, LABELS)
MEANINGS = {
    "converted by the model": (lambda x: slope_on(jnp.asarray((x - x.mean()) / x.std())), SERIES, STANDARD),
    "left to the library": (lambda x: slope_on((x - x.mean()) / x.std()), SERIES, STANDARD),
    "polars": (lambda x: slope_on((x - x.mean()) / x.std()), pl.Series(X), STANDARD),
    "NumPy's deviation": (lambda x: slope_on(x / np.std(x)), SERIES, X / X.std()),
    "in place": (in_place, SERIES, STANDARD),
    "in a scan": (in_a_scan, SERIES, X / X.std(ddof=1)),
    "a table": (in_a_table, pd.DataFrame({"x": X, "y": Y, "name": list("abcd")}), STANDARD),
    "its own attributes": (lambda x: slope_on(x.values * x.iloc[0] + x.index.to_numpy()), SERIES, X / 2 + LABELS),
    "labels": (lambda x: slope_on(x[np.arange(4)].to_numpy()), SERIES, X[np.argsort(LABELS)]),
    "its type": (lambda x: slope_on(X * isinstance(x, pd.Series)), SERIES, X),
    "an array's methods": (lambda x: slope_on(x[:, None].reshape(-1)), SERIES, X),
    "sorted by NumPy": (lambda x: slope_on(np.unique(x) + x), pl.Series(X[::-1]), X + X[::-1]),
    "text": (lambda x: slope_on(x == "m"), pd.Series(list("mfmm")), np.array([1.0, 0, 1, 1])),
    "decimals": (slope_on, pd.Series([Decimal(each) for each in X]), X),
    "records": (lambda x: slope_on(x["a"] ** 2), np.array([(12,), (1,), (2,), (3,)], [("a", "i1")]), [144, 1, 4, 9]),
    "a raw key": (lambda x: slope_on(X + 0 * jax.random.normal(x)), np.array([0, 7], np.uint32), X),
    "lax": (lambda x: slope_on(jax.lax.add(x, np.int32(1))), np.arange(4, dtype=np.int32), np.arange(1.0, 5)),
}


@pytest.mark.parametrize("name", MEANINGS)
def test_a_container_keeps_its_meaning(name, recovers):
    model, data, predictor = MEANINGS[name]
    before = repr(data)
    recovers(model, (data,), evidence(predictor))
    assert repr(data) == before


@pytest.mark.parametrize(
    ("model", "labels", "predictor", "said"),
    [
        (lambda x, w: slope_on(x[np.arange(4)]), LABELS, X[np.argsort(LABELS)], "look-up by the labels"),
        (lambda x, w: slope_on(x + w), LABELS, X[np.argsort(LABELS)] + X, "alignment by the labels"),
        (lambda x, w: slope_on(x - x[0]), [5, 6, 7, 8], X - X[0], "plain arrays"),
    ],
)
def test_a_model_that_may_mean_labels_or_positions_is_told_which_it_got(model, labels, predictor, said, recovers):
    with pytest.warns(EvidenceWarning, match=said):
        recovers(model, (pd.Series(X, labels), pd.Series(X)), evidence(predictor))


HIDDEN = np.ma.masked_equal([-0.7, -999, 0.3, 1.2], -999)


def under(mask, y):
    slope = sample("slope", dist.Normal())
    with handlers.mask(mask=mask):
        sample("y", dist.Normal(slope * X, 0.3), obs=y)


@pytest.mark.parametrize(
    "model",
    [
        lambda y: under(~np.ma.getmaskarray(y), np.ma.getdata(y)),
        lambda y: under(~y.mask, y),
        lambda y: under(~np.isnan(y), y),
        lambda y: slope_on(X[~y.mask], y.compressed()),
    ],
)
def test_a_model_may_read_a_mask(model, recovers):
    recovers(model, HIDDEN, evidence(X[~HIDDEN.mask], HIDDEN.compressed()))


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (lambda y: slope_on(X, y), HIDDEN),
        (lambda y: slope_on(X, jnp.array(y)), HIDDEN),
        (lambda: slope_on(X, HIDDEN), None),
        (lambda y: slope_on(X, y), pd.Series([1, None, 0, 1], dtype="Int8")),
        (lambda y: slope_on(X, y), pd.Series([True, None, False, True], dtype="boolean")),
        (lambda y: slope_on(X, y), pl.Series([1, None, 0, 1], dtype=pl.UInt32)),
    ],
)
def test_a_missing_value_never_passes_for_data(model, data):
    with pytest.raises(ModelError, match="'y' observes 1 NaN"):
        estimate(model, data)


def test_text_stays_text():
    with pytest.raises(ModelError, match="'y' observes object values"):
        estimate(lambda y: slope_on(X, y), pd.Series(["1", "2", None, "4"]))
