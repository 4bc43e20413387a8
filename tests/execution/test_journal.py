import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evidencecv.execution import journal
from evidencecv.execution.journal import Journal

RECORDS = {bytes([index]) * 16: bytes(range(8 * index)) for index in range(1, 6)}


def opened(path):
    return Journal(path, {"run": 1}, lambda header: None)


def written(path):
    path.unlink(missing_ok=True)
    file = opened(path)
    start = file.size
    file.append(RECORDS)
    file.close()
    return start, path.read_bytes()


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_cut_or_damaged_file_keeps_the_records_before_the_damage(tmp_path_factory, position, flipped):
    path = tmp_path_factory.getbasetemp() / "journal"
    start, whole = written(path)
    index = int(position * len(whole))
    if flipped and index >= start:
        path.write_bytes(whole[:index] + bytes([whole[index] ^ flipped]) + whole[index + 1 :])
    else:
        path.write_bytes(whole[:index])
    file, end = opened(path), start
    for key, value in RECORDS.items():
        end += 40 + len(value)
        assert file.get(key) == (value if end <= index else None)
    file.append({key: value for key, value in RECORDS.items() if file.get(key) is None})
    file.close()
    assert path.read_bytes() == whole


def test_foreign_damaged_and_newer_files_are_refused_untouched(tmp_path, monkeypatch):
    path = tmp_path / "journal"
    damaged = written(path)[1].replace(b"run", b"ran")
    with monkeypatch.context() as patch:
        patch.setattr(journal, "VERSION", 99)
        newer = written(path)[1]
    for content, problem in [(b"x,y\n", "not an evidencecv"), (damaged, "damaged"), (newer, "newer evidencecv")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=problem):
            opened(path)
        assert path.read_bytes() == content


def test_two_runs_cannot_share_a_file(tmp_path):
    first = opened(tmp_path / "journal")
    with pytest.raises(ValueError, match="in use"):
        opened(tmp_path / "journal")
    first.close()
    opened(tmp_path / "journal").close()


@pytest.mark.parametrize("version", range(1, journal.VERSION + 1))
def test_every_version_is_still_read(request, tmp_path, version):
    path, headers = tmp_path / "journal", []
    path.write_bytes((request.path.parent / "fixtures" / f"checkpoint-v{version}.bin").read_bytes())
    file = Journal(path, {}, headers.append)
    assert headers == [{"version": version, "run": 1}]
    assert {key: file.get(key) for key in RECORDS} == RECORDS
    file.close()
