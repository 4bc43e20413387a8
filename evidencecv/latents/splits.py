"""Ways to divide the latent sites into many inner ones with a structure, and a few outer ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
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

    @cached_property
    def blocks(self) -> dict[str, np.ndarray]:
        """The inner latents of each site."""
        ends = np.cumsum([0, *map(self.terms.size, self.sites)])
        return {name: np.arange(*span) for name, span in zip(self.sites, pairwise(ends), strict=True)}

    def is_by_normals(self, name: str) -> bool:
        """Return whether a site's coordinates have a standard normal prior."""
        return name not in self.terms.by_value and name not in self.terms.walks

    @property
    def num_dense(self) -> int:
        return sum(self.terms.size(name) for name in self.sites if self.patterns[name] is None)

    @property
    def num_sparse(self) -> int:
        return self.size - self.num_dense

    @property
    def discrete(self) -> list[str]:
        return [site.name for site in self.terms.discrete]

    @cached_property
    def pattern(self) -> Pattern:
        """Of the sparse continuous latents, and then of the discrete ones."""
        known = [own for name in (*self.sites, *self.discrete) if (own := self.patterns[name]) is not None]
        return sparse.hstack(known, format="csr") if known else sparse.csr_array((self.terms.count, 0))

    @cached_property
    def links(self) -> sparse.csr_array:
        """Which of those latents share a term."""
        return (self.pattern.T @ self.pattern).tocsr()

    @cached_property
    def groups(self) -> np.ndarray:
        """A label for each inner latent, continuous and then discrete. Given the outer ones, groups are independent."""
        if self.num_dense:
            return np.zeros(self.size, int)
        return connected_components(self.links, directed=False)[1]

    @property
    def num_groups(self) -> int:
        return int(self.groups.max()) + 1

    @cached_property
    def colours(self) -> np.ndarray:
        """Of the sparse continuous latents."""
        return colouring(self.pattern[:, : self.num_sparse])

    @cached_property
    def has_small_groups(self) -> bool:
        """Whether they are *units*, which a grid can sum in each of their states."""
        widest = np.bincount(self.groups[: self.size], minlength=1).max()
        log_states = np.bincount(self.groups[self.size :], np.log(self.terms.state_counts), 1)
        return not self.num_dense and widest <= MOST_IN_A_UNIT and log_states.max() < np.log(_MOST_STATES + 0.5)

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
    if any(patterns[site.name] is None for site in terms.discrete):
        return None
    split = Split.of(terms, patterns, [])
    for name in sorted(terms.blocks, key=lambda name: -terms.size(name)):
        if terms.size(name) >= MANY and (wider := Split.of(terms, patterns, [*split.sites, name])).has_small_groups:
            split = wider
    return split if split.leaves_few else None


def into_fields(terms: Terms, patterns: dict[str, Pattern | None]) -> list[Split]:
    """The large sites, with the smaller real vectors and without them. A positive one is likely to hold scales."""
    if terms.discrete:
        return []
    large = [name for name in patterns if terms.size(name) >= SURELY_EFFECTS or name in terms.by_value]
    small = [site.name for site in terms.sites if site.name in patterns.keys() - large and site.real]
    splits = [Split.of(terms, patterns, sites) for sites in ([large + small, large] if small else [large])]
    return [split for split in splits if split.leaves_few]


def obstacle_of(terms: Terms, patterns: dict[str, Pattern | None]) -> str:
    """Return why no split serves, as a clause."""
    if terms.discrete:
        names = ", ".join(repr(site.name) for site in terms.discrete)
        return (
            f"with the discrete {names}, the latents do not fall into independent units of at most {MOST_IN_A_UNIT} "
            f"continuous ones and {_MOST_STATES} joint states"
        )
    split = Split.of(terms, patterns, [name for name in patterns if terms.size(name) >= SURELY_EFFECTS])
    if split.num_dense > _MOST_DENSE:
        names = ", ".join(repr(name) for name in split.sites if patterns[name] is None)
        return f"single terms depend on many latents of {names}, and such dense sites may hold only {_MOST_DENSE}"
    if not split.leaves_few:
        return f"{len(split.outer):,} latents of smaller sites would be left, beside the {split.size:,} taken out"
    return "single terms depend on too many of the latents"
