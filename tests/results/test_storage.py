import json
import os
import pickle
import zipfile
from dataclasses import asdict, replace
from math import inf
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import evidencecv
from evidencecv.models import dipper
from evidencecv.results import storage
from evidencecv.results.evidence import load
from tests import stored_models

FIXTURES = Path(__file__).parent / "fixtures"


def assert_same(loaded, result):
    for name in ("log_evidence", "std_error", "reliable", "warnings", "num_evals", "_observations"):
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.interval() == result.interval()
    np.testing.assert_equal(asdict(loaded.diagnostics), asdict(result.diagnostics))
    np.testing.assert_equal(loaded._posterior.resample(50, 0), result._posterior.resample(50, 0))


@pytest.fixture(scope="module")
def saved(make_result, tmp_path_factory):
    path, result = tmp_path_factory.mktemp("saved") / "result", make_result(128)
    result.save(path)
    return path, result


def test_an_estimate_comes_back_whole(tmp_path):
    result = evidencecv.estimate(dipper.flood_model, dipper.load_data(), progress_bar=False)
    result.save(tmp_path / "flood.npz")
    loaded = evidencecv.load(tmp_path / "flood.npz")
    assert_same(loaded, result)
    assert repr(loaded) == repr(result)
    means = [version.expectation(lambda sites: sites["capture"]) for version in (loaded, result)]
    assert (means[0].value, means[0].std_error) == (means[1].value, means[1].std_error)
    loaded.save(str(tmp_path / "again"))
    assert_same(load(tmp_path / "again"), result)


def test_the_file_is_strict_json_and_plain_arrays(result, tmp_path):
    odd = replace(result, log_evidence=-inf, std_error=inf, reliable=False, warnings=["\u00e9 <b>"])
    odd.save(tmp_path / "odd")
    assert_same(load(tmp_path / "odd"), odd)
    with np.load(tmp_path / "odd", allow_pickle=False) as archive:
        manifest = json.loads(archive["result.json"], parse_constant=pytest.fail)
        assert archive[f"sites/{manifest['sites'].index('x')}"].shape == (4096, 2)
    assert os.listdir(tmp_path) == ["odd"]


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_every_version_still_loads(version):
    """Each fixture is a beta-binomial, 2 heads in 10: Z = 1/11, and the posterior is Beta(3, 9)."""
    result = load(FIXTURES / f"result-v{version}.npz")
    assert abs(result.log_evidence + np.log(11)) < 4 * result.std_error + 1e-9
    mean = result.expectation(lambda sites: sites["bias"])
    assert abs(mean.value - 0.25) < 4 * mean.std_error < 0.01
    samples = result.posterior_samples(100)
    np.testing.assert_allclose(samples["odds"], samples["bias"] / (1 - samples["bias"]))
    assert "reliable" in repr(result)
    assert np.isnan(result.diagnostics.smallest_basin)  # the first release did not record it


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_never_changes_a_result(saved, position, flipped):
    path, result = saved
    content = bytearray(path.read_bytes())
    index = int(position * len(content))
    content[index] ^= flipped
    damaged = path.with_name("damaged")
    damaged.write_bytes(content if flipped else content[:index])
    try:
        loaded = load(damaged)
    except ValueError as error:
        assert "is damaged" in str(error)
    else:  # the byte was a date, or some other part of the archive that is never read
        assert_same(loaded, result)


def test_foreign_missing_and_newer_files_get_clear_errors(result, tmp_path, monkeypatch):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    with pytest.raises(ValueError, match="not a result saved by evidencecv"):
        load(tmp_path / "other.npz")
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "missing")
    with pytest.raises(FileNotFoundError, match="`path`"):
        result.save(tmp_path / "missing" / "result")
    with pytest.raises(TypeError, match="`path`"):
        result.save(3)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", 99)
        result.save(tmp_path / "newer")
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        load(tmp_path / "newer")


