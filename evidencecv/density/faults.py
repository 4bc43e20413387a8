"""Say why a likelihood is zero or NaN at every point tried."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.errors import ModelError


def refuse_bad_data(compiled: CompiledModel) -> dict[str, np.ndarray]:
    """Raise for non-finite data that no mask covers. Otherwise return each site's least count of each fault."""
    counts = compiled.trace(compiled.density.faults).run(compiled.probes(), compiled.plain_centring, size=1)
    always = {name: table.min(axis=0) for name, table in counts.items()}
    for name, (non_finite, _, undefined, impossible) in always.items():
        if non_finite:
            raise ModelError(
                f"site '{name}' observes {non_finite} NaN or infinite value(s) that no mask covers. "
                "Drop them, or mark them missing with `obs_mask=` or numpyro.handlers.mask."
            )
        if (undefined or impossible) and (suspects := list(_non_finite(compiled.density.model.arguments()))):
            raise ModelError(
                f"site '{name}' has no finite log-density, and the data in {', '.join(map(repr, suspects))} holds NaN "
                "or infinite values. Drop or impute those rows."
            )
    return always


def explain_zero_likelihood(compiled: CompiledModel, tried: int) -> ModelError:
    """The error for a likelihood that was zero or NaN at all of `tried` prior draws."""
    always = refuse_bad_data(compiled)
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
                "Check the arguments of its distribution, and the data behind them."
            )
    names = [name for name, counts in always.items() if counts[3]] or list(always)[-1:]
    return ModelError(
        f"the likelihood is zero at all {tried:,} prior draws tried, because of {', '.join(map(repr, names))}. "
        "Check the data, move the constraint into the prior, or pass draws that satisfy it as `posterior=`."
    )


def _non_finite(arguments: dict[str, Any]) -> Iterator[str]:
    for name, value in arguments.items():
        if isinstance(value, dict):
            yield from _non_finite(value)
            continue
        try:
            finite = value is None or np.isfinite(np.asarray(value, float)).all()
        except (TypeError, ValueError):
            finite = True
        if not finite:
            yield name
