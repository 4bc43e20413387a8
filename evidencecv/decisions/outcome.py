"""The summary of one run that a table keeps. It has no draws, so that a table of thousands of runs stays small."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from evidencecv.results.display import preface
from evidencecv.results.evidence import Evidence


@dataclass(frozen=True)
class Outcome:
    """The value, error, verdict and warnings of one run, or the exception that ended it."""

    log_evidence: float = np.nan
    std_error: float = np.nan
    verdict: str = "unreliable"
    warning: str = ""  # all the warnings of the run, joined
    observed: dict[str, str] | None = None  # a digest of each observed site's data; None if failed or reweighted
    error: Exception | None = field(default=None, compare=False)

    @classmethod
    def of(cls, result: Evidence) -> Outcome:
        warning = preface(result) + " ".join(result.warnings) if result.warnings else ""
        return cls(result.log_evidence, result.std_error, result.verdict, warning, result._observed)

    @classmethod
    def failed(cls, error: Exception) -> Outcome:
        return cls(warning=f"It failed, and its row is NaN: {error}", error=error)

    @property
    def reliable(self) -> bool:
        return self.verdict == "reliable"
