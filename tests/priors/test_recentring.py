"""A centring is a change of variables: whatever its parameters, it must carry the same density."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint

GROUPS = np.array([0, 1, 1, 0, 1])


def offsets():
    return sample("offsets", dist.Normal().expand([2]))


EFFECTS = {
    "normal": lambda scale: sample("x", dist.Normal(0.5, scale).expand([2])),
    "gamma": lambda scale: sample("x", dist.Gamma(scale, 1.0).expand([2])),
    "walk": lambda scale: sample("x", dist.GaussianRandomWalk(scale, 2)),
    "correlated": lambda scale: sample("x", dist.MultivariateNormal(0.0, scale + jnp.eye(2))),
    "field": lambda scale: sample("x", dist.MultivariateNormal(0.0, scale + jnp.eye(8))),
    "field by hand": lambda scale: jnp.linalg.cholesky(scale + jnp.eye(8)) @ sample("x", dist.Normal().expand([8])),
    "by hand": lambda scale: 0.5 + scale * offsets(),
    "by hand, correlated": lambda scale: jnp.array([[scale, 0.0], [0.4, 2 * scale]]) @ offsets(),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_a_centring_keeps_the_values_and_the_density(name):
    def model():
        effects = EFFECTS[name](sample("scale", dist.LogNormal(0.0, 0.5)))
        sample("y", dist.Normal(effects[GROUPS]), obs=np.linspace(0, 2, 5))

    plain = Joint.of(CompiledModel(model, None))
    assert plain.hierarchical
    rng, dim, step = np.random.default_rng(0), plain.compiled.dim, 1e-5
    recentred, point = Joint(plain.compiled, rng.uniform(0.5, 3, (2, dim))), rng.normal(size=(1, dim))
    moved = recentred.convert(point)
    assert np.abs(moved - point).max() > 0.1
    for site, value in plain.complete(point, np.zeros(1)).items():
        np.testing.assert_allclose(recentred.complete(moved, np.zeros(1))[site], value, rtol=1e-9)
    jacobian = (recentred.convert(point + step * np.eye(dim)) - recentred.convert(point - step * np.eye(dim))) / (
        2 * step
    )
    expected = plain.problem().log_density(point) - np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(recentred.problem().log_density(moved), expected, atol=1e-6)


@pytest.mark.parametrize("form", ["factor @ offsets", "offsets @ factor.T", "(factor @ offsets).T", "einsum"])
def test_correlated_effects_are_recentred_group_by_group(form):
    """Anchors of great precision pin each effect, which they do only if its group's factor was read rightly."""

    def model():
        scale = sample("scale", dist.LogNormal(0.0, 0.5))
        factor = jnp.array([[scale, 0.0], [0.4, 2 * scale]])
        offsets = sample("x", dist.Normal().expand([2, 100] if "factor @" in form else [100, 2]))
        if form == "einsum":
            effects = jnp.einsum("ij,gj->gi", factor, offsets)
        else:
            effects = offsets @ factor.T if form.startswith("offsets") else factor @ offsets
        shown = deterministic("effects", effects.T if form.endswith(").T") else effects)
        sample("y", dist.Poisson(jnp.exp(shown)), obs=np.zeros(shown.shape, int))

    plain = Joint.of(CompiledModel(model, None))
    anchors = np.random.default_rng(0).normal(size=plain.compiled.dim)
    pinned = Joint(plain.compiled, np.stack([np.full(plain.compiled.dim, 1e12), anchors]))
    effects = pinned.complete(np.ones((1, plain.compiled.dim)), np.zeros(1))["effects"][0]
    np.testing.assert_allclose((effects.T if form.endswith(").T") else effects).ravel(), anchors[1:], atol=1e-4)
