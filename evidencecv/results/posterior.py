"""The posterior of a result, held as the weighted draws of its integral.

The draws are resampled to give equally weighted ones, topped up from the model when they are too few, and thinned when
they are too large to store.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from math import ceil
from typing import Any

import jax
import numpy as np

from evidencecv.errors import warn
from evidencecv.results.draws import Draws, Source
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.containers import is_key

Sites = dict[str, np.ndarray]

_STORED_NUMBERS = 2**23  # the numbers (64 MB) that a stored posterior aims to stay within
_FEWEST_STORED = 2048  # draws. Large deterministic sites are left out before fewer than this are stored
_LARGEST_SITE = 8192  # numbers a draw, above which a deterministic site counts as large
# Latent sites are never left out. If they would take more than this many numbers (512 MB), fewer draws are stored.
_MOST_STORED_NUMBERS = 2**26
_FEWEST_EVER = 256  # draws that are stored however large the latent sites are
_MOST_FRESH_PER_WANTED = 20  # fresh draws for each effective draw that is wanted; bounds the evaluations of a top-up
_MOST_FRESH_NUMBERS = 2**25  # the numbers (256 MB) in a top-up, unless one fresh draw for each wanted takes more
_FREE_DRAWS = 8192  # the draws of a model with no continuous latent are copied up to this number
_FRESH_SEED = 0x5EED  # fixed, so that `expectation`, which takes no seed, is repeatable


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted posterior draws, with a way to get the sites' values at them.

    A live posterior has a `source`, which computes the sites from the base normals. One that was saved or pickled has
    the `sites` of every draw instead, and no base normals.
    """

    draws: Draws
    source: Source | None = None
    sites: Sites | None = None

    @classmethod
    def of(cls, draws: Draws, source: Source) -> Posterior:
        """Return the live posterior with these draws.

        With no continuous latent all draws are alike, so they are copied at no cost in evaluations. Each copy later
        gets its own values of the discrete latents.
        """
        count = len(draws.log_weights)
        if not draws.scores.shape[1] and 0 < count < _FREE_DRAWS:
            rows = np.arange(_FREE_DRAWS) % count
            draws = Draws(*(getattr(draws, f.name)[rows] for f in fields(Draws)))
        return cls(draws, source)

    @cached_property
    def weights(self) -> np.ndarray:
        """The importance weights, scaled to have mean one."""
        log_weights = self.draws.log_weights
        if not np.isfinite(log_weights).any():
            raise ValueError("This result has no posterior: the likelihood was zero at every draw. See its `warnings`.")
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.mean()

    @property
    def effective_size(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights**2).sum())

    def values(self, rows: np.ndarray) -> Sites:
        """Return the sites at these `rows` of the draws, each of shape (rows, *site shape).

        A live posterior that is small enough to store whole reads its stored copy, so that saving changes no value.
        """
        if self.source is not None and not self._fits:
            return self.source.values(self.draws.scores[rows], int(rows[0]))  # each block needs its own seed
        return {name: values[rows] for name, values in (self.stored.sites or {}).items()}

    def resample(self, count: int, seed: Any) -> Sites:
        """Return `count` equally weighted draws of the sites, in random order.

        The resampling is systematic, which repeats a draw only when its weight demands it.
        """
        rng = generator(seed)
        pool = self.topped_up(count, int(rng.integers(2**31)))
        if count > 2 * pool.effective_size:
            remedy = "Ask for fewer" if self.source else "Ask for fewer, or save a run with a larger `num_samples`"
            warn(
                f"These {count:,} posterior draws repeat themselves: they are worth about "
                f"{pool.effective_size:,.0f} independent ones. {remedy}."
            )
        order = rng.permutation(np.flatnonzero(pool.weights))  # neighbours in a Sobol sequence are not random
        edges = np.cumsum(pool.weights[order])
        levels = (rng.random() + np.arange(count)) / count * edges[-1]
        rows = rng.permutation(order[np.searchsorted(edges, levels)])
        if pool is self or self.source is None:
            return self.values(rows)
        return self.source.values(pool.draws.scores[rows], int(rng.integers(2**31)))

    def topped_up(self, wanted: float, seed: int = _FRESH_SEED) -> Posterior:
        """Return this posterior, with fresh draws added if it is live and its effective sample size is below `wanted`.

        The number of fresh draws is capped, so the effective sample size may still fall short.
        """
        if self.source is None or self.effective_size >= wanted * (1 - 1e-9):
            return self
        have, width = len(self.weights), self.draws.points.shape[1] + self.draws.scores.shape[1] + 1
        needed = ceil(have * (1.5 * wanted / self.effective_size - 1))
        count = min(needed, ceil(_MOST_FRESH_PER_WANTED * wanted), max(ceil(wanted), _MOST_FRESH_NUMBERS // width))
        fresh = self.source.draw(count, seed)
        # Sums of independent replicates are independent, so fresh replicates may share the old ones' numbers.
        joined = (np.concatenate([getattr(self.draws, f.name), getattr(fresh, f.name)]) for f in fields(Draws))
        return Posterior(Draws(*joined), self.source)

    @cached_property
    @tolerates_underflow
    def stored(self) -> Posterior:
        """A copy that holds the sites' values and needs no model.

        If the copy would be too large, it keeps only the first draws of each replicate, and may leave out large
        deterministic sites.
        """
        if self.source is None:
            return self
        sizes, total = dict(self._site_sizes), len(self.draws.log_weights)
        if self._numbers(sizes, min(total, _FEWEST_STORED)) > _STORED_NUMBERS:
            sizes = {name: size for name, size in sizes.items() if size <= _LARGEST_SITE or name in self.source.latents}
        if omitted := [repr(name) for name in self._site_sizes if name not in sizes]:
            warn(
                f"The stored posterior leaves out {', '.join(omitted)}, with over {_LARGEST_SITE:,} numbers a draw. "
                "Compute such sites from the latent ones with numpyro.infer.Predictive."
            )
        each = self._numbers(sizes, 1)
        fewest = min(_FEWEST_STORED, max(_FEWEST_EVER, _MOST_STORED_NUMBERS // each))
        rows = first_of_each(self.draws.replicates, max(fewest, _STORED_NUMBERS // each))
        parts = []
        for index, block in enumerate(self.blocks(rows)):
            values = self.source.values(self.draws.scores[block], index)
            parts.append({name: values[name] for name in sizes})
        draws = self.draws
        kept = Draws(draws.points[rows], np.empty((len(rows), 0)), draws.log_weights[rows], draws.replicates[rows])
        return Posterior(kept, sites={name: np.concatenate([part[name] for part in parts]) for name in sizes if parts})

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return `rows` split into pieces, so that the sites at one piece fit in memory."""
        step = max(1, _STORED_NUMBERS // self._numbers(self._site_sizes, 1))
        return [rows[start : start + step] for start in range(0, len(rows), step)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Posterior, (self.stored.draws, None, self.stored.sites)

    @cached_property
    def _site_sizes(self) -> dict[str, int]:
        """How many numbers each site has at one draw."""
        if self.source is None or not len(self.draws.scores):
            return {name: values[:1].size for name, values in (self.sites or {}).items()}
        return {name: values.size for name, values in self.source.values(self.draws.scores[:1], 0).items()}

    @property
    def _fits(self) -> bool:
        """Whether every draw and every site can be stored."""
        return self._numbers(self._site_sizes, len(self.draws.log_weights)) <= _STORED_NUMBERS

    def _numbers(self, sizes: dict[str, int], draws: int) -> int:
        """Return how many numbers it takes to store `draws` draws: their sites, points, weights and replicates."""
        return draws * (sum(sizes.values()) + self.draws.points.shape[1] + 2)


def first_of_each(replicates: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of up to `most` draws: the first few of each replicate, given each draw's replicate.

    The count from each replicate is a power of two, which keeps Sobol points balanced, and is at least one.
    """
    if len(replicates) <= most:
        return np.arange(len(replicates))
    labels = np.unique(replicates)
    each = 1 << (max(1, most // len(labels)).bit_length() - 1)
    return np.sort(np.concatenate([np.flatnonzero(replicates == label)[:each] for label in labels]))


def generator(seed: Any) -> np.random.Generator:
    """Return a NumPy generator for a user's `seed`, which may also be a JAX key."""
    try:
        if isinstance(seed, jax.Array):
            seed = np.ravel(jax.random.key_data(seed) if is_key(seed) else seed).tolist()
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`seed` is {seed!r}. Pass a non-negative integer or a JAX key.") from error
