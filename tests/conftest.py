import pytest

import evidencecv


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
