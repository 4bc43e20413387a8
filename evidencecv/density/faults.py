"""Find out why a likelihood is zero or NaN at every point tried, so that the error can name the site and the remedy.

One cause needs no error: if too few states of a count were summed, the run starts again with more.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from evidencecv.density.compiled import CompiledModel, Restart
from evidencecv.density.entries import Traced
from evidencecv.density.reference import reference
from evidencecv.density.zeros import OUT_OF_RANGE, out_of_range
from evidencecv.errors import ModelError
from evidencecv.tracing.containers import named_arrays
from evidencecv.tracing.parameters import IN_64_BITS
from evidencecv.tracing.survey import MOST_STATES


def fault_counts(compiled: CompiledModel) -> dict[str, np.ndarray]:
    """Return, for each site, the minimum over a few prior draws of each of the four counts of `Pointwise.faults`."""
    counts = compiled.trace(compiled.pointwise.faults).run(compiled.probes(), compiled.plain_centring, size=1)
    return {name: table.min(axis=0) for name, table in counts.items()}


def refuse_bad_data(compiled: CompiledModel) -> dict[str, np.ndarray]:
    """Raise `ModelError` for non-finite data that no mask covers. Otherwise return the `fault_counts`."""
    always = fault_counts(compiled)
    for name, (non_finite, _, undefined, impossible) in always.items():
        if non_finite and name not in compiled.survey.sites:
            raise ModelError(
                f"site '{name}' observes {non_finite} NaN or infinite value(s) that no mask covers. "
                "Drop them, or mark them missing with `obs_mask=` or numpyro.handlers.mask."
            )
        if (undefined or impossible) and (suspects := _non_finite(compiled.pointwise.model.arguments())):
            raise ModelError(
                f"site '{name}' has no finite log-density, and the data in {', '.join(map(repr, suspects))} holds NaN "
                "or infinite values. Drop or impute those rows."
            )
    return always


def reach_the_data(compiled: CompiledModel) -> Restart | None:
    """Return a restart with more states, if all the summed states of an unbounded count may lie below the data."""
    sites = compiled.survey.open_ended
    if not sites:
        return None
    arrays = jax.tree.leaves(reference_data(compiled))
    largest = max((np.max(each, where=np.isfinite(each), initial=0) for each in arrays), default=0)
    wanted = 2 ** int(np.clip(np.log2(4.0 * largest + 1) + 1, 0, np.log2(MOST_STATES)))
    if (states := {site.name: wanted for site in sites if site.states < wanted}) and (more := compiled.amended(states)):
        return Restart(more)
    return None


def reference_data(compiled: CompiledModel) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each observed site's values and mask, without evaluating any likelihood.

    Each array has two rows, with all latents at zero and at one, which shows the entries that depend on a latent.
    """
    model, sites, blank = compiled.pointwise.model, compiled.survey.sites, compiled.blank_values()
    program = Traced(lambda values, _: reference(model, sites, values), blank, np.zeros(0)).program("data")
    return program.run({name: np.stack([zero, zero + 1]) for name, zero in blank.items()}, np.zeros(0), size=1)


def explain_zero_likelihood(compiled: CompiledModel, tried: int) -> ModelError:
    """Return the error for a likelihood that was zero or NaN at all of `tried` prior draws."""
    always = refuse_bad_data(compiled)
    for name, marks in out_of_range(compiled, compiled.probes(), compiled.plain_centring).items():
        if marks.all():
            return ModelError(
                f"site '{name}' has {OUT_OF_RANGE}, so the likelihood is zero at all {tried:,} prior draws tried. "
                "Check the arguments of its distribution: counts of trials are whole, and probabilities sum to one."
            )
    for name in (name for name in compiled.survey.sites if always[name][0]):
        return ModelError(
            f"the prior of site '{name}' gives NaN or infinite values. Check its parameters: float32 holds none below "
            f"1e-38 or above 3e38. {IN_64_BITS}"
        )
    for name, (_, outside, undefined, _) in always.items():
        if outside:
            return ModelError(
                f"site '{name}' observes {outside} value(s) outside the support of its distribution, so the likelihood "
                f"is zero at all {tried:,} prior draws tried. Correct or mask them, or choose a distribution that "
                "allows them."
            )
        if undefined:
            return ModelError(
                f"site '{name}' has a NaN log-density at all {tried:,} prior draws tried. "
                "Check the arguments of its distribution, and the data behind them: jnp.take gives NaN for an index "
                "past the end, and indices start at 0."
            )
    names = [name for name, counts in always.items() if counts[3]] or list(always)[-1:]
    return ModelError(
        f"the likelihood is zero at all {tried:,} prior draws tried, because of {', '.join(map(repr, names))}. "
        "Check the data, move the constraint into the prior, or pass draws that satisfy it as `posterior=`."
    )


def _non_finite(arguments: dict[str, Any]) -> list[str]:
    return [name for name, array in named_arrays(arguments) if not np.isfinite(array).all()]
