"""Unbiased rules for a block of latents that is near a standard normal, and one draw from weighted nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evidencecv.latents.indexing import summed
from evidencecv.latents.tree import Level

_STRETCH = 1.3  # balances the spacing at the centre against that in the tails, on skewed and heavy-tailed units too

Generators = Sequence[np.random.Generator]  # one for each outer point


class NodeRule(NamedTuple):
    """So many nodes along each axis of a `grid`; or else so many draws, in mirrored pairs, which cancel the skew."""

    along: int
    grid: bool = False

    def nodes(self, width: int) -> int:
        return self.along**width if self.grid else self.along


Rules = tuple[NodeRule, ...]  # one for each level of a tree


@dataclass(frozen=True, eq=False)
class Estimates:
    """Unbiased estimates of inner integrals, each with a draw of the inner latents that is weighted by it."""

    log_values: np.ndarray
    inner: np.ndarray
    states: np.ndarray
    log_weights: np.ndarray  # (points, groups, nodes), at the top of the tree
    slopes: np.ndarray | None = None  # of `log_values` in the outer latents

    @classmethod
    def joined(cls, batches: Sequence[Estimates]) -> Estimates:
        columns = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*(np.concatenate(own) for own in columns if own[0] is not None))


def place(rule: NodeRule, level: Level, generators: Generators) -> tuple[np.ndarray, np.ndarray]:
    """Return the (points, latents, nodes) of a level, and their (points, blocks, nodes) log-weights."""
    count = len(level.latents)
    if not rule.grid:
        noise = np.stack([rng.standard_normal((count, -(-rule.along // 2))) for rng in generators])
        log_weights = summed(level.by_block, (noise**2 + np.log(2 * np.pi)) / 2) - np.log(rule.along)
        return np.dstack([noise, -noise])[..., : rule.along], np.dstack([log_weights] * 2)[..., : rule.along]
    noise, log_weights = shifted_nodes(rule.along, np.stack([rng.random(count) for rng in generators]))
    if level.width > 1:
        grid = np.indices((rule.along,) * level.width).reshape(level.width, -1)[level.slot]
        noise, log_weights = (own[:, np.arange(count)[:, None], grid] for own in (noise, log_weights))
    # A block with fewer latents than the widest meets each of its nodes several times.
    return noise, summed(level.by_block, log_weights) - (level.width - level.sizes)[:, None] * np.log(rule.along)


def shifted_nodes(count: int, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log-weights along a new last axis, for functions about as wide as a standard normal density.

    The trapezoid rule on (-1, 1) is stretched over the whole line, so that with uniform `shifts` it has no bias at all.
    Eight nodes leave an error of about 0.001, and sixteen 0.00001.
    """
    grid = (np.arange(count) * (2 / count) - 1) + np.clip(shifts, 1e-9, 1 - 1e-9)[..., None] * (2 / count)
    scale = _STRETCH * np.sqrt(count)
    stretch = scale / np.sqrt(1 - grid * grid)
    grid *= stretch
    return grid, 3 * np.log(stretch, out=stretch) + np.log(2 / (count * scale**2))


def log_totals(log_weights: np.ndarray) -> np.ndarray:
    """Return ln of the sums along the last axis. NumPy reduces a short last axis slowly, so that goes first."""
    weights = np.ascontiguousarray(np.moveaxis(log_weights, -1, 0))
    top = np.maximum(weights.max(axis=0), -1e300)
    weights = weights - top
    return top + np.log(np.exp(weights, out=weights).sum(axis=0))


def shares_of(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that sum to one along the last axis, or to zero."""
    return np.exp(log_weights - np.maximum(log_totals(log_weights), -1e300)[..., None])


def pick(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return a place along the last axis, in proportion to its weight, for uniform `levels`."""
    edges = weights.cumsum(axis=-1)
    return (edges[..., :-1] < (levels * edges[..., -1])[..., None]).sum(axis=-1)


def corrected(log_values: np.ndarray, claimed: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Weigh each draw by the whole density over what the structure claims for it.

    The two agree where the structure is right. Where it is not, this keeps the estimate unbiased.
    """
    return np.where(np.isfinite(log_values) & (claimed > -np.inf), log_values + (whole - claimed), -np.inf)


def origin(size: int) -> np.ndarray:
    """Next to zero. At zero itself, JAX takes wrong derivatives of smooth terms that are written with `abs`."""
    return 1e-8 * np.cos(np.arange(size))
