"""Proposals from the Gaussians at the modes: Laplace's approximation, a mixture of them, and copies by symmetry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evidencecv.search.findings import Findings, Steps
from evidencecv.search.modes import Mode, laplace_maps, mixture_of
from evidencecv.search.symmetry import find_symmetries
from evidencecv.transport.flow import TAIL_CV2, Flow
from evidencecv.transport.folding import Fold
from evidencecv.transport.gaussians import Mixture, fit_mixture
from evidencecv.transport.weights import largest_power, normalised

_CLOSE = 0.6  # a cv2 that a map's own heavy tails nearly explain. Above it, the map may have the wrong shape
_MIXTURE_CV2 = 0.1  # the least cv2 of a mixture, because of its wide and defensive draws
_MODES_SHARE = 0.2  # the weight of the known modes' Gaussians in a mixture that is fitted to draws
_MOST_UPDATES = 4  # refits of a mixture, each on a new pilot
_PROGRESS = 0.8  # the refits end once one leaves more than this share of the least cost so far
_LEAST_EFFECTIVE = 1 / 50  # a pilot's weights are tempered until their effective size is this share of its draws
_DRAWS_EACH = 50  # draws of the Gaussian for each dimension, which choose the copy to fit; they take no evaluations
_MOST_FOLDED = 100  # the most dimensions to fold in: choosing that copy takes time in their fourth power


def at_the_modes(found: Findings) -> Steps:
    """Try the Gaussian at the largest mode, truncated where the prior has edges near, and a mixture at all of them."""
    if found.modes and found.repays(found.pilot_size, TAIL_CV2):
        mode = found.modes[0]
        for name, flow in laplace_maps(found.problem, mode).items():
            yield (found := found.with_transport(flow, (name,), mode.gaussian))
            if found.newest.pilot.cv2 < _CLOSE:
                break
    if len(found.modes) > 1:
        found = yield from adapt_mixture(found, mixture_of(found.modes), ("laplace", "mixture"))
    return found


def adapt_mixture(found: Findings, mixture: Mixture, route: tuple[str, ...]) -> Steps:
    """Add a mixture as a candidate, and then its updates by weighted EM for as long as they lower the cost."""
    size, least = found.pilot_size * (2 if len(mixture.shares) < 8 else 4), np.inf
    for update in range(1 + _MOST_UPDATES):
        if not found.repays(size, _MIXTURE_CV2):
            break
        yield (found := found.with_transport(mixture.defended(), route, mixture, size))
        pilot, cost = found.newest.pilot, found.log_cost(found.newest)
        if not pilot.ess or (update > 1 and cost > least + np.log(_PROGRESS)):
            break
        least = min(least, cost)
        weights = normalised(largest_power(pilot.log_weights, _LEAST_EFFECTIVE * size) * pilot.log_weights)
        for _ in range(2):
            mixture = mixture.updated(pilot.points, weights, memory=10 + 6 * found.problem.dim)
    return found


def mixture_from_draws(draws: np.ndarray, modes: Sequence[Mode], rng: np.random.Generator) -> Mixture:
    """Return a mixture for draws of the posterior, with a component at every known mode too."""
    return fit_mixture(draws, rng).joined(mixture_of(modes), _MODES_SHARE)


def fold(found: Findings) -> Steps:
    """Add a *folded* candidate: the largest mode's Gaussian, spread over all the copies that symmetries make of it.

    Climbs find only a few of the copies, by chance.
    """
    problem, rng = found.problem, found.rng("fold")
    if not (found.rugged and found.modes) or problem.dim > _MOST_FOLDED:
        return found
    gaussian = found.modes[0].gaussian
    near = gaussian.push(rng.standard_normal((_DRAWS_EACH * problem.dim, problem.dim)))[0]
    symmetries = find_symmetries(problem, near)
    if symmetries and (folding := Fold.fitted(near, symmetries, bounded=np.zeros(problem.dim, bool))):
        flow = Flow(problem.dim, (folding, folding.of_gaussian(gaussian, rng)))
        # The rival parameterisation is dropped, since its cost would take no account of the copies.
        yield (found := replace(found.with_transport(flow, ("laplace", "folded"), gaussian), rival=None))
    return found
