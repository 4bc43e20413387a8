"""The step that tries a second, partly centred parameterisation of a hierarchy.

The search starts non-centred, which suits weak data, but informative data prefer the centred form. The parameterisation
that loses is kept as the `rival`, since later fits may change the ranking.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evidencecv.evaluation.problem import Problem
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.modes import Mode, find_modes
from evidencecv.search.references import Reference
from evidencecv.search.steps.gaussians import at_the_modes
from evidencecv.search.steps.given import from_given_draws
from evidencecv.search.steps.locate import (
    PRIOR_DRAWS,
    unseen_modes_matter,
    with_climbs,
    with_draws_at_the_modes,
    with_prior_draws,
)
from evidencecv.transport.flow import TAIL_CV2

_PILOTS = 3  # the cost of the new climbs, Hessians and pilots, in usual pilots
_CV2_LEFT = 0.25  # the share of the cv2 that recentring may leave, at best
_MOST_PASSES = 4  # rounds of recentring and climbing, since the mode moves with the centring
_STARTS = 8  # new climbs from the prior in the new parameterisation
_INHERITED = 64  # points of each reference sample that are converted to it


def recentre(found: Findings) -> Steps:
    """Recentre at the largest mode, try the Gaussians there, and go on with the better parameterisation."""
    if not (found.modes and found.repays(_PILOTS * found.pilot_size, TAIL_CV2 + _CV2_LEFT * found.cv2)):
        return found
    if not found.problem.density.hierarchical:  # asked last, since it traces the model again
        return found
    problem, modes = found.problem, found.modes
    problem.evaluator.begin("recentred")
    for _ in range(_MOST_PASSES):
        moved = problem.recentred(modes[0].gaussian)
        if not (moved and (ends := find_modes(moved[0], moved[1][None], (), 1).modes)):
            break
        problem, modes = moved[0], ends
    if problem is not found.problem:
        other = carried_over(found, problem, modes)
        other = replace(other, in_doubt=found.in_doubt and unseen_modes_matter(other.modes, found.tol))
        yield (found := found.against(last(at_the_modes(last(from_given_draws(other, verify=False))))))
    return found


def carried_over(plain: Findings, problem: Problem, modes: tuple[Mode, ...]) -> Findings:
    """Return the non-centred `plain` findings converted to the parameterisation of `problem`, as a rival.

    `modes` are those already known in that parameterisation. The prior is the only candidate of the result.
    """
    references = []
    for reference in (each.heaviest(_INHERITED) for each in plain.references):
        points = np.nan_to_num(problem.density.convert(reference.points))
        references.append(Reference(points, problem.log_density(points), reference.log_weights))
    starts = np.nan_to_num(problem.density.convert(np.array([mode.gaussian.mean for mode in plain.modes])))
    modes = find_modes(problem, starts, modes, len(starts)).modes
    found = replace(plain, problem=problem, modes=modes, references=tuple(references), rugged=False, rival=None)
    found = with_prior_draws(replace(found, to_beat=plain.cost), PRIOR_DRAWS.at(problem.density.cost) // 4)
    climbed = with_climbs(found, found.prior, _STARTS)[0]
    found = replace(found, modes=climbed.modes, rugged=plain.rugged and climbed.rugged)
    return with_draws_at_the_modes(found) if found.modes else found


def in_both(step: Callable[[Findings], Steps], found: Findings) -> Steps:
    """Take a step in the best parameterisation and then in its rival, and go on with the better."""
    found = yield from step(found)
    if found.rival:
        found = found.against(last(step(replace(found.rival, to_beat=found.cost, ceiling=found.ceiling))))
    return found


def last(steps: Steps) -> Findings:
    """Run a step to its end and return its final findings, without yielding those on the way."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value
