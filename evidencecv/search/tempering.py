"""The loop of sequential Monte Carlo that raises a power from 0 to 1, whichever kernel moves the particles."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from evidencecv.transport.weights import largest_power, normalised

_MOST_RISES = 2000  # the last of so many goes straight to a power of 1


def rising_powers(
    log_ratios: Callable[[], np.ndarray], kept: float, largest: float = 1.0
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each new power with the particles' normalised weights for it. The caller then resamples and moves them.

    Args:
        log_ratios: Returns ln of what is being raised to the power, at the particles as they are now. NaN weighs zero.
        kept: The share of the effective sample size that each rise keeps.
        largest: The most that the power rises at a time.
    """
    power = 0.0
    for rises_left in reversed(range(_MOST_RISES)):
        heights, rest = np.fmax(log_ratios(), -np.inf), 1 - power
        rise = largest_power(heights, kept * len(heights), min(rest, largest)) if rises_left else rest
        power = 1.0 if rise == rest else power + rise
        yield power, normalised(rise * (heights - heights.max()))
        if power == 1:
            return