def test_pickled_arrays_are_refused(saved, tmp_path):
    with zipfile.ZipFile(saved[0]) as original, zipfile.ZipFile(tmp_path / "pickled", "w") as copy:
        for name in set(original.namelist()) - {"sites/0.npy"}:
            copy.writestr(name, original.read(name))
        with copy.open("sites/0.npy", "w") as member:
            np.save(member, np.full(128, None))
    with pytest.raises(ValueError, match="allow_pickle"):
        load(tmp_path / "pickled")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_keeps_the_old_file(result, make_result, tmp_path, monkeypatch, failure):
    def fail(*args, **kwargs):
        raise failure

    result.save(tmp_path / "result")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(failure):
        make_result(seed=1).save(tmp_path / "result")
    assert os.listdir(tmp_path) == ["result"]
    assert_same(load(tmp_path / "result"), result)


def test_pickles_of_the_first_release_still_load():
    """The same beta-binomial, and its Bayes factor against itself."""
    stored = pickle.loads((FIXTURES / "pickled-v1.pkl").read_bytes())
    result = stored["result"]
    assert isinstance(result, evidencecv.Evidence)
    assert abs(result.log_evidence + np.log(11)) < 4 * result.std_error
    mean = result.expectation(lambda sites: sites["bias"])
    assert abs(mean.value - 0.25) < 4 * mean.std_error < 0.01
    assert "reliable" in repr(result)
    assert np.isnan(result.diagnostics.smallest_basin)  # the first release did not record it
    assert result.diagnostics.integrated_out == {}
    assert stored["bayes_factor"] == evidencecv.bayes_factor(result, result)


@pytest.mark.parametrize(("release", "information"), [("549371c", 43.5), ("1193436", 43.7)])
def test_a_result_of_a_later_release_loads_whole(release, information):
    result = load(FIXTURES / f"result-{release}.npz")
    assert result.reliable and abs(result.log_evidence - stored_models.GROUPED_TRUTH) < 4 * result.std_error
    assert result.diagnostics.integrated_out == {"level": "field"} and result.information == pytest.approx(
        information, abs=0.05
    )
    mean = result.expectation(lambda sites: sites["twice"] / 2)
    assert abs(mean.value - stored_models.SCORES.sum() / 203) < 4 * mean.std_error + 1e-6
    with pytest.warns(evidencecv.EvidenceWarning, match="has no model"):
        assert result.to_arviz(8).posterior["level"].dims == ("chain", "draw", "groups")


@pytest.mark.parametrize("release", ["549371c", "1193436"])
def test_pickles_of_a_later_release_still_load(release):
    stored = pickle.loads((FIXTURES / f"pickled-{release}.pkl").read_bytes())
    free, positive = stored["results"].values()
    assert abs(free.log_evidence - stored_models.CHECKPOINTED["scan"][2]) < 4 * free.std_error
    assert positive.posterior_samples(100)["start"].min() > 0 and "information" in repr(positive)
    assert stored["bayes_factor"] == evidencecv.bayes_factor(positive, free)
    np.testing.assert_allclose(
        stored["table"]["probability"], evidencecv.compare(stored["table"].attrs["results"])["probability"]
    )
    assert stored["average"].inclusion.index[0] == "start"


def test_pickles_of_the_third_release_hold_their_tables_too():
    stored, truth = pickle.loads((FIXTURES / "pickled-1193436.pkl").read_bytes()), stored_models.CHECKPOINTED["scan"][2]
    assert stored["many"]["log_evidence"].tolist() == pytest.approx([truth, truth], abs=1e-4)
    assert abs(stored["integral"].value - 1 / 3) < 1e-9 and stored["expectation"].std_error < 0.1
    again = evidencecv.estimate(*stored_models.CHECKPOINTED["scan"][:2])
    assert evidencecv.bayes_factor(again, stored["results"]["free"]).reliable


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(result, tmp_path, mode):
    (path := tmp_path / "result").touch()
    path.chmod(mode)
    result.save(path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("member", ["draws/log_weights.npy", "sites/0.npy", "diagnostics/tail.npy"])
def test_a_member_that_claims_a_huge_shape_is_named(saved, tmp_path, member):
    with zipfile.ZipFile(saved[0]) as original, zipfile.ZipFile(tmp_path / "huge", "w") as copy:
        for name in set(original.namelist()) - {member}:
            copy.writestr(name, original.read(name))
        with copy.open(member, "w") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    with pytest.raises(ValueError, match=f"is damaged.*'{member[:-4]}' claims the shape"):
        load(tmp_path / "huge")
