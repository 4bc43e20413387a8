"""A fold may be a poor guess, but its weights must stay exact."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.folding import Fold, Symmetry, Unfolded
from evidencecv.transport.gaussians import Mixture

DIM, ORDER = 4, np.arange(4)
PAIRS = np.array([[0, 2], [1, 3]])


def random_fold(rng):
    symmetries = [
        (),
        (Symmetry(PAIRS, key=rng.integers(2)),),
        (Symmetry(PAIRS, signed=(1, 0)),),
        (Symmetry(np.array([[0], [1], [3]])), Symmetry(np.array([[2]]), signed=(0,))),
    ][rng.integers(4)]
    turns = rng.random(DIM) * (rng.random(DIM) < 0.4)
    return Fold(symmetries, turns, tuple(np.flatnonzero(rng.random(DIM) < 0.4).tolist()))


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.integers(0, 10**6), st.booleans())
def test_any_fold_integrates_a_target_without_its_symmetry_to_one(seed, as_mixture):
    rng = np.random.default_rng(seed)
    fold, gaussian = random_fold(rng), Affine.from_axes(np.zeros(DIM), 1.3 * np.eye(DIM), ORDER)
    if as_mixture:
        transport = Unfolded(Mixture.of([gaussian], np.ones(1)).defended(), fold)
    else:
        transport = Flow(DIM, (fold, gaussian))
    points, log_density = transport.draw(rng.random((40_000, transport.cube_dim)))
    weights = np.exp(stats.norm.logpdf(points, [0.4, -0.2, 0.3, 0.0], 0.8).sum(axis=1) - log_density)
    assert abs(weights.mean() - 1) < 4.5 * stats.sem(weights) < 0.5
    kept = (weights > 1e-4) & (abs(points).max(axis=1) < 4)  # further out, a quantile is clipped
    np.testing.assert_allclose(transport.log_density(points[kept]), log_density[kept], atol=1e-5)


def test_the_fitted_fold_sorts_components_by_the_column_that_tells_them_apart():
    rng, symmetry = np.random.default_rng(0), Symmetry(PAIRS)
    draws = symmetry.shuffled(rng.normal([0.0, 0.0, -1.0, 1.0], 0.1, (2000, DIM)), rng)
    folded = Fold.fitted(draws, [symmetry], np.zeros(DIM, bool)).pull(draws)[0]
    np.testing.assert_allclose(folded.mean(axis=0), [0, 0, -1, 1], atol=0.01)
    np.testing.assert_allclose(folded.std(axis=0), 0.1, atol=0.01)


@pytest.mark.parametrize(("centre", "turned"), [(0.0, True), (0.4, False)])
def test_only_a_mode_that_the_edges_cut_is_turned(centre, turned):
    draws = special.ndtri(np.random.default_rng(0).normal(centre, 0.03, (2000, 1)) % 1)
    fold = Fold.fitted(draws, [], np.ones(1, bool))
    assert bool(fold) == turned
    assert special.ndtr(fold.pull(draws)[0]).std() == pytest.approx(0.03, abs=0.002)
