"""The summary of one run that a table keeps. It need hold no draws, so that thousands of runs take little memory."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from evidencecv.density.identity import Identity
from evidencecv.results.display import preface
from evidencecv.results.evidence import Evidence
from evidencecv.results.observations import Observations


@dataclass(frozen=True, eq=False)
class Outcome:
    """The value, error, verdict and warnings of one run, or the exception that ended it."""

    log_evidence: float = np.nan
    std_error: float = np.nan
    verdict: str = "unreliable"
    warning: str = ""  # all the warnings of the run, joined
    observations: Observations | None = None  # None if it failed
    error: Exception | None = None
    result: Evidence | None = None  # if it was to be kept
    priors: dict[str, str] = field(default_factory=dict)  # see `conversion.entry.formula_priors`
    identity: Identity | None = None  # of the model, if a worker ran it

    @classmethod
    def of(cls, result: Evidence, keep: bool = False) -> Outcome:
        warning = preface(result) + " ".join(result.warnings) if result.warnings else ""
        summary = result.log_evidence, result.std_error, result.verdict, warning, result._observations
        return cls(*summary, result=result if keep else None)

    @classmethod
    def failed(cls, error: Exception) -> Outcome:
        return cls(warning=f"It failed, and its row is NaN: {error}", error=error)

    @property
    def reliable(self) -> bool:
        return self.verdict == "reliable"
