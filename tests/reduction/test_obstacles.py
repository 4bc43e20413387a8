"""A result says why a model's many latents were not integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from evidencecv import load
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.reduction.choice import Reducer
from evidencecv.search.findings import Goal


def normals(name, count):
    return sample(name, dist.Normal().expand([count]))


def dense():
    sample("y", dist.Normal(jnp.tanh(normals("x", 600).sum())), obs=0.0)


def too_many_others():
    others = sum(sample(f"other{index}", dist.HalfNormal().expand([7])).sum() for index in range(10))
    sample("y", dist.Normal(jnp.tanh(normals("x", 100)) + others), obs=np.zeros(100))


def mirrored():
    sample("y", dist.Normal((normals("x", 100).mean() + 0.05) ** 2, 0.005), obs=0.2)


def looped():
    x = jax.lax.while_loop(lambda x: jnp.abs(x).max() > 10, lambda x: x / 2, normals("x", 100))
    sample("y", dist.Normal(x), obs=np.zeros(100))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (dense, "single terms depend on many latents of 'x'"),
        (too_many_others, "70 latents of smaller sites would be left"),
        (mirrored, "several modes"),
        (looped, "while_loop"),
    ],
)
def test_the_site_and_the_cause_are_named(model, cause):
    reducer = Reducer(Joint.of(CompiledModel(model, None)).problem(), Goal())
    assert reducer.cheapest(1e12) is None
    assert reducer.explanation().startswith("x not integrated out") and cause in reducer.explanation()


def test_a_model_with_no_second_derivatives_takes_the_joint_route_and_says_so(recovers, tmp_path):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    y = np.linspace(-2, 2, 90)
    truth = stats.norm.logpdf(y, 0, 2**0.5).sum()
    result = recovers(lambda: sample("y", dist.Normal(same(normals("x", 90))), obs=y), None, truth)
    result.save(tmp_path / "result")
    assert not (result.warnings or result.diagnostics.integrated_out) and "x not integrated out" in str(result)
    assert "second derivatives" in load(tmp_path / "result").diagnostics.not_integrated_out
