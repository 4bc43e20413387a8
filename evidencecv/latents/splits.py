"""Ways to divide the latent sites into many inner ones with a structure, and a few outer ones.

Given the outer latents, the inner ones fall into independent *groups*. If all the groups are small enough for a grid,
they are called *units*. Otherwise the inner latents form a *field*.
"""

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

MOST_IN_A_UNIT = 4  # continuous latents; a grid's nodes grow exponentially with them
_MOST_STATES = 64  # joint states of a unit's discrete latents, each of which needs its own climb and grid
_MOST_DENSE = 512  # inner latents of dense sites, each of which needs a whole row of the Hessian
SURELY_EFFECTS = 16  # a site with this many elements is taken for effects; a smaller one may hold their scales


@dataclass(frozen=True, eq=False)
class Split:
    """One choice of the continuous sites that are inner. Discrete sites are always inner.

    The inner latents are numbered in the order of `sites`, in which the dense sites come last. The latents of the other
    sites, which have a pattern, are called *sparse*.
    """

    terms: Terms
    patterns: dict[str, Pattern | None]
    sites: tuple[str, ...]  # the continuous inner ones

    @classmethod
    def of(cls, terms: Terms, patterns: dict[str, Pattern | None], sites: list[str]) -> Split:
        order = sorted(sites, key=lambda name: (patterns[name] is None, -terms.size(name), name))
        return cls(terms, patterns, tuple(order))

    @cached_property
    def outer(self) -> np.ndarray:
        """Return the indices of the outer latents among the model's coordinates."""
        blocks = [own for name, own in self.terms.blocks.items() if name not in self.sites]
        return np.concatenate([np.zeros(0, int), *(np.arange(own.start, own.stop) for own in blocks)])

    @property
    def size(self) -> int:
        """Return the number of continuous inner latents."""
        return sum(map(self.terms.size, self.sites))

    @cached_property
    def blocks(self) -> dict[str, np.ndarray]:
        """Return the indices of each inner site's latents among the inner latents."""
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
        """Return the (terms, latents) pattern of the sparse continuous latents, followed by the discrete ones."""
        known = [own for name in (*self.sites, *self.discrete) if (own := self.patterns[name]) is not None]
        return sparse.hstack(known, format="csr") if known else sparse.csr_array((self.terms.count, 0))

    @cached_property
    def links(self) -> sparse.csr_array:
        """Return the square matrix that is nonzero where two latents of `pattern` share a term."""
        return (self.pattern.T @ self.pattern).tocsr()

    @cached_property
    def groups(self) -> np.ndarray:
        """Return the group of each inner latent, continuous and then discrete. A dense site joins them all in one."""
        if self.num_dense:
            return np.zeros(self.size, int)
        return connected_components(self.links, directed=False)[1]

    @property
    def num_groups(self) -> int:
        return int(self.groups.max()) + 1

    @cached_property
    def colours(self) -> np.ndarray:
        """Return the `colouring` of the sparse continuous latents."""
        return colouring(self.pattern[:, : self.num_sparse])

    @cached_property
    def has_small_groups(self) -> bool:
        """Return whether the groups are units, which a grid can sum in each of their discrete states."""
        if self.num_dense:
            return False
        widest = np.bincount(self.groups[: self.size], minlength=1).max()
        log_states = np.bincount(self.groups[self.size :], np.log(self.terms.state_counts), 1)
        return widest <= MOST_IN_A_UNIT and log_states.max() < np.log(_MOST_STATES + 0.5)

    @property
    def leaves_few(self) -> bool:
        """Return whether the split takes out enough latents to be of use, and leaves few enough for the search."""
        enough = self.size >= max(MANY, len(self.outer) / 2) and self.terms.by_value <= set(self.sites)
        return enough and len(self.outer) <= MOST_OUTER and self.num_dense <= _MOST_DENSE

    def by_site(self, outer: Any, inner: Any, centring: Any) -> tuple[list[Any], list[Any]]:
        """Return the coordinates and the centring of each site, as `Terms.vector` takes them.

        `outer` and `inner` are vectors, and `centring` is (2, outer). Inner latents are never recentred.
        """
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
    """Return a split into units, if there is one. From the largest down, it takes each site that keeps groups small."""
    if any(patterns[site.name] is None for site in terms.discrete):
        return None
    split = Split.of(terms, patterns, [])
    for name in sorted(terms.blocks, key=lambda name: -terms.size(name)):
        if terms.size(name) >= MANY and (wider := Split.of(terms, patterns, [*split.sites, name])).has_small_groups:
            split = wider
    return split if split.leaves_few else None


def into_fields(terms: Terms, patterns: dict[str, Pattern | None]) -> list[Split]:
    """Return up to two splits that take all the large sites: one with the smaller real vectors, and one without.

    A small vector with a constrained support stays outer, because it is likely to hold scales.
    """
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
