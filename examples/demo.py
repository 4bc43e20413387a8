"""The evidence of both bundled models, beside the values known from far longer runs."""

from time import perf_counter

import evidencecv
from evidencecv.models import dipper, sonar

for title, bundle, known in [
    ("dipper: capture-recapture, 12 parameters", dipper, -348.648927),
    ("sonar: logistic regression, 61 parameters", sonar, -125.99858),
]:
    print(title, flush=True)
    start = perf_counter()
    result = evidencecv.estimate(bundle.model, bundle.load_data())
    verdict = "reliable" if result.reliable else "NOT reliable"
    print(f"  ln Z   {result.log_evidence:.4f} +/- {result.std_error:.4f} ({verdict})")
    print(f"  known  {known:.4f}")
    print(f"  cost   {result.num_evals:,} likelihood evaluations, {perf_counter() - start:.1f} s\n")
