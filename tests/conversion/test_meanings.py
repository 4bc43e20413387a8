"""Ranges, names, labels and missing values mean what they mean in PyMC, Bambi and ArviZ."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import evidencecv
from evidencecv import EvidenceWarning, ModelError, effects, estimate, estimate_many, from_pymc, restrict

pm, bmb = pytest.importorskip("pymc"), pytest.importorskip("bambi")
QUIET = {"progress_bar": False}
RNG = np.random.default_rng(1)
X, GROUP = RNG.normal(8, 1, 24), np.repeat(np.arange(4), 6)
Y = RNG.normal(0.5 * X - 3)
TABLE = pd.DataFrame({"y": Y, "x": X, "g": GROUP, "side": np.tile(["l", "m", "r"], 8)})


def normal(sigma, mu=0):
    return bmb.Prior("Normal", mu=mu, sigma=sigma)


def gaussian(y, *columns):
    """ln Z of unit noise, with a standard normal coefficient for each column."""
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + sum(np.outer(each, each) for each in columns))


def assert_near(found, error, truth):
    assert np.all(abs(np.asarray(found) - truth) < 4 * np.asarray(error) + 1e-6), (found, truth)


def five_of_five(as_potential):
    with pm.Model() as model:
        chance = pm.Normal("p", 0.8, 0.3)
        if as_potential:
            pm.Potential("five", 1.0 * pm.logp(pm.Binomial.dist(5, chance), [5]).sum())
        else:
            pm.Binomial("five", 5, chance, observed=5)
    return model


@pytest.mark.parametrize("as_potential", [False, True])
def test_a_probability_above_one_has_no_likelihood(as_potential, recovers):
    truth = np.log(integrate.quad(lambda p: p**5 * stats.norm.pdf(p, 0.8, 0.3), 0, 1)[0])
    with pytest.warns(EvidenceWarning) as caught:
        recovers(five_of_five(as_potential), None, truth)
    assert any("'five'" in str(each.message) and "outside its range" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
def test_a_check_under_a_mixture_covers_every_row_as_in_pymc(recovers):
    def likelihood(rate):
        rates = rate + np.array([0.0, 1.0])
        return np.prod((stats.poisson.pmf([0, 1], abs(rates)) * (rates >= 0).all() + 0.1) / 2)

    with pm.Model() as model:
        terms = pm.logp(pm.Poisson.dist(pm.Normal("rate") + np.array([0.0, 1.0])), np.array([0, 1]))
        pm.Potential("mixed", pm.math.logaddexp(terms, np.log(0.1)) - np.log(2))
    pieces = [integrate.quad(lambda r: likelihood(r) * stats.norm.pdf(r), *ends)[0] for ends in ((-9, 0), (0, 9))]
    recovers(model, None, np.log(sum(pieces)))


@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
def test_the_checks_in_a_potential_leave_groups_independent():
    counts = np.random.default_rng(0).poisson(2, 200)
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("spread"), shape=200)
        pm.Potential("counts", pm.logp(pm.Poisson.dist(pm.math.exp(level)), counts))
    assert "level" in estimate(model, **QUIET).diagnostics.integrated_out


def test_a_potential_that_differs_from_pymc_s_is_caught(monkeypatch):
    from evidencecv.conversion import graphs

    right = graphs.Graph.__call__
    monkeypatch.setattr(graphs.Graph, "__call__", lambda *both: [each + 1 for each in right(*both)])
    with pm.Model() as model:
        pm.Potential("fit", -(pm.Normal("x") ** 2))
    with pytest.raises(ModelError, match="'fit' has the log-densities"):
        from_pymc(model)


def test_the_intercept_is_at_a_predictor_of_zero(recovers):
    model = bmb.Model("y ~ x", TABLE, priors={"Intercept": normal(1), "x": normal(1), "sigma": 1.0})
    model.set_alias({"Intercept": "a"})
    design = np.column_stack([np.ones(24), X - X.mean()])
    result = recovers(model, None, gaussian(Y, *design.T))
    middle, slope = np.linalg.solve(design.T @ design + np.eye(2), design.T @ Y)
    data = result.to_arviz(4000)
    assert abs(data.posterior["a"].mean() - (middle - slope * X.mean())) < 0.15  # its deviation is about 2
    predicted = model.predict(data, data=pd.DataFrame({"x": [X.mean()]}), inplace=False).posterior["mu"]
    assert abs(predicted.mean() - middle) < 0.02
    held = restrict(model, fix={"a": 0.0}, **QUIET)
    assert_near(held.log_evidence, held.std_error, gaussian(Y, X))
    recovers(model, None, gaussian(Y, *design.T), posterior=data)


def test_an_intercept_with_a_bounded_prior(recovers):
    priors = {"Intercept": bmb.Prior("HalfNormal", sigma=1), "x": normal(1), "sigma": 1.0}
    above = stats.norm.sf(0, Y.sum() / 25, 25**-0.5)
    truth = gaussian(Y, np.ones(24), X - X.mean()) + np.log(2 * above)
    draws = recovers(bmb.Model("y ~ x", TABLE, priors=priors), None, truth).posterior_samples(500)
    assert (draws["Intercept"] + draws["x"] * X.mean() > 0).all() and draws["Intercept"].mean() < -1


@pytest.mark.parametrize(
    ("formula", "family", "parameter"),
    [(("side ~ x",), "categorical", "p"), (("y ~ x + side", "sigma ~ x"), "gaussian", "sigma")],
)
@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
def test_bambi_predicts_from_our_draws_what_the_model_computed(formula, family, parameter):
    model = bmb.Model(bmb.Formula(*formula), TABLE, family=family)
    data = estimate(model, tol=0.05, **QUIET).to_arviz(40)
    ours = data.posterior[parameter].to_numpy()
    np.testing.assert_allclose(model.predict(data, inplace=False).posterior[parameter], ours, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
def test_draws_as_bambi_s_fit_gives_them_can_be_given():
    spread = normal(bmb.Prior("HalfNormal", sigma=1))
    priors = {"common": normal(1), "Intercept": normal(1), "group_specific": spread, "sigma": 1.0}
    model = from_pymc(formula := bmb.Model("y ~ x + (0 + side|g)", TABLE, priors=priors))
    plain = estimate(model, **QUIET)
    data = plain.to_arviz(2000)
    np.testing.assert_allclose(formula.predict(data, inplace=False).posterior["mu"], data.posterior["mu"], rtol=1e-8)
    draws = data.posterior.dataset if hasattr(data.posterior, "dataset") else data.posterior
    given = estimate(model, posterior=draws.drop_vars("side|g_offset").transpose(..., "g__factor_dim"), **QUIET)
    assert_near(given.log_evidence, np.hypot(given.std_error, plain.std_error), plain.log_evidence)


def test_elements_go_by_their_labels():
    doses = np.equal.outer([1, 2, 3], GROUP) * 1.0
    with pm.Model(coords={"dose": [1, 2, 3]}) as model:
        pm.Normal("y", pm.Normal("b", dims="dose") @ doses, 1, observed=Y)
    table = effects(model, None, "b", **QUIET)
    truths = [gaussian(Y, *doses) - gaussian(Y, *np.delete(doses, at, 0)) for at in range(3)]
    assert list(table.index) == ["b[1]", "b[2]", "b[3]"]
    assert_near(table["log_bayes_factor"], table["log_bayes_factor_error"], truths)
    for name in ("b[1]", "b[0]"):  # no dose is labelled 0, so that is a position
        held = restrict(model, fix={name: 0.0}, **QUIET)
        assert_near(held.log_evidence, held.std_error, gaussian(Y, *doses[1:]))


def shifted(y, scale=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, scale), 1, observed=y)
    return model


@pytest.mark.parametrize("build", [shifted, lambda y: from_pymc(shifted(y))])
def test_a_function_that_builds_a_model_takes_the_data(build, recovers):
    recovers(build, {"y": Y[:5]}, gaussian(Y[:5], np.ones(5)))
    table = estimate_many(build, [{"y": Y[:3]}, {"y": Y[3:9]}], **QUIET)
    assert_near(table["log_evidence"], table["std_error"], [gaussian(Y[:3], np.ones(3)), gaussian(Y[3:9], np.ones(6))])


def test_missing_entries_of_a_data_set_are_left_out():
    with pm.Model() as model:
        pm.Normal("obs", pm.Normal("b") * pm.Data("x", X[:4]), 1, observed=pm.Data("y", Y[:4]))
    masked, listed = np.ma.array(Y[:4], mask=[1, 0, 0, 0]), pd.Series([None, *Y[1:4]], dtype="Float64")
    with pytest.warns(EvidenceWarning, match="missing values in 'x'"):
        table = estimate_many(model, [{"y": masked}, {"y": listed}, {"x": masked}], **QUIET)
    assert_near(table["log_evidence"][:2], table["std_error"][:2], gaussian(Y[1:4], X[1:4]))
    assert table["reliable"].tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore:.*automatically imputed")
def test_sequential_keeps_the_rows_of_data_with_missing_values():
    y = np.where(np.arange(8).reshape(4, 2) % 5 < 2, [np.nan, 0], 0) + Y[:8].reshape(4, 2)
    table = evidencecv.sequential(shifted(y), **QUIET)
    seen = [y[:count][~np.isnan(y[:count])] for count in (1, 2, 3, 4)]
    assert_near(table["log_evidence"], table["std_error"], [gaussian(each, np.ones(len(each))) for each in seen])


@pytest.mark.parametrize(
    ("first", "named"),
    [
        ({}, "'Intercept', 'side', '1|g', 'sigma' are"),
        ({"side": normal(3), "sigma": 1.0}, "'Intercept', '1|g' are"),
        ({"side": normal(3), "sigma": 1.0, "Intercept": normal(2), "1|g": normal(bmb.Prior("HalfNormal"))}, None),
    ],
)
def test_the_defaults_that_set_priors_leaves_are_named(first, named):
    model = bmb.Model("y ~ x + side + (1|g)", TABLE, priors=first)
    model.set_priors({"x": normal(1)})
    model.build()
    before = str(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        from_pymc(model)
    said = [str(each.message) for each in caught if each.category is EvidenceWarning]
    assert (f"The priors of {named}" in said[0]) if named else not said
    assert str(model) == before
