"""Detect rounding noise in a log-likelihood, and find the value of a latent at which the noise begins.

Third differences at a tiny spacing cancel whatever is smooth, and leave the noise. If one latent is to blame, the run
starts again with that latent *held*: clipped at the value where the noise begins. That is right if the likelihood has
levelled off by then. `sampling.margins` adds the posterior mass beyond that value to the error.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from evidencecv.density.compiled import Restart
from evidencecv.density.model_density import ModelDensity, restart
from evidencecv.evaluation.budget import LimitReached
from evidencecv.evaluation.problem import Problem

NOISE_EVALS = 12  # evenly spaced points in one measurement
NOISY = 0.05  # nats of noise, from which it is reported
_QUIET = 0.002  # nats of noise, below which a point counts as free of it
_SPACING = 1e-7  # of those points at first, in prior standard deviations
# Third differences below this share of the values' range may be curvature. Pure noise gives twenty times as much.
_SMOOTH = 0.01
# Noise below this share of |log-likelihood| is ignored: the last digits of a huge value are whole nats.
_ROUNDING = 1e-10
_HALVINGS = 10  # bisection steps towards the value at which the noise begins
_MOST_SITES = 32  # that are tried as its cause


def noise_at(problem: Problem, point: np.ndarray) -> float:
    """Return the noise at a point, in nats: 0 if it is negligible, and NaN if the budget does not allow the test."""
    if not problem.dim:
        return 0.0
    if not problem.evaluator.affords(NOISE_EVALS):
        return np.nan
    noise, size = _measure(problem, point)
    return 0.0 if noise < max(NOISY, _ROUNDING * size) or noise == np.inf else noise


def without_noise(problem: Problem, noisy: np.ndarray) -> Restart | None:
    """Return a restart with a latent held short of the `noisy` point, if one is to blame and the budget allows."""
    with suppress(LimitReached):
        if isinstance(problem.density, ModelDensity) and (limits := _limits(problem, noisy)):
            return restart(problem, limits=limits)
    return None


def _measure(problem: Problem, point: np.ndarray) -> tuple[float, float]:
    """Return the noise of the log-ratio near `point`, and the least absolute value of the log-ratio there.

    A third difference of independent errors has 1 + 9 + 9 + 1 = 20 times their variance. A jump shows in at most three
    differences, so taking the fourth largest ignores it. The noise is infinite if too few values are finite.
    """
    way = _SPACING * np.maximum(np.abs(point), 1) * np.resize([1.0, 0.62, 0.83], len(point))
    way *= ~problem.coordinates.seeded
    while True:
        values = problem.density.unrounded(point + np.arange(NOISE_EVALS)[:, None] * way, problem.evaluator)
        with np.errstate(invalid="ignore", over="ignore"):
            thirds = np.abs(np.diff(values, 3)) / np.sqrt(20)
        thirds, values = np.sort(thirds[np.isfinite(thirds)]), values[np.isfinite(values)]
        if len(thirds) < 4:
            return np.inf, 0.0
        noise, rise = float(thirds[-4]), np.ptp(values)
        if not (_QUIET < noise < _SMOOTH * rise and rise > 1 and problem.evaluator.affords(NOISE_EVALS)):
            return noise, float(np.abs(values).min())
        way = way / (3 * np.sqrt(rise))  # the posterior is narrower than the spacing, so its curvature looks like noise


def _limits(problem: Problem[ModelDensity], noisy: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return limits that keep one site out of the noise, by bisection towards a quiet point; or an empty dict."""

    def quiet(point: np.ndarray) -> bool:
        return _measure(problem, point)[0] < _QUIET

    density = problem.density
    others = density.compiled.probes()[:4, density.places]
    calm = next(filter(quiet, (np.zeros(problem.dim), -np.clip(noisy, -2, 2), *others)), None)
    if calm is None:
        return {}
    for name, start, end in _ways_out(noisy, calm, problem.coordinates.sites):
        if not quiet(end):
            continue
        for _ in range(_HALVINGS):
            middle = (start + end) / 2
            start, end = (start, middle) if quiet(middle) else (middle, end)
        beyond, edge = density.complete(np.array([noisy, end]), np.full(2, 0.5))[name].reshape(2, -1)
        with np.errstate(all="ignore"):
            worst = np.nan_to_num(np.abs(np.log(np.abs(beyond / edge)))).argmax()
        low, high = density.compiled.survey.sites[name].limits
        return {name: (low, float(edge[worst])) if beyond[worst] > edge[worst] else (float(edge[worst]), high)}
    return {}


def _ways_out(noisy: np.ndarray, calm: np.ndarray, names: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield (site, start, end) for segments that each move one site from its `noisy` value to its `calm` one.

    First each site moves alone, beginning with the one that has furthest to go. Then each moves after all those before
    it have moved. `names` holds the site of each coordinate.
    """
    order = list(dict.fromkeys(names[np.argsort(-np.abs(noisy - calm))].tolist()))[:_MOST_SITES]
    for name in order:
        yield name, noisy, np.where(names == name, calm, noisy)
    for count, name in enumerate(order[1:], 1):
        start = np.where(np.isin(names, order[:count]), calm, noisy)
        yield name, start, np.where(names == name, calm, start)
