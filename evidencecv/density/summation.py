"""Decide which discrete latents are summed out, and how.

They are summed by *visiting* each joint state in turn, or by variable elimination. Those that cannot be summed, or only
at too high a cost, are *drawn*: each element becomes a step function of one base normal.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from math import log, prod
from typing import Any

import numpy as np

from evidencecv.density.entries import Traced
from evidencecv.density.model_setup import MOST_NUMBERS, probes
from evidencecv.density.pointwise import Pointwise
from evidencecv.errors import ModelError
from evidencecv.tracing.survey import MOST_STATES, Survey

MOST_DRAWN = 512  # drawn elements. The proposal regresses each on the others, and every sweep of moves visits each
_FEW_STATES = 32  # up to this many joint states are always visited one by one
_CHEAP_VISIT = 2**12  # more are visited if their number times the size of the model's largest array is within this
_FEW_ELEMENTS = 3  # if elimination fails, up to this many discrete elements may still be visited
_BEARABLE_VISIT = 2**20  # takes the place of `_CHEAP_VISIT` for those
# Joint states per row of data in one table of an elimination. An evaluation then takes seconds.
_MOST_IN_A_TABLE = 2**22
_TESTING_COST = 2**29  # numbers computed in the test of an elimination, which a costly model makes at fewer points
_MOST_TIED = 20  # latents that one such table ties together. It then takes half a minute to compile
_TIED_IF_FEW = 5  # the same limit for a model with at most `_MOST_TIED` discrete elements, which are quicker to draw


def summed_or_drawn(set_up: Callable[[Collection[str]], Pointwise]) -> tuple[Pointwise, Traced | None]:
    """Return the density that draws the fewest latents, and any trace of its `inspect` that was made on the way.

    `set_up` takes the names of the sites to draw. The smallest sites are drawn first, since the others may be
    independent given those.
    """
    drawn, reason = set[str](), ""
    while True:
        density = replace(set_up(drawn), not_summed=reason)
        try:
            return _summed(density)
        except Exception as error:
            sites = density.survey.discrete
            drawn |= {site.name for site in sites if site.size == min(each.size for each in sites)}
            names, obstacle = ", ".join(repr(site.name) for site in sites), _obstacle(density.survey, error)
            reason = reason or f"The discrete latents {names} were not all summed out, for {obstacle}"
            if (count := sum(density.survey.sites[name].size for name in drawn)) > MOST_DRAWN:
                raise ModelError(
                    f"the discrete latents {names} have {count:,} elements, of which {MOST_DRAWN} at most can be "
                    f"drawn, and {obstacle}"
                ) from error


def _summed(density: Pointwise) -> tuple[Pointwise, Traced | None]:
    """Return the density set to visit its states if that is cheap, or else to eliminate them, with any trace made.

    Raise if neither will do.
    """
    log_states, count = density.log_num_states - 1e-9, len(density.state_counts)
    largest = max(prod(density.survey.largest), 1)
    if log_states <= log(MOST_STATES if count == 1 else max(_FEW_STATES, _CHEAP_VISIT / largest)):
        return density, None
    factorised = replace(density, factorised=True)
    try:
        return factorised, _tested_elimination(factorised)
    except Exception:
        if count <= _FEW_ELEMENTS and log_states <= log(min(MOST_STATES, _BEARABLE_VISIT / largest)):
            return density, None
        raise


class _TooLarge(Exception):
    """An elimination that would work, at too high a price."""


def _obstacle(found: Survey, error: Exception) -> str:
    """Return text that says why an elimination failed, and the remedy.

    NumPyro's complaint of a missing plate is preferred to `error`, which may be a bare KeyError.
    """
    if isinstance(error, _TooLarge):
        return f"to sum them out takes a table of {error}. Use fewer, or let each term depend on fewer of them."
    said = found.missing_plate or f"{type(error).__name__}: {' '.join(str(error).split())[:600]}"
    return (
        f"NumPyro cannot enumerate them. {said.rstrip('.')}. If they are indicators of one regression, use fewer. "
        "Otherwise declare every independent dimension with numpyro.plate or `.to_event`, use scan for Markov chains, "
        "and index with numpyro.ops.indexing.Vindex."
    )


def _tested_elimination(density: Pointwise) -> Traced:
    """Return the trace of `density.inspect`. Raise if its elimination is too large, or differs from direct evaluation.

    Enumeration is silently wrong on a model that does not broadcast. So it is tested at states that it draws itself,
    which have positive probability, and at arbitrary ones. That shows nothing if the likelihood is zero at every probe,
    so the same test is made again at the posterior.
    """
    for site in density.survey.discrete:
        is_one_event = site.size == prod(site.event)  # which an elimination would only visit state by state
        if prod(site.event) * log(site.states) > log(MOST_STATES) + 1e-9 or (is_one_event and site.size > _TIED_IF_FEW):
            raise _TooLarge(f"all the states of one event of '{site.name}'")
    normals, centring = probes(density.dim), np.zeros((2, density.dim))
    levels = np.outer(np.linspace(0.1, 0.9, len(normals)), [1, -1]).ravel()
    points = np.column_stack([np.repeat(normals, 2, axis=0), levels])
    inspection = Traced(density.inspect, points[0], centring)
    shape = [size for size in inspection.largest("audit") if size > 1]
    too_many = prod(shape) > _MOST_IN_A_TABLE * prod(density.survey.largest) or prod(shape) > MOST_NUMBERS
    most_tied = _TIED_IF_FEW if len(density.state_counts) <= _MOST_TIED else _MOST_TIED
    if too_many or len(shape) - density.survey.plate_dims > most_tied:
        raise _TooLarge(f"{prod(shape):,} numbers in {len(shape)} dimensions at each evaluation")
    program = inspection.program("audit")
    count = int(np.clip(_TESTING_COST // program.cost, 2, len(points)))
    found = program.run(points[:count], centring, size=1)
    if eliminations_differ(found).any():
        raise ValueError("the model gives another density when their values carry extra dimensions")
    return inspection


def eliminations_differ(audit: dict[str, Any]) -> np.ndarray:
    """Return, for each point of an "audit" of `Pointwise.inspect`, whether elimination and direct evaluation disagree.

    A NaN is no disagreement, since a model may be NaN in a state that is impossible anyway.
    """
    direct, clamped = (np.where(audit[key] > -1e12, audit[key], -np.inf) for key in ("direct", "clamped"))
    undefined = np.isnan(audit["direct"]) | np.isnan(audit["clamped"])
    return ~undefined & ~np.isclose(direct, clamped, rtol=1e-9, atol=1e-6)
