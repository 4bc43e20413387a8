"""Find which latents each term depends on, by moving the latents and seeing which terms change.

The answer for a site is its *pattern*, a sparse matrix of terms by latents. A site is *dense*, and has no pattern, if
single terms depend on many of its elements.

A site's elements are halved again and again. Blocks that share no term are moved together, so n elements take a small
multiple of log2(n) evaluations. A dependence that holds only in some region can be missed: see `Given.holds`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evidencecv.latents.terms import Terms

FEWEST_PROBED = 4  # elements of a continuous site; a smaller site is always left to the search
MOST_IN_A_BLOCK = 20  # the most latents in a block, which is summed apart from the other blocks of its level
# If a term depends on more elements of one site, the site is dense unless it falls into independent blocks.
_MOST_IN_A_TERM = 8
_ROUNDING = 1e-13  # a smaller change in a term is a rounding error, and no dependence
_WALK_ROUNDING = 1e-10  # the same for a model with a walk, whose steps cancel along its whole length
# The standard deviations of the probe points. Under a vague prior, terms saturate at all but the first.
_SCALES = (0.01, 0.3, 1.2)

Pattern: TypeAlias = sparse.csr_array  # (terms, latents), with ones


def find_patterns(terms: Terms) -> dict[str, Pattern | None]:
    """Return the pattern of each discrete site, and of each continuous one that is probed. A dense site has None."""
    compiled, counts = terms.compiled, terms.state_counts
    dim, rng = compiled.dim, np.random.default_rng(0)

    def vector(point: np.ndarray, centring: np.ndarray) -> object:
        blocks = terms.blocks.values()
        return terms.vector([point[own] for own in blocks], [centring[:, own] for own in blocks], point[dim:])

    program, plain = compiled.trace(vector, np.zeros(dim + len(counts))), compiled.plain_centring
    states = rng.integers(counts, size=(len(_SCALES), len(counts)))
    shifts = 1 + np.arange(len(_SCALES))[:, None] % np.maximum(counts - 1, 1)
    here, there = (
        np.hstack([np.array(_SCALES)[:, None] * rng.standard_normal((len(_SCALES), dim)), own])
        for own in (states, (states + shifts) % counts)
    )
    before = program.run(here, plain, size=1)

    def changed(moved: np.ndarray) -> np.ndarray:
        points = here.copy()
        points[:, moved] = there[:, moved]
        return np.asarray(differs(program.run(points, plain, size=1), before, terms).any(axis=0))

    members = {name: np.arange(own.start, own.stop) for name, own in terms.blocks.items()}
    members = {name: own for name, own in members.items() if len(own) >= FEWEST_PROBED}
    members |= {site.name: dim + site.offset + np.arange(site.size) for site in terms.discrete}
    return {name: _bisect(changed, own) for name, own in members.items()}


def differs(these: np.ndarray, those: np.ndarray, terms: Terms, rounding: float = _ROUNDING) -> np.ndarray:
    """Return where two arrays of terms differ by more than rounding.

    Parts of a term that cancel, as in a prior's ratio to its own chart, leave errors that must not count as dependence.
    """
    in_walks = _WALK_ROUNDING * bool(terms.walks)
    return ~np.isclose(these, those, rtol=in_walks, atol=max(rounding, in_walks), equal_nan=True)


def _bisect(changed: Callable[[np.ndarray], np.ndarray], members: np.ndarray) -> Pattern | None:
    """Return the pattern of one site, or None if it is dense.

    `members` are the site's coordinates. `changed` takes some of them, and returns a mask of the terms that change when
    those move.
    """
    hit, count = changed(members), len(members)
    rows, width = np.flatnonzero(hit), 1 << (count - 1).bit_length()
    blocks = np.zeros(len(rows), int)
    while width > 1:
        colours = colouring(_pattern(rows, blocks, (len(hit), -(-count // width))))
        width //= 2
        halves, found = np.arange(count) // width, []
        for colour in range(colours.max() + 1):
            for side in (0, 1):
                moved = members[(colours[halves // 2] == colour) & (halves % 2 == side)]
                kept = (colours[blocks] == colour) & changed(moved)[rows] & (2 * blocks + side <= halves[-1])
                found.append((rows[kept], 2 * blocks[kept] + side))
        rows, blocks = map(np.concatenate, zip(*found, strict=True))
        most = np.bincount(rows, minlength=1).max()
        if most > MOST_IN_A_BLOCK or most == count >= FEWEST_PROBED:
            return None
    pattern = _pattern(rows, blocks, (len(hit), count))
    if np.diff(pattern.indptr).max() <= _MOST_IN_A_TERM:
        return pattern
    largest = np.bincount(connected_components(pattern.T @ pattern, directed=False)[1]).max()
    return pattern if largest <= min(MOST_IN_A_BLOCK, count / 2) else None


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def colouring(pattern: Pattern) -> np.ndarray:
    """Return a colour for each latent, such that no term depends on two latents of one colour.

    All the latents of a colour can then move at once, and a term's change is due to just one of them.
    """
    colours = np.zeros(pattern.shape[1], int)
    if np.diff(pattern.indptr).max(initial=0) <= 1:
        return colours
    earlier = sparse.tril(pattern.T @ pattern, -1, format="csr")
    ends, neighbours, chosen = earlier.indptr.tolist(), earlier.indices.tolist(), colours.tolist()
    for latent in range(len(chosen)):
        taken = {chosen[other] for other in neighbours[ends[latent] : ends[latent + 1]]}
        chosen[latent] = min(set(range(len(taken) + 1)) - taken)
    return np.array(chosen)
