"""Look for a mode of an unbounded count beyond the states that were summed or drawn.

The upper half of those states shows a tail that goes on. It cannot show a second mode behind a dip. So NumPyro's own
density is evaluated at some draws, with one element of the count, or all of them, raised by many different amounts.
"""

from __future__ import annotations

import numpy as np

from evidencecv.density.model_density import ModelDensity
from evidencecv.density.timing import cost_of
from evidencecv.evaluation.effort import Effort
from evidencecv.tracing.sites import Site

_TRIALS = Effort(least=512, most=2**17, work=2**28)  # evaluations of NumPyro's density for one site
_MOST_NUMBERS = 2**23  # in the latents of those
_REACH = 256  # the furthest state that is tried, as a multiple of the number that were summed


def far_states(density: ModelDensity, points: np.ndarray, log_masses: np.ndarray, least: float) -> dict[str, int]:
    """Return, by site, the number of states that would take in a far mode. Sites that show none are left out.

    Args:
        density: The model, with at least one unbounded count.
        points: Draws of its continuous latents.
        log_masses: ln of the share of Z that each draw stands for.
        least: The share of Z from which a single far state matters.
    """
    compiled, rng, found = density.compiled, np.random.default_rng(0), {}
    values = density.complete(points, rng.random(len(points)), list(compiled.survey.sites))
    latents = {name: own.astype(float) for name, own in values.items()}
    program = compiled.reference_trace.program("totals")
    room = _MOST_NUMBERS // sum(own[0].size for own in latents.values())
    count = max(min(_TRIALS.at(cost_of(program)), room), len(points))

    def log_joint(given: dict[str, np.ndarray]) -> np.ndarray:
        return sum(program.run(given, np.zeros(0)).values(), np.zeros(()))

    log_scales = log_masses - log_joint(latents)
    counted = compiled.reference_trace.program("counted").run(latents, np.zeros(0), size=1)
    rows = np.arange(count) % len(points)
    for site in compiled.survey.open_ended:
        # NumPyro gives a masked entry no prior, so all its states would look alike.
        steps = _steps(site, count, rng) * counted[site.name][rows].reshape(count, -1)
        trials = {name: own[rows] for name, own in latents.items()}
        trials[site.name] += steps.reshape(trials[site.name].shape)
        with np.errstate(invalid="ignore"):
            log_shares = np.nan_to_num(log_scales[rows] + log_joint(trials), nan=-np.inf, posinf=-np.inf)
        log_shares[~steps.any(axis=1)] = -np.inf
        if log_shares.max() > np.log(least):
            needed = site.states + steps[log_shares.argmax()].max()
            found[site.name] = 2 ** int(np.ceil(np.log2(1.5 * needed)))
    return found


def _steps(site: Site, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (count, elements) amounts by which to raise a site. Half the trials raise all its elements alike."""
    amounts = np.geomspace(site.states / 2, _REACH * site.states, count).astype(int)
    raised = rng.integers(site.size, size=(count, 1)) == np.arange(site.size)
    return amounts[:, None] * (raised | (rng.random((count, 1)) < 0.5))
