import pytest

from evidencecv.search import driver


@pytest.fixture
def only(monkeypatch):
    """Call it with the steps that the search is to have, beside `locate`."""

    def use(*steps):
        for name in ("FIT", "CHECK", "LAST_RESORTS"):
            monkeypatch.setattr(driver, name, tuple(step for step in getattr(driver, name) if step in steps))

    return use
