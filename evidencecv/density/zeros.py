"""Find the sites at which the density is zero only because a parameter is outside its range."""

from __future__ import annotations

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.programs import Program, traced
from evidencecv.settings import jax_scope
from evidencecv.tracing.failures import explained
from evidencecv.tracing.ranges import without_range_tests

OUT_OF_RANGE = "a parameter outside its range, such as a negative scale or rate, or a probability above one"


def out_of_range(compiled: CompiledModel, points: np.ndarray, centring: np.ndarray) -> dict[str, np.ndarray]:
    """Return, by site, which of the (n, dim) `points` only its tests of ranges rule out. Each takes two evaluations."""
    if not compiled.program.tests_ranges:
        return {}
    tested, untested = (
        program.run(points, centring, size=1) for program in compiled.once(_programs, bool(centring.any()))
    )
    marks = {name: (tested[name] == -np.inf) & (untested[name] != -np.inf) for name in tested}
    return {name: own for name, own in marks.items() if own.any()}


def _programs(compiled: CompiledModel, recentred: bool) -> tuple[Program, Program]:
    density, example = (
        compiled.recentrable if recentred else compiled.pointwise,
        (np.zeros(compiled.dim), compiled.plain_centring),
    )
    with jax_scope(), explained():
        closed, output = traced(density.totals, *example)
        return Program((closed, output), *example), Program((without_range_tests(closed), output), *example)
