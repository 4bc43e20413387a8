"""Divide an evidence by the integral of its prior, when that integral is not one.

This happens when the prior is restricted to a region, or is given as an unnormalised density. The prior's integral,
`mass`, then takes a run of its own, and the two runs share `tol`.
"""

from __future__ import annotations

from dataclasses import replace
from math import hypot, sqrt

import numpy as np

from evidencecv.options import DEFAULT_MAX_EVALS, Options
from evidencecv.results.evidence import Evidence

_SHARE = 1 / 3  # the share of `tol` for the prior's integral. In quadrature, that leaves 94% of `tol` for the main run


def for_the_prior(options: Options) -> Options:
    """Return the options for the run that integrates the prior.

    That run evaluates no likelihood, so the user's `max_evals` does not apply to it. It gets half of `max_time`.
    """
    options = replace(options, tol=_SHARE * options.tol, seed=(*options.seed, 1), num_samples=None, controls=None)
    options = replace(options, max_evals=DEFAULT_MAX_EVALS[options.search], default_limit=True)
    return replace(options, proposal="auto", max_time=options.max_time / 2)


def tol_after(mass: Evidence, tol: float) -> float:
    """Return the `tol` that is left for the main run, given that the two runs' errors add in quadrature."""
    return sqrt(tol**2 - min(mass.std_error, _SHARE * tol) ** 2)


def divided(part: Evidence, mass: Evidence, subject: str, seconds: float) -> Evidence:
    """Return the result for the ratio `part` / `mass`, with the combined error and the worse of the two verdicts.

    The runs are independent, so the variances of their logarithms add.

    Args:
        part: The integral of the likelihood times the unnormalised prior.
        mass: The integral of that prior alone.
        subject: The words for `mass` that begin a warning about it.
        seconds: The wall time of both runs.
    """
    history = part.diagnostics.history - [0, mass.log_evidence, 0]
    history[:, 2] = np.hypot(history[:, 2], mass.std_error)
    fault = "imprecise" if mass._imprecise else "in doubt"
    doubts = [] if mass.reliable else [f"{subject} is {fault}. {mass.warnings[0]}"]
    return replace(
        part,
        log_evidence=part.log_evidence - mass.log_evidence,
        std_error=hypot(part.std_error, mass.std_error),
        reliable=part.reliable and mass.reliable,
        warnings=doubts + part.warnings,
        diagnostics=replace(part.diagnostics, history=history, seconds=seconds),
        _imprecise=part._sound and mass._sound and not (part.reliable and mass.reliable),
    )
