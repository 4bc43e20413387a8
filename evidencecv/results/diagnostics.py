"""The measurements behind a result's verdict."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import evidencecv.migrations as migrations


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How an estimate was reached: the measurements behind the verdict of an `Evidence`.

    The *weights* are likelihood x prior / proposal density at the draws of the integral. The *controls* are its control
    variates.

    Attributes:
        route: The steps of the search that led to the proposal, such as "prior" or "laplace > triangular".
        dim: The number of continuous latent dimensions.
        method: How the controls were fitted, as in `estimate`. It is "mc" where controls do not apply, as after
            annealing.
        points: The kind of points that were drawn: "sobol", "halton" or "iid".
        num_draws: The number of draws in the integral.
        num_fit_evals: The likelihood evaluations outside the integral, for the search and the checks.
        effective_sample_size: The number of independent posterior draws that the weighted draws are worth.
        spread: The squared coefficient of variation of the weights: their variance over their squared mean. The draws
            that are needed grow in proportion to it.
        pareto_k: The Pareto shape of the weights' upper tail, or -inf if they have no tail. Below 0.5 their variance is
            finite.
        missed_mass: The share of the posterior that the search saw and that the draws do not reach.
        num_controls: The number of controls that were offered.
        num_active: The number of controls that were selected.
        control_gain: The variance of the estimate without the controls, divided by its variance with them.
        seconds: The wall time of the run.
        history: Rows of (draws, ln Z, standard error) as the draws accumulated.
        tail: The largest weights divided by the mean weight, in descending order.
        control_shares: How the variance that the controls remove is divided among sets of coordinates. Each key names
            the coordinates that some controls involve, and the shares sum to one.
        evals_per_draw: The likelihood evaluations in one draw: 1, or those of an annealed chain or an inner integral.
        num_starts: The number of climbs (local optimisations) from prior draws.
        num_modes: The number of modes that were found.
        smallest_basin: A mode is found with 95% confidence if climbs from this share of the prior lead to it. NaN if
            there were no climbs.
        integrated_out: The sites that were integrated out for each draw of the others, each with its method, such as
            "units", "field" or "chain".
        not_integrated_out: If a model has many latents and none were integrated out, its large sites and the reason.
            Otherwise empty.
    """

    route: str
    dim: int
    method: str
    points: str
    num_draws: int
    num_fit_evals: int
    effective_sample_size: float
    spread: float
    pareto_k: float
    missed_mass: float
    num_controls: int
    num_active: int
    control_gain: float
    seconds: float
    history: np.ndarray = field(repr=False)
    tail: np.ndarray = field(repr=False)
    control_shares: dict[tuple[str, ...], float] = field(repr=False)
    evals_per_draw: int
    num_starts: int
    num_modes: int
    smallest_basin: float
    integrated_out: dict[str, str]
    not_integrated_out: str

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.diagnostics(state))
