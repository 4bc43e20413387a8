import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, qmc

from evidencecv.cubature import points
from evidencecv.cubature.points import POINT_KINDS, PointStream, sobol_direction


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(POINT_KINDS), st.integers(1, 40), st.lists(st.integers(0, 70), min_size=1, max_size=5))
def test_a_stream_is_the_same_however_it_is_cut(kind, dim, counts):
    stream = PointStream(kind, dim, 3)
    pieces = np.vstack([stream.take(count) for count in counts])
    np.testing.assert_array_equal(pieces, PointStream(kind, dim, np.random.SeedSequence(3)).take(sum(counts)))
    assert pieces.shape == (sum(counts), dim) and pieces.dtype == np.float64
    assert ((pieces > 0) & (pieces < 1)).all()


@pytest.mark.parametrize("kind", POINT_KINDS)
def test_every_point_is_uniform_over_seeds(kind):
    draws = np.array([PointStream(kind, 3, seed).take(12) for seed in range(500)])
    assert kstest(draws.reshape(500, -1), "uniform").pvalue.min() > 1e-3 / 36
    assert abs(np.corrcoef(draws[:, 7, 0], draws[:, 7, 1])[0, 1]) < 4 / np.sqrt(500)


def test_sobol_directions_are_scipys():
    engine = qmc.Sobol(300, scramble=False)
    for level in range(20):
        engine.fast_forward(2 ** (level + 1) - 1 - engine.num_generated)
        np.testing.assert_array_equal(sobol_direction(300, level), engine.random(1)[0] * 2 ** (level + 1))


def test_sobol_directions_do_not_need_scipys_file(monkeypatch):
    expected = sobol_direction(50, 9)
    monkeypatch.setattr(points, "_sobol_table", lambda: None)
    np.testing.assert_array_equal(sobol_direction.__wrapped__(50, 9), expected)


def test_scrambled_sobol_points_are_a_net():
    sample = PointStream("sobol", 5000, 1).take(256)
    assert (np.sort((sample * 256).astype(int), axis=0) == np.arange(256)[:, None]).all()
    for columns in (2, 4, 16, 64):
        boxes = (sample[:, 0] * columns).astype(int) * 256 + (sample[:, 1] * (256 // columns)).astype(int)
        assert len(set(boxes)) == 256


def test_scrambled_halton_points_fill_every_box():
    sides = np.array([8, 9, 5, 7])
    sample = PointStream("halton", 4, 1).take(sides.prod())
    assert len(np.unique((sample * sides).astype(int), axis=0)) == sides.prod()


def test_bad_streams_are_refused():
    with pytest.raises(ValueError, match=r"points='lattice'.*'sobol'"):
        PointStream("lattice", 2)
    with pytest.raises(ValueError, match="points='iid'"):
        PointStream("sobol", 30_000)
