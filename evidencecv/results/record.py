"""The data of a result, apart from its methods.

Printing, plotting, export and storage take a `Record`. `Evidence` extends it and calls them, so none of them has to
import `Evidence`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, isfinite, nan
from numbers import Real
from typing import Any, SupportsFloat

from scipy.special import stdtrit

import evidencecv.migrations as migrations
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.observations import Observations
from evidencecv.results.posterior import Posterior
from evidencecv.tracing.plates import Coords, Plates


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of an `Evidence`, which describes the public ones. Stored pickles hold them by name."""

    log_evidence: float
    std_error: float
    reliable: bool
    warnings: list[str]
    num_evals: int
    diagnostics: Diagnostics
    _posterior: Posterior = field(kw_only=True)
    _observations: Observations = field(kw_only=True)
    _replicates: int = field(kw_only=True)  # the number of independent replicates behind the error
    # Stored results may lack the fields from here on, and then read the defaults.
    _latents: tuple[str, ...] | None = field(kw_only=True, default=None)  # the names of the latent sites
    _plates: Plates | None = field(kw_only=True, default=None)  # the names of each site's dimensions
    _coords: Coords | None = field(kw_only=True, default=None)  # the labels along each named dimension
    _likelihood: SupportsFloat = field(kw_only=True, default=nan)  # a live `Likelihood`, or its mean
    _imprecise: bool = field(kw_only=True, default=False)  # whether the only fault is an error above `tol`

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.pickled_result(state, Observations))

    @property
    def verdict(self) -> str:
        """Whether the estimate can be trusted: "reliable", "imprecise" or "unreliable".

        A reliable result passed every check. So did an imprecise one, whose value and error hold, but a limit kept its
        error above `tol`. Neither the value nor the error of an unreliable result can be trusted, and `warnings` says
        why.
        """
        return "reliable" if self.reliable else "imprecise" if self._imprecise else "unreliable"

    @property
    def _sound(self) -> bool:
        """Whether the value and its error can be trusted: the verdict is "reliable" or "imprecise"."""
        return self.reliable or self._imprecise

    @property
    def information(self) -> float:
        """The Kullback-Leibler divergence of the posterior from the prior, in nats.

        It is the posterior mean of the log-likelihood minus ln Z, and so the penalty that the evidence pays for the
        width of the prior. It is NaN if that mean is not known.
        """
        divergence = float(self._likelihood) - self.log_evidence
        return max(divergence, 0.0) if isfinite(divergence) else nan

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for ln Z, by Student's t on the run's independent replicates.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and upper ends of the interval. They are infinite if the standard error is not finite.
        """
        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"`level` is {level!r}. Pass a probability between 0 and 1, such as 0.95.")
        if not isfinite(self.std_error):
            return -inf, inf
        reach = self._multiplier(level) * self.std_error
        return self.log_evidence - reach, self.log_evidence + reach

    def _multiplier(self, level: float) -> float:
        """Return the half-width of the interval at `level`, in standard errors."""
        return float(stdtrit(max(1, self._replicates - 1), (1 + level) / 2))
