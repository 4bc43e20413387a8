"""The step that adds autoregressive layers to the best flow, to follow curvature, changing scale, skew and tails."""

from __future__ import annotations

import numpy as np

from evidencecv.search.candidates import Candidate
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.pilots import Pilot
from evidencecv.search.steps.recentring import in_both
from evidencecv.transport.autoregressive import Triangular, fit_layers
from evidencecv.transport.flow import tail_cv2
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import largest_power, normalised

_MOST_FITS = 12  # rounds of fitting in one call
_PROGRESS = 0.75  # a fit that leaves more than this share of the cost has stalled
_PILOTS = (1, 4, 12)  # multiples of the usual pilot; after each stall the next is used, which shows finer terms
_LEARNABLE = 100  # effective draws; if a large pilot has fewer, or under two a dimension, a larger will not help
_LEAST_EFFECTIVE = 1 / 12  # a pilot's weights are tempered until their effective size is this share of its draws
_CUBATURE_GAIN = 4.0  # discounts a layer's gain on a close map, where cubature removes most of that variance anyway
_CLOSE = 0.3  # the cv2 above which that discount fades
_ASTRAY = 1.0  # nats; a flow whose ln Z is this far below the best candidate's sits on a minor mode
_HOPELESS = 50.0  # nats; replaces `_ASTRAY` where the best candidate's ln Z is itself in doubt


def add_layers(found: Findings) -> Steps:
    """Add layers to the best flow of each parameterisation."""
    best = found.best.pilot
    least = best.log_evidence - (_HOPELESS if best.ess < _LEARNABLE else _ASTRAY)

    def to_the_best_flow(found: Findings) -> Steps:
        flows = [each for each in found.candidates if each.pilot.inputs is not None]
        if flows and (start := found.best_of(flows)).pilot.log_evidence > least:
            found = yield from add_layers_to(found, start)
        return found

    return (yield from in_both(to_the_best_flow, found))


def add_layers_to(found: Findings, candidate: Candidate) -> Steps:
    """Add layers to the candidate's flow a few at a time, each time fitted to the pilot of the best flow so far."""
    route, sizes = tuple(dict.fromkeys((*candidate.route, "triangular"))), [n * found.pilot_size for n in _PILOTS]
    sizes = [size for size in sizes[:-1] if size >= len(candidate.pilot.points)] + sizes[-1:]
    for done in range(_MOST_FITS):
        if not (candidate.flow and found.repays(sizes[0], _reachable_cv2(found, fits=1 if done else 3))):
            break
        if layers := _fit_layers(candidate.pilot):
            yield (found := found.with_transport(candidate.flow.refined(*layers), route, candidate.gaussians, sizes[0]))
            change = found.log_cost(found.newest) - found.log_cost(candidate)
            candidate = found.newest if change < 0 else candidate
            if change < np.log(_PROGRESS):
                continue
        learnable = len(sizes) == len(_PILOTS) or candidate.pilot.ess >= max(_LEARNABLE, 2 * found.problem.dim)
        sizes.pop(0)
        if not (candidate.flow and sizes and learnable and found.repays(2 * sizes[0], _reachable_cv2(found, fits=3))):
            break
        stale = candidate if candidate.known_cost is None else None  # its pilot was picked for its luck
        yield (found := found.with_transport(candidate.flow, candidate.route, candidate.gaussians, sizes[0], stale))
        candidate = found.newest
    return found


def _reachable_cv2(found: Findings, fits: int) -> float:
    """Return the cv2 that `fits` more fits may reach, if each makes the least progress that counts."""
    mendable = max(found.cv2 - tail_cv2(found.problem.dim), 0) * (1 - _PROGRESS**fits)
    return found.cv2 - mendable / (1 + _CUBATURE_GAIN / (1 + found.cv2 / _CLOSE) ** 2)


def _fit_layers(pilot: Pilot) -> list[Triangular]:
    """Return layers that are fitted to the pilot's weighted inputs.

    If its weights are too uneven, the layers aim at a density part of the way from the flow to the posterior.
    """
    if not pilot.ess:
        return []
    assert pilot.inputs is not None and pilot.log_input_sampler is not None
    own = log_standard_normal(pilot.inputs) - pilot.log_input_sampler
    way, least = pilot.log_weights - own, _LEAST_EFFECTIVE * len(own)
    power = largest_power(way, least) if pilot.ess < least else 1.0
    return fit_layers(pilot.inputs, normalised(own + power * way), pilot.log_input_sampler)
