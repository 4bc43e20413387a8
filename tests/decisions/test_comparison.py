import pickle
from dataclasses import replace
from math import inf, log

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from scipy import stats

from evidencecv import EvidenceWarning, ModelError, average, bayes_factor, compare, estimate, plot_compare

pytestmark = pytest.mark.filterwarnings("error::evidencecv.errors.EvidenceWarning")


def coin(strength):
    def model(heads):
        bias = numpyro.sample("bias", dist.Beta(strength, strength))
        numpyro.sample("heads", dist.Binomial(10, bias), obs=heads)

    return model


def improper(heads):
    numpyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))


@pytest.fixture(scope="module")
def having():
    result = estimate(coin(1.0), 2, progress_bar=False)
    return lambda value, error=0.01, **rest: replace(result, log_evidence=value, std_error=error, **rest)


def test_models_are_ranked_as_the_closed_form_says():
    table = compare({"fair": coin(20.0), "any": coin(1.0)}, {"heads": 2}, seed=3, progress_bar=False)
    evidences = stats.betabinom.pmf(2, 10, [1, 20], [1, 20])
    assert list(table.index) == ["any", "fair"]
    assert (abs(table["log_evidence"] - np.log(evidences)) < 4 * table["std_error"] + 1e-9).all()
    assert (abs(table["probability"] - evidences / evidences.sum()) < 4 * table["probability_error"] + 1e-9).all()
    assert table.equals(compare({"any": coin(1.0), "fair": coin(20.0)}, {"heads": 2}, seed=3, progress_bar=False))


def test_the_table_by_hand(having):
    table = compare({"b": having(-1000 - log(3), 0.004), "a": having(-1000.0, 0.003)})
    assert table.to_dict("list") == {
        "log_evidence": [-1000, -1000 - log(3)],
        "std_error": [0.003, 0.004],
        "log_bayes_factor": pytest.approx([0, -log(3)]),
        "log_bayes_factor_error": pytest.approx([0, 0.005]),
        "probability": pytest.approx([0.75, 0.25]),
        "probability_error": pytest.approx([0.75 * 0.25 * 0.005] * 2, rel=1e-4),
        "ranking_open": [False, False],
        "reliable": [True, True],
    }
    assert pickle.loads(pickle.dumps(table)).equals(table)


@pytest.mark.parametrize("prior", [{"b": 0.9, "a": 0.1}, [1, 9]])
def test_prior_probabilities_can_change_the_winner(having, prior):
    table = compare({"a": having(log(3)), "b": having(0.0)}, prior=prior)
    assert table["probability"].to_dict() == pytest.approx({"b": 0.75, "a": 0.25})
    assert table["log_bayes_factor"].tolist() == pytest.approx([0, log(3)])


@pytest.mark.parametrize("prior", [{"a": 1}, {"a": 1, "b": 1, "c": 1}, [1], [0, 0], [-1, 2], [1, np.nan], "equal"])
def test_bad_priors_are_refused(having, prior):
    with pytest.raises(ValueError, match="`prior`"):
        compare({"a": having(0.0), "b": having(1.0)}, prior=prior)


def test_an_open_ranking_is_announced(having):
    with pytest.warns(EvidenceWarning, match="ranking of 'a', 'b' open"):
        table = compare({"a": having(0.0), "b": having(-0.02), "c": having(-1.0)})
    assert table["ranking_open"].tolist() == [True, True, False]


def test_a_factor_beside_observations_is_announced(having):
    def without_its_constant(heads):
        bias = numpyro.sample("bias", dist.Uniform())
        numpyro.factor("heads", heads * jnp.log(bias) + (10 - heads) * jnp.log1p(-bias))

    hidden = estimate(without_its_constant, 2, progress_bar=False)
    for conclude in (compare, average, lambda results: bayes_factor(*results.values())):
        with pytest.warns(EvidenceWarning, match="No site of '(factor|second)' has observations.*constant"):
            conclude({"observed": having(0.0), "factor": hidden})
    assert len(compare({"factor": hidden, "another": replace(hidden, log_evidence=0.0)})) == 2


