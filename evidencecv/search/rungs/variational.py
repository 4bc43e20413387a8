"""A Gaussian fitted to the posterior's gradients at its own draws, for a mode that is not typical of the mass."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from evidencecv.density.effort import Effort
from evidencecv.density.target import Target
from evidencecv.search.climb import slope
from evidencecv.search.state import Forecast, Search, View
from evidencecv.transport.flow import Affine, Flow

_MOST_STEPS = 10
_FEWEST_DIM, _MOST_DIM = 4, 1000  # below, layers do as well; above, a step's eigenvectors take too long
_HOPE = 2.0  # the spread of a Gaussian on a posterior that the Laplace map does not fit


def steps(search: Search) -> Iterator[Forecast]:
    for view, start in search.best_of_each_view(lambda candidate: isinstance(candidate.gaussians, Affine)):
        if suits(view.target) and isinstance(start.gaussians, Affine):
            yield forecast(view)
            gaussian = match_gradients(view.target, start.gaussians, search.rng)
            search.judge(view, Flow(view.target.dim, (gaussian,)), ("variational",), gaussian)


def suits(target: Target) -> bool:
    return target.differentiable and _FEWEST_DIM <= target.dim <= _MOST_DIM


def forecast(view: View) -> Forecast:
    """Of one fit and its pilot."""
    return Forecast(_MOST_STEPS / 2 * _draws(view.target) + view.pilot_size, _HOPE)


def _draws(target: Target) -> int:
    return min(max(512, 8 * target.dim), target.afford(Effort(2 * target.dim, 8192, work=4e8)))


def match_gradients(target: Target, gaussian: Affine, rng: np.random.Generator) -> Affine:
    """Damped natural-gradient steps on the reverse KL divergence, with the average Hessian found by regression.

    Mirrored pairs of draws make each step exact for a Gaussian posterior, however many dimensions it has.
    """
    mean, axes, dim, count = gaussian.mean, gaussian.axes, target.dim, _draws(target)
    for step in range(_MOST_STEPS):
        noise = rng.standard_normal((max(count // 2, dim + 8), dim))
        heights, gradients = slope(target, mean + np.vstack([noise, -noise]) @ axes.T)
        ahead, behind = np.split(np.clip(gradients, -1e50, 1e50) @ axes, 2)
        sizes = np.linalg.norm(np.hstack([ahead, behind]), axis=1)
        trust = np.minimum(1, 3 * np.median(sizes) / (sizes + 1e-300)) * np.isfinite(heights).reshape(2, -1).all(axis=0)
        if trust.sum() <= dim:
            break
        weighted = noise.T * trust
        precision = np.linalg.solve(weighted @ noise, weighted @ (behind - ahead) / 2)
        values, vectors = np.linalg.eigh(0.5 * (precision + precision.T))
        rate = 0.7 if step < 3 else 2 / (step + 1)
        values = 1 + rate * (np.clip(values, 0.3, 1e4) - 1)
        move = rate * vectors @ (vectors.T @ (trust @ (ahead + behind) / (2 * trust.sum())) / values)
        mean = mean + axes @ move * min(1.0, (2 + np.sqrt(dim)) / (np.linalg.norm(move) + 1e-300))
        axes = axes @ (vectors / np.sqrt(values))
        if step >= 2 and move @ move + 0.5 * (np.log(values) ** 2).sum() < 0.05:
            break
    return Affine.from_axes(mean, axes, target.order)
