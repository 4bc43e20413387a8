"""A parameter outside its range has no likelihood."""

import copy

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import random
from numpyro import factor, sample
from numpyro.distributions import constraints
from scipy import integrate, stats

from benchmarks.zoo.families import DATA, FAMILIES
from evidencecv import EvidenceWarning
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.programs import Program
from evidencecv.settings import jax_scope

PARTS = "base_dist", "marginal_dist", "_component_distribution", "_mixing_distribution"


def parameters(fn, path=()):
    """Yield the path of each stored parameter that has a range, with a value that NumPyro itself rejects."""
    wraps = isinstance(fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution)
    for name, constraint in {} if wraps else fn.arg_constraints.items():
        if vars(fn).get(name) is not None and not constraints.is_dependent(constraint):
            if np.asarray(vars(fn)[name]).dtype == bool:  # a flag has no other values
                continue
            value = np.asarray(vars(fn)[name], float)
            for wrong in (-abs(value) - 4, abs(value) + 4, np.flip(value)):
                if not np.all(constraint(wrong)):
                    yield (*path, name), wrong
    for part in PARTS:
        if isinstance(vars(fn).get(part), dist.Distribution):
            yield from parameters(vars(fn)[part], (*path, part))


def with_parameter(fn, path, change):
    fn, own = copy.copy(fn), vars(fn)[path[0]]
    vars(fn)[path[0]] = with_parameter(own, path[1:], change) if path[1:] else change(own)
    return fn


# The families with no parameter that can leave a range.
FREE = {"BernoulliLogits", "CategoricalLogits", "Delta", "GeometricLogits", "ImproperUniform", "ProjectedNormal"}
FREE |= {"TruncatedPolyaGamma", "Unit", "DiscreteUniform", "Uniform"}  # bounds are tested below


@pytest.mark.sweep
@pytest.mark.parametrize("name", FAMILIES)
def test_no_distribution_has_a_likelihood_outside_a_range(name):
    with jax_scope():
        fn = FAMILIES[name](0.0)
        cases = list(parameters(fn))
        assert bool(cases) != (name in FREE)
        datum = DATA[name] if name in DATA else np.asarray(fn.sample(random.key(0)))

    def model():
        spoilt = sample("spoilt", dist.Normal()) > 0
        for at, (path, wrong) in enumerate(cases):
            sample(str(at), with_parameter(fn, path, lambda own, w=wrong: jnp.where(spoilt, w, own)), obs=datum)

    compiled = CompiledModel(model, None)
    program = Program(compiled.pointwise.totals, np.zeros(1), compiled.plain_centring)
    totals = program.run(np.array([[-1.0], [1.0]]), compiled.plain_centring, size=1)
    for at, (path, _) in enumerate(cases):
        assert np.isfinite(totals[str(at)][0]) and totals[str(at)][1] == -np.inf, path


def over(likelihood, low, high):
    return np.log(integrate.quad(lambda x: likelihood(x) * stats.norm.pdf(x), low, high)[0])


def mixture(x):
    parts = [dist.Poisson(x), dist.Poisson(1.0)]
    sample("y", dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts), obs=0)


def hidden_state(x):
    sample("y", dist.Normal(sample("state", dist.Bernoulli(x))), obs=1.0)


def under_a_mask(x):
    sample("y", dist.Poisson(jnp.array([x, x - 1])).mask(np.array([True, False])), obs=np.zeros(2, int))


def inner_scale(x):
    sample("y", dist.Normal(sample("effect", dist.Normal(0, x))), obs=0.5)


CASES = {
    "rate": (lambda x: sample("y", dist.Poisson(x), obs=np.zeros(3, int)), over(lambda x: np.exp(-3 * x), 0, 9)),
    "factor": (lambda x: factor("y", dist.Binomial(2, x).log_prob(2)), over(lambda x: x**2, 0, 1)),
    "mixture": (mixture, over(lambda x: (np.exp(-x) + np.exp(-1)) / 2, 0, 9)),
    "state": (hidden_state, over(lambda x: x * stats.norm.pdf(0) + (1 - x) * stats.norm.pdf(1), 0, 1)),
    "mask": (under_a_mask, over(lambda x: np.exp(-x), 0, 9)),
    "prior": (inner_scale, over(lambda x: stats.norm.pdf(0.5, 0, np.hypot(1, x)), 0, 9)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_evidence_is_that_of_the_range_alone_and_the_user_is_told(name, recovers):
    rest, truth = CASES[name]
    with pytest.warns(EvidenceWarning, match=r"outside its range.*% of the prior, for example at .*x="):
        recovers(lambda: rest(sample("x", dist.Normal())), None, truth)


def test_bounds_that_cross_leave_no_likelihood(recovers):
    def model():
        half = 1 + sample("x", dist.Normal())
        sample("y", dist.Uniform(-half, half), obs=0.5)

    recovers(model, None, over(lambda x: 0.5 / (1 + x), -0.5, 9))


@pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
def test_a_range_that_the_prior_hardly_leaves_gets_no_warning(recovers):
    def model():
        sample("y", dist.Poisson(5 + sample("x", dist.Normal())), obs=5)

    recovers(model, None, over(lambda x: stats.poisson.pmf(5, 5 + x), -5, 9))


def test_a_negative_scale_where_the_effects_are_integrated_out(recovers):
    y = np.random.default_rng(0).normal(0, 1.2, 200)

    def model():
        effect = sample("effect", dist.Normal().expand([200]))
        sample("y", dist.Normal(effect, sample("noise", dist.Normal())), obs=y)

    with pytest.warns(EvidenceWarning, match="outside its range") as caught:
        truth = over(lambda x: np.exp(stats.norm.logpdf(y, 0, np.hypot(1, x)).sum() + 300), 0, 3) - 300
        assert "effect" in recovers(model, None, truth).diagnostics.integrated_out
    assert not any("nan" in str(each.message) for each in caught)
