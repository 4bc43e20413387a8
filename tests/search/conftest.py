import pytest

from benchmarks.ablation import skipped
from evidencecv.search import driver


@pytest.fixture
def only(monkeypatch):
    """Call it with the steps that the search is to have, beside `locate`."""

    def use(*steps):
        for name in ("FIT", "CHECK"):
            monkeypatch.setattr(driver, name, tuple(step for step in getattr(driver, name) if step in steps))
        if driver.anneal not in steps:
            monkeypatch.setattr(driver, "anneal", skipped)

    return use
