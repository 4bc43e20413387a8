"""Print every truth, and compute the stored ones again."""

from . import CASES, gallery_truths
from .gallery import GALLERY
from .rugged import RUGGED

for case in CASES + GALLERY + RUGGED:
    print(f"{case.name:24} {case.kind:9} {case.truth():20.8f} +/- {case.truth_error:.1e}", flush=True)
    if case.name in gallery_truths.STORED:
        value, error = getattr(gallery_truths, case.name)(**case.data)
        print(f"{'  computed again':34} {value:20.8f} +/- {error:.1e}", flush=True)
