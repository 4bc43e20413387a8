import os
import tempfile

import pytest

# Test processes and the workers that they start share compiled programs, for one run. JAX reads this on import.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _programs = tempfile.TemporaryDirectory(prefix="evidencecv-programs-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _programs.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

import evidencecv
from evidencecv.density import timing


@pytest.fixture
def everything_is_slow(monkeypatch):
    """A callback gets the few evaluations of a costly one, whatever the clock says."""
    monkeypatch.setattr(timing, "_SLOW_SECONDS", -1.0)


@pytest.fixture
def nothing_is_linear(monkeypatch):
    """A Gaussian model, whose evidence has a closed form, takes the routes of any other."""
    monkeypatch.setattr("evidencecv.reduction.exact.linear_of", lambda _: None)


@pytest.fixture
def recovers():
    """Run `estimate`, and hold it to a known ln Z within four of its own standard errors."""

    def check(model, data, truth, truth_error=1e-7, **options):
        result = evidencecv.estimate(model, data, progress_bar=False, **options)
        assert result.reliable, result.warnings
        assert result.std_error <= options.get("tol", 0.01)
        assert abs(result.log_evidence - truth) < 4 * (result.std_error**2 + truth_error**2) ** 0.5
        return result

    return check
