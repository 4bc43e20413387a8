"""Each mechanism has a model that is right with it, and lost, wrong or three times as costly without it.

Those that are left out here save only seconds, or take too long to show. `benchmarks.ablation` runs them all.
"""

import numpy as np
import pytest

from benchmarks.ablation import FAR, MECHANISMS, SLOWER
from evidencecv import estimate

QUICK = ["far points", "a wider prior", "given draws", "Gaussians at the modes", "layers"]
SLOW = ["recentring", "variational fits", "the tail check", "populations", "annealing", "units", "chains"]


@pytest.mark.filterwarnings("ignore::evidencecv.EvidenceWarning")
@pytest.mark.parametrize("name", QUICK + [pytest.param(name, marks=pytest.mark.sweep) for name in SLOW])
def test_a_mechanism_is_needed(name, recovers):
    mechanism = MECHANISMS[name]
    case = mechanism.case()
    whole = recovers(case.model, case.data, case.truth(), case.truth_error, **mechanism.options)
    with mechanism.turned_off():
        limit = int(SLOWER * whole.num_evals)
        without = estimate(case.model, case.data, max_evals=limit, progress_bar=False, **mechanism.options)
    error = abs(without.log_evidence - case.truth())
    assert not without.reliable or error > FAR * np.hypot(without.std_error, case.truth_error)
