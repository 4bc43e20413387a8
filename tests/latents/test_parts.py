"""The pieces of an inner integral, each against dense or brute-force arithmetic."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from evidencecv.latents.chain import _sum_over_paths
from evidencecv.latents.incidence import _bisect, colouring
from evidencecv.latents.nodes import shifted_nodes
from evidencecv.latents.stages import Stages
from evidencecv.latents.summands import summands

quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)


@quick
@given(st.sampled_from([4, 8, 16]), st.floats(-3, 3), st.floats(0.3, 4))
def test_the_rule_has_no_bias_however_badly_it_is_placed(count, centre, width):
    nodes, log_weights = shifted_nodes(count, (np.arange(4000) + 0.5) / 4000)
    sums = np.exp(log_weights + stats.t.logpdf(nodes, 4, centre, width)).sum(axis=1)
    assert abs(sums.mean() - 1) < 1e-6


@quick
@given(seeds, st.integers(9, 70))
def test_probes_find_a_sparse_pattern_and_colours_part_its_terms(seed, count):
    rng = np.random.default_rng(seed)
    truth = np.zeros((50, count))
    truth[np.arange(50)[:, None], rng.integers(count, size=(50, 3))] = rng.random((50, 3)) < 0.8
    pattern = _bisect(lambda moved: truth[:, moved].any(axis=1), np.arange(count))
    np.testing.assert_array_equal(pattern.toarray(), truth)
    colours = colouring(pattern)
    assert all(len(set(colours[row > 0])) == row.sum() for row in truth)


def test_a_term_of_every_latent_makes_a_site_dense():
    assert _bisect(lambda moved: np.array([True, 3 in moved]), np.arange(40)) is None


@quick
@given(seeds, st.integers(1, 7))
def test_the_sum_over_paths_is_that_of_every_path(seed, steps):
    rng = np.random.default_rng(seed)
    links = 3 * rng.standard_normal((steps, 3, 3))
    each = [links[np.arange(steps), (0, *path[:-1]), path].sum() for path in product(range(3), repeat=steps)]
    np.testing.assert_allclose(_sum_over_paths(links, rng)[0], special.logsumexp(each))


def test_a_path_is_drawn_by_its_weight():
    rng = np.random.default_rng(0)
    links, paths = 0.5 * rng.standard_normal((5, 2, 2)), list(product(range(2), repeat=5))
    chances = special.softmax([links[np.arange(5), (0, *path[:-1]), path].sum() for path in paths])
    counts = np.bincount([paths.index(tuple(_sum_over_paths(links, rng)[1])) for _ in range(2000)], minlength=32)
    assert stats.chisquare(counts, 2000 * chances).pvalue > 1e-4


def test_sums_come_apart_into_terms_with_the_same_total():
    def total(x):
        return 1 - jnp.where(x[0] > 0, 2 * jnp.sum(x**2), 0.0) / 4 + jnp.log(jnp.sum(jnp.exp(x)))

    x = np.arange(1.0, 5.0)
    with jax.enable_x64(True):
        terms = np.asarray(summands(jax.make_jaxpr(total)(x), x))
    np.testing.assert_allclose(sorted(terms[terms != 0]), [-8, -4.5, -2, -0.5, 1, special.logsumexp(x)])


def test_the_early_stage_does_all_the_work_that_the_inner_latents_do_not_enter():
    def field(scale, z):
        return jnp.where(scale > 1, jnp.linalg.cholesky(scale * jnp.eye(3)) @ z, 0.0)

    z = np.arange(3.0)
    with jax.enable_x64(True):
        stages = Stages(jax.make_jaxpr(field)(4.0, z), 1)
        shared = stages.early(4.0)
        np.testing.assert_allclose(stages.late(shared, z), 2 * z)
        assert "cholesky" not in str(jax.make_jaxpr(stages.late)(shared, z))
