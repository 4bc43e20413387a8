"""What a result holds. Printing, plotting, export and storage read this, and `Evidence` offers them as methods."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, isfinite, nan
from numbers import Real
from typing import SupportsFloat

from scipy.special import stdtrit

from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.posterior import Posterior
from evidencecv.tracing.plates import Coords, Plates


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
    # Stored results may lack the fields from here on, and then read the defaults.
    _latents: tuple[str, ...] | None = field(kw_only=True, default=None)
    _plates: Plates | None = field(kw_only=True, default=None)
    _coords: Coords | None = field(kw_only=True, default=None)
    _likelihood: SupportsFloat = field(kw_only=True, default=nan)  # a live `Likelihood`, or its mean
    _imprecise: bool = field(kw_only=True, default=False)  # its one fault is an error above `tol`

    @property
    def verdict(self) -> str:
        """One of three words: "reliable", exactly where `reliable` is True; "imprecise"; or "unreliable".

        The only fault of an imprecise result is that a limit kept its error above `tol`. Its value and error hold.
        """
        return "reliable" if self.reliable else "imprecise" if self._imprecise else "unreliable"

    @property
    def _sound(self) -> bool:
        """Whether the value and its error hold."""
        return self.reliable or self._imprecise

    @property
    def information(self) -> float:
        """The Kullback-Leibler divergence from prior to posterior, in nats: the mean log-likelihood, less ln Z."""
        divergence = float(self._likelihood) - self.log_evidence
        return max(divergence, 0.0) if isfinite(divergence) else nan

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
