"""Random quadrature rules for a block of latents that is near a standard normal, and draws from weighted nodes.

The rules integrate over the whole space without bias, so a block that is far from Gaussian costs only variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evidencecv.latents.indexing import summed
from evidencecv.latents.tree import Level

# The reach of a grid. It balances the spacing at the centre against that in the tails, on skewed and heavy-tailed units
# too.
_STRETCH = 1.3

Generators = Sequence[np.random.Generator]  # one for each outer point


class NodeRule(NamedTuple):
    """How one level of a tree gets its nodes.

    With `grid`, they form a randomly shifted grid with `along` nodes on each axis. Otherwise they are `along` normal
    draws in mirrored (antithetic) pairs, which cancel the skew.
    """

    along: int
    grid: bool = False

    def nodes(self, width: int) -> int:
        """Return the number of nodes for a block of `width` latents."""
        return self.along**width if self.grid else self.along


Rules = tuple[NodeRule, ...]  # one for each level of a tree


@dataclass(frozen=True, eq=False)
class Estimates:
    """Unbiased estimates of the inner integrals at some points, each with a draw of the inner latents.

    Weighted by its estimate, a draw follows the posterior.
    """

    log_values: np.ndarray  # (points,)
    inner: np.ndarray  # (points, continuous latents)
    states: np.ndarray  # (points, discrete latents)
    log_weights: np.ndarray  # (points, groups, nodes), at the top of the tree
    slopes: np.ndarray | None = None  # (points, outer): the gradient of `log_values`

    @classmethod
    def joined(cls, batches: Sequence[Estimates]) -> Estimates:
        columns = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*(np.concatenate(own) for own in columns if own[0] is not None))


def place(
    rule: NodeRule, level: Level, generators: Generators, stretch: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a level's (points, latents, nodes) standardised nodes, and their (points, blocks, nodes) log-weights.

    The weighted sum of a function at a block's nodes is an unbiased estimate of its integral. So the weight of a draw
    is one over its density, divided by the number of draws. A latent's `stretch` a turns its normal draw z into
    sinh(a z) / a, whose tails are longer than those of any Gaussian.
    """
    count = len(level.latents)
    if not rule.grid:
        noise = np.stack([rng.standard_normal((count, -(-rule.along // 2))) for rng in generators])
        log_weights = (noise**2 + np.log(2 * np.pi)) / 2
        if stretch is not None:
            rates = stretch[level.latents, None]
            loose = rates[:, 0] > 0
            log_weights[:, loose] += np.log(np.cosh(rates[loose] * noise[:, loose]))
            noise[:, loose] = np.sinh(rates[loose] * noise[:, loose]) / rates[loose]
        log_weights = summed(level.by_block, log_weights) - np.log(rule.along)
        return np.dstack([noise, -noise])[..., : rule.along], np.dstack([log_weights] * 2)[..., : rule.along]
    noise, log_weights = shifted_nodes(rule.along, np.stack([rng.random(count) for rng in generators]))
    if level.width > 1:
        grid = np.indices((rule.along,) * level.width).reshape(level.width, -1)[level.slot]
        noise, log_weights = (own[:, np.arange(count)[:, None], grid] for own in (noise, log_weights))
    # A block with fewer latents than the widest meets each of its nodes several times.
    return noise, summed(level.by_block, log_weights) - (level.width - level.sizes)[:, None] * np.log(rule.along)


def shifted_nodes(count: int, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and log-weights along a new last axis, for functions about as wide as a standard normal density.

    The interval (-1, 1) is divided into `count` cells, with a point t at the fraction `shifts` of each. That is the
    trapezoid rule, and with uniform `shifts` it has no bias. The node x = s t / sqrt(1 - t^2) stretches it over the
    whole line, so its weight is (2 / count) dx/dt = (2 / count) s (1 - t^2)^(-3/2).

    Eight nodes leave an error of about 0.001, and sixteen 0.00001.
    """
    grid = (np.arange(count) * (2 / count) - 1) + np.clip(shifts, 1e-9, 1 - 1e-9)[..., None] * (2 / count)
    scale = _STRETCH * np.sqrt(count)
    stretch = scale / np.sqrt(1 - grid * grid)
    grid *= stretch
    return grid, 3 * np.log(stretch, out=stretch) + np.log(2 / (count * scale**2))


def log_totals(log_weights: np.ndarray) -> np.ndarray:
    """Return the log-sum-exp along the last axis, which is moved first: NumPy reduces a short last axis slowly."""
    weights = np.ascontiguousarray(np.moveaxis(log_weights, -1, 0))
    top = np.maximum(weights.max(axis=0), -1e300)
    weights = weights - top
    return top + np.log(np.exp(weights, out=weights).sum(axis=0))


def shares_of(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that sum to one along the last axis, or zeros where all the log-weights are -inf."""
    return np.exp(log_weights - np.maximum(log_totals(log_weights), -1e300)[..., None])


def pick(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return an index along the last axis, drawn in proportion to `weights` by inverting their CDF at `uniforms`."""
    edges = weights.cumsum(axis=-1)
    return (edges[..., :-1] < (uniforms * edges[..., -1])[..., None]).sum(axis=-1)


def corrected(log_values: np.ndarray, claimed: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the log estimates, reweighted so that they stay unbiased if the assumed structure is wrong.

    `claimed` is the log-density that the structure gives to the inner draw x, and `whole` is the model's own. For any
    f, the estimate times f(x) has as its mean the integral of f exp(claimed). With f = exp(whole - claimed), that is
    the model's integral. Where the structure is right, f is 1.
    """
    return np.where(np.isfinite(log_values) & (claimed > -np.inf), log_values + (whole - claimed), -np.inf)


def origin(size: int) -> np.ndarray:
    """Return a point next to zero. At zero itself, JAX gives wrong derivatives of smooth terms written with `abs`."""
    return 1e-8 * np.cos(np.arange(size))
