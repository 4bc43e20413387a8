"""The measurements behind a result's verdict."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How an estimate was reached. The weights are likelihood x prior / proposal at the draws of the integral."""

    route: str  # the steps that led to the proposal, such as "prior" or "laplace > triangular"
    dim: int  # continuous latent dimensions
    method: str
    points: str
    num_draws: int  # for the integral
    num_fit_evals: int  # the other likelihood evaluations: the search, and checks
    effective_sample_size: float
    spread: float  # the variance of the weights over their squared mean
    pareto_k: float  # the shape of the weights' upper tail; -inf if they have none
    missed_mass: float  # the share of the posterior that was seen while fitting, and that the draws do not reach
    num_controls: int  # offered
    num_active: int  # selected
    control_gain: float  # the variance of the estimate without the controls, over that with them
    seconds: float
    history: np.ndarray = field(repr=False)  # rows of (draws, ln Z, standard error) as the draws accumulated
    tail: np.ndarray = field(repr=False)  # the largest weights over the mean weight, in descending order
    # The variance removed by the selected controls, as shares that sum to one, by the coordinates that they involve.
    control_shares: dict[tuple[str, ...], float] = field(repr=False)
    # Stored results may lack the fields from here on, so each has a default.
    evals_per_draw: int = 1  # the length of a chain, after annealing
    num_starts: int = 0  # climbs from prior draws
    num_modes: int = 0  # that were found
    # The share of the prior that must lead to a mode for it to be found with 95% confidence. NaN with no climbs.
    smallest_basin: float = float("nan")
    # The sites that were integrated out for each draw of the others, as "units", a "field" or a "chain".
    integrated_out: dict[str, str] = field(default_factory=dict)
    not_integrated_out: str = ""  # for a model of many latents that were all searched together: the sites, and why

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give an older pickle the defaults of the fields that it lacks."""
        vars(self).update(vars(Diagnostics(**state)))
