"""The result of `estimate`."""

from __future__ import annotations

from dataclasses import dataclass

from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws, Source


@dataclass(frozen=True, eq=False)
class Evidence:
    """ln Z with its standard error, a verdict, and the posterior."""

    log_evidence: float
    std_error: float
    reliable: bool
    warnings: tuple[str, ...]
    num_evals: int
    diagnostics: Diagnostics

    @classmethod
    def _from_run(cls, *fields, draws: Draws, source: Source, observed: dict[str, str], replicates: int) -> Evidence:
        return cls(*fields)