def test_an_unreliable_result_is_announced(having):
    empty = having(-inf, inf, reliable=False, warnings=["No mass was found."])
    with pytest.warns(EvidenceWarning, match="'empty' is unreliable.*No mass was found"):
        table = compare({"empty": empty, "a": having(0.0)})
    assert table["probability"].to_dict() == {"a": 1, "empty": 0}
    assert table["reliable"].tolist() == [True, False]


def test_one_failure_loses_nothing(having):
    with pytest.warns(EvidenceWarning, match="'broken' failed.*slope"):
        table = compare({"broken": improper, "any": coin(1.0), "done": having(-log(33))}, 2, progress_bar=False)
    assert list(table.index) == ["any", "done", "broken"]
    np.testing.assert_allclose(table["log_bayes_factor"], [0, -log(3), np.nan], atol=0.01)
    assert table[["probability", "probability_error"]].isna().all(axis=None)
    np.testing.assert_allclose(compare(table.attrs["results"])["probability"], [0.75, 0.25], atol=0.01)
    (side,) = (axes := plot_compare(table)).child_axes
    assert [label.get_text() for label in side.get_yticklabels()] == ["P unknown", "P unknown", "failed"]
    pyplot.close(axes.figure)
    assert table["reliable"].tolist() == [True, True, False]
    assert "ModelError" in table.attrs["failures"]["broken"]
    with pytest.raises(ModelError, match="slope"):
        compare({"broken": improper}, 2, progress_bar=False)


def test_each_model_gets_its_own_checkpoint(tmp_path):
    models = {"a/b": coin(1.0), "a b": coin(20.0)}
    tables = [compare(models, 2, checkpoint=tmp_path / "runs", progress_bar=False) for _ in range(2)]
    assert len(list((tmp_path / "runs").iterdir())) == 2
    assert tables[0].equals(tables[1])
    assert tables[0]["reliable"].all()
    more = compare(models | {"new": coin(3.0)}, 2, checkpoint=tmp_path / "runs", tol=0.005, progress_bar=False)
    assert more["probability"].sum() == pytest.approx(1)
    stored = {path: path.read_bytes() for path in (tmp_path / "runs").iterdir()}
    edited = compare({"a b": coin(1.0)}, 2, checkpoint=tmp_path / "runs", progress_bar=False)
    assert edited["log_evidence"].item() == pytest.approx(-log(11), abs=1e-3)
    assert all(path.read_bytes() == content for path, content in stored.items())


def test_names_are_escaped_in_a_notebook(having):
    assert "<script>" not in compare({"<script>": having(0.0), ("a", 1): having(1.0)})._repr_html_()


def test_bad_arguments_are_named(having):
    with pytest.raises(TypeError, match="`models` is a list"):
        compare([having(0.0)])
    with pytest.raises(ValueError, match="`models` is empty"):
        compare({})
    with pytest.raises(TypeError, match=r"`models\['a'\]` is a float"):
        compare({"a": -3.0})
    with pytest.raises(TypeError, match=r"Prior probabilities .* `prior=`"):
        compare({"a": coin(1.0)}, 2, priors=[1])
    with pytest.raises(ValueError, match="tol must be"):
        compare({"a": coin(1.0), "b": having(0.0)}, 2, tol=-1)
    with pytest.raises(ValueError, match="'data' would have no effect"):
        compare({"a": having(0.0), "b": having(1.0)}, [0.1, 0.9])
    with pytest.raises(TypeError, match="`second`"):
        bayes_factor(having(0.0), -3.0)


@pytest.mark.parametrize(
    ("ratio", "strength"),
    [(2, "not worth more than a bare mention"), (10, "positive"), (100, "strong"), (200, "very strong")],
)
def test_bayes_factors_on_the_kass_raftery_scale(having, ratio, strength):
    better, worse = having(log(ratio), 0.03), having(0.0, 0.04)
    factor, inverse = bayes_factor(better, worse), bayes_factor(worse, better)
    assert (factor.log_bayes_factor, factor.std_error) == pytest.approx((log(ratio), 0.05))
    assert inverse.log_bayes_factor == -factor.log_bayes_factor
    assert f"first model is {strength}" in str(factor)
    assert f"second model is {strength}" in str(inverse)
