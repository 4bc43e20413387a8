"""Ways to divide the latent sites into many inner ones with a structure, and a few outer ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evidencecv.latents.incidence import Pattern, colouring
from evidencecv.latents.terms import MANY, MOST_OUTER, Terms

MOST_IN_A_UNIT, _MOST_STATES = 4, 64  # continuous latents, and joint states of the discrete ones
_MOST_DENSE = 512
SURELY_EFFECTS = 16  # elements: a smaller site may hold the scales of the others


@dataclass(frozen=True, eq=False)
class Split:
    """The inner latents are in the order of `sites`, whose dense ones come last. All discrete sites are inner."""

    terms: Terms
    patterns: dict[str, Pattern | None]
    sites: tuple[str, ...]  # the continuous inner ones

    @classmethod
    def of(cls, terms: Terms, patterns: dict[str, Pattern | None], sites: list[str]) -> Split:
        order = sorted(sites, key=lambda name: (patterns[name] is None, -terms.size(name), name))
        return cls(terms, patterns, tuple(order))

    @cached_property
    def outer(self) -> np.ndarray:
        """The model's coordinates that are left."""
        blocks = [own for name, own in self.terms.blocks.items() if name not in self.sites]
        return np.concatenate([np.zeros(0, int), *(np.arange(own.start, own.stop) for own in blocks)])

    @property
    def size(self) -> int:
        return sum(map(self.terms.size, self.sites))

    @property
    def num_dense(self) -> int:
        return sum(self.terms.size(name) for name in self.sites if self.patterns[name] is None)

    @property
    def discrete(self) -> list[str]:
        return [site.name for site in self.terms.compiled.survey.discrete]

    @cached_property
    def pattern(self) -> Pattern | None:
        """Of the sparse continuous latents, and then of the discrete ones."""
        known = [own for name in (*self.sites, *self.discrete) if (own := self.patterns[name]) is not None]
        return sparse.hstack(known, format="csr") if known else None

    @cached_property
    def groups(self) -> np.ndarray:
        """A label for each inner latent, continuous and then discrete. Given the outer ones, groups are independent."""
        if self.num_dense or self.pattern is None:
            return np.zeros(self.size, int)
        return connected_components(self.pattern.T @ self.pattern, directed=False)[1]

    @cached_property
    def owners(self) -> np.ndarray:
        """The group of each term. Those that depend on no inner latent form one more."""
        assert self.pattern is not None
        owners = np.full(self.pattern.shape[0], self.groups.max() + 1)
        rows, columns = self.pattern.nonzero()
        owners[rows] = self.groups[columns]
        return owners

    @cached_property
    def colours(self) -> np.ndarray:
        """Of the sparse continuous latents."""
        return np.zeros(0, int) if self.pattern is None else colouring(self.pattern[:, : self.size - self.num_dense])

    @property
    def widest(self) -> int:
        """The most continuous latents in one group."""
        return int(np.bincount(self.groups[: self.size], minlength=1).max())

    @property
    def has_small_groups(self) -> bool:
        log_states = np.bincount(self.groups[self.size :], np.log(self.terms.density.state_counts), 1)
        return not self.num_dense and self.widest <= MOST_IN_A_UNIT and log_states.max() < np.log(_MOST_STATES + 0.5)

    @property
    def leaves_few(self) -> bool:
        enough = self.size >= max(MANY, len(self.outer) / 2) and self.terms.by_value <= set(self.sites)
        return enough and len(self.outer) <= MOST_OUTER and self.num_dense <= _MOST_DENSE

    def by_site(self, outer: Any, inner: Any, centring: Any) -> tuple[list[Any], list[Any]]:
        """Return the coordinates and the centring of each site, as `Terms` takes them."""
        terms, first = self.terms, 0
        arrays: dict[str, tuple[Any, Any]] = {}
        for name in self.sites:
            arrays[name] = inner[first : (first := first + terms.size(name))], np.zeros((2, terms.size(name)))
        first = 0
        for name in (name for name in terms.blocks if name not in self.sites):
            own = slice(first, first := first + terms.size(name))
            arrays[name] = outer[own], centring[:, own]
        return [arrays[name][0] for name in terms.blocks], [arrays[name][1] for name in terms.blocks]


def into_units(terms: Terms, patterns: dict[str, Pattern | None]) -> Split | None:
    """From the largest site down, take each one that keeps the groups small."""
    if any(patterns[site.name] is None for site in terms.compiled.survey.discrete):
        return None
    split = Split.of(terms, patterns, [])
    for name in sorted(terms.blocks, key=lambda name: -terms.size(name)):
        if terms.size(name) >= MANY and (wider := Split.of(terms, patterns, [*split.sites, name])).has_small_groups:
            split = wider
    return split if split.leaves_few else None


def into_fields(terms: Terms, patterns: dict[str, Pattern | None]) -> list[Split]:
    """The large sites, with the smaller unbounded vectors and without them."""
    if terms.compiled.survey.discrete:
        return []
    large = [name for name in patterns if terms.size(name) >= SURELY_EFFECTS or name in terms.by_value]
    small = [site.name for site in terms.sites if site.name in patterns.keys() - large and not any(site.bounded)]
    splits = [Split.of(terms, patterns, sites) for sites in ([large + small, large] if small else [large])]
    return [split for split in splits if split.leaves_few]
