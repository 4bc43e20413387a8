"""What a result holds. Printing, plotting, export and storage read this, and `Evidence` offers them as methods."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, isfinite
from numbers import Real

from scipy.special import stdtrit

from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.posterior import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Stored pickles hold these fields by name."""

    log_evidence: float
    std_error: float
    reliable: bool
    warnings: list[str]
    num_evals: int
    diagnostics: Diagnostics
    _posterior: Posterior = field(kw_only=True)
    _observed: dict[str, str] = field(kw_only=True)  # a digest of each observed site's data
    _replicates: int = field(kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for ln Z, by Student's t on the run's independent replicates."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"`level` is {level!r}. Pass a probability between 0 and 1, such as 0.95.")
        if not isfinite(self.std_error):
            return -inf, inf
        reach = self._multiplier(level) * self.std_error
        return self.log_evidence - reach, self.log_evidence + reach

    def _multiplier(self, level: float) -> float:
        return float(stdtrit(max(1, self._replicates - 1), (1 + level) / 2))
