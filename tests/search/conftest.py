import pytest

from evidencecv.search import fitted


@pytest.fixture
def ladder(monkeypatch):
    """Call it with the rungs that `estimate` is to have."""

    def use(*rungs):
        monkeypatch.setattr(fitted, "LADDER", rungs)
        monkeypatch.setattr(fitted, "UPPER", tuple(rung for rung in fitted.UPPER if rung in rungs))

    return use
