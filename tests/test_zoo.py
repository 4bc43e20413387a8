"""Every kind of model, against closed forms and quadratures."""

import pytest

import evidencecv
from benchmarks.zoo import CASES
from benchmarks.zoo.gallery import GALLERY
from benchmarks.zoo.rugged import RUGGED

pytestmark = pytest.mark.sweep
HARD = [case for case in CASES if case.kind == "hard"]


@pytest.mark.parametrize("case", [*CASES, *GALLERY, *RUGGED], ids=lambda case: case.name)
def test_default_options_recover_the_truth(case, recovers):
    recovers(case.model, case.data, case.truth(), case.truth_error)


@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
@pytest.mark.parametrize("case", HARD, ids=lambda case: case.name)
def test_a_small_budget_is_kept_and_never_gives_a_tight_wrong_answer(case):
    for max_evals in (2_000, 20_000):
        result = evidencecv.estimate(case.model, case.data, max_evals=max_evals, progress_bar=False)
        assert result.num_evals <= max_evals
        if result.verdict != "unreliable":
            assert abs(result.log_evidence - case.truth()) < 5 * (result.std_error + case.truth_error)
        if not result.reliable:
            assert "max_evals" in " ".join(result.warnings)
