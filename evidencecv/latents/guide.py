"""The Gaussian at the inner latents' mode, by Newton steps, for a batch of outer points.

It only guides the nodes of an integral, so stopping short of the mode costs variance and adds no bias. Each independent
group has its own step length, and no point's result depends on the others in its batch.

A group's *height* is the sum of its terms. Its *decrement* is the squared Newton decrement, gradient times Newton step:
the squared length of that step in standard deviations, and twice the gain in height that it predicts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from evidencecv.latents.conditional import Conditional, Given
from evidencecv.latents.elimination import Cholesky, Elimination
from evidencecv.latents.incidence import MOST_IN_A_BLOCK
from evidencecv.latents.indexing import summed
from evidencecv.latents.limits import within_memory
from evidencecv.latents.nodes import origin
from evidencecv.latents.ordering import Ordering
from evidencecv.latents.tree import Tree

MOST_STEPS = 30  # evaluations of the derivatives in one climb
CENTRED = 0.05  # what may be `left` of a climb that only places nodes. The last step is then taken unseen
EXACT = 1e-10  # what may be left of a climb whose result must be smooth in the outer latents
_STALLED = 1e-6  # under this decrement, a step that fails to halve it has met rounding errors, and the climb ends
_ROUNDING = 1e-12  # the share of a height by which rounding may make a good step seem to fall
_FIRST_RADIUS = 3.0  # the first bound on the root mean square step of a group's base normals
_FLATTEST = 0.25  # the floor on a base normal's pivot in the Cholesky factorisation; its prior alone gives 1
_FAR = 30.0  # the decrement for each latent, above which a start is compared with the prior's centre
_PAIRS = 8  # mirrored pairs of draws, over which `Guide.skews` averages the gradient
_PROBED = 3.0  # standard deviations from the mode, at which `Guide.stretches` looks at the slope
_STEEP = 0.85  # the share of the Gaussian's slope there, from which a side needs no longer tail
_HARMLESS = 0.25  # the variance that stretches may add to the log-weights of a block without a second look
_HUGE = 1e150  # a larger height, derivative or step counts as undefined; its square still fits in a float


@dataclass(frozen=True, eq=False)
class Gaussians:
    """A Gaussian approximation of the inner latents for each outer point."""

    centre: np.ndarray  # (points, latents)
    heights: np.ndarray  # (points, groups + 1); the last column sums the terms that depend on no inner latent
    cholesky: Cholesky
    matrix: np.ndarray  # (entries, points): the precision, in the flat form of `Ordering`
    stretch: np.ndarray | None = None  # (latents,): how far draws lengthen the tails of the noise, as in `nodes.place`

    def __getitem__(self, rows: np.ndarray) -> Gaussians:
        return Gaussians(self.centre[rows], self.heights[rows], self.cholesky[rows], self.matrix[:, rows])


@dataclass(frozen=True, eq=False)
class _Local:
    """The quadratic approximation at one iterate, with its gradient, its Newton step and each group's decrement."""

    at: Gaussians
    slope: np.ndarray
    step: np.ndarray
    decrement: np.ndarray
    # The root sum of squares of the latents' shares of the decrement. A little in each of many latents does no harm. As
    # much in one latent does: where a few rows all agree, the curvature falls by a factor of e with each further step.
    left: np.ndarray


class Guide:
    """Newton's method on the inner latents of one split, and the algebra of the Gaussians that it finds.

    The factorisation takes the levels of `tree` from the leaves up, so that noise in a block moves nothing above it.
    `flat` is the tree whose blocks are the independent groups. *Noise* is a vector of standard normals, one for each
    latent, which the inverse of the factor turns into an offset from the centre.
    """

    def __init__(self, conditional: Conditional, flat: Tree, tree: Tree) -> None:
        split = conditional.split
        self._flat, self._top, self._levels = flat, flat.levels[0], tree.levels
        self.ordering = ordering = _ordering(tree)
        self.elimination, self.ranks = Elimination(ordering), ordering.ranks[:-1]
        self._is_normal = np.concatenate(
            [np.full(len(own), split.is_by_normals(name)) for name, own in split.blocks.items()]
        )
        self._floors = np.where(self._is_normal, _FLATTEST, 1e-12)[ordering.order[:-1], None]

        # Where the terms' own derivatives go: in the gradient, and in the flat form of the matrix.
        rows, latents = split.pattern[:, : split.num_sparse].nonzero()
        self.latent_of_colour = by_colour = np.full((conditional.num_colours, split.terms.count), -1)
        by_colour[split.colours[latents], rows] = latents
        one, other = (by_colour[side].ravel() for side in conditional.pairs)
        firsts, seconds = np.flatnonzero(by_colour >= 0), np.flatnonzero((one >= 0) & (other >= 0))
        places = ordering.places(self.ranks[one[seconds]], self.ranks[other[seconds]])
        where = by_colour.ravel()[firsts], firsts
        self._to_slope = sparse.csc_array((np.ones(len(firsts)), where), (split.size, by_colour.size))
        self._to_matrix = sparse.csc_array((-np.ones(len(seconds)), (places, seconds)), (ordering.size, len(one)))
        dense = np.broadcast_arrays(self.ranks[split.num_sparse :, None], self.ranks)
        self._dense = ordering.places(*map(np.ravel, dense))
        self._diagonal = ordering.places(self.ranks, self.ranks)
        self._linear = ordering.places(self.ranks, np.full(split.size, split.size))
        self._group_of_entry = np.zeros(ordering.size, int)
        self._group_of_entry[places] = self._top.block[one[seconds]]
        self._group_of_entry[self._diagonal] = self._group_of_entry[self._linear] = self._top.block
        self.largest = max(self.elimination.largest, len(one) + by_colour.size + len(self._dense))

    def climb(
        self,
        given: Given,
        start: np.ndarray,
        states: np.ndarray | None = None,
        close: float = CENTRED,
        most_steps: int = MOST_STEPS,
        or_the_prior: bool = False,
    ) -> Gaussians:
        """Return the Gaussians at the modes that damped Newton steps reach. An undefined group has a height of -inf.

        Args:
            start: The inner latents to start from, as (latents,) or (points, latents).
            close: What is `left` of a group's climb when it stops.
            or_the_prior: Whether a group that is far from its mode may start from the prior's centre, if that is
                higher, as it is when the scales are far larger than those for which `start` was found.
        """
        groups, sizes = self._top.block, np.maximum(self._top.sizes, 1)
        here = self._local(given, np.broadcast_to(start, (len(given), len(groups))).copy(), states)
        far = (here.decrement > _FAR * sizes) | (here.at.heights[:, :-1] == -np.inf)
        if or_the_prior and far.any():
            zeros = np.broadcast_to(origin(len(groups)), here.step.shape)
            lower = far & (here.at.heights < given.sums(zeros[..., None], self._flat.by_owner, states)[..., 0])[:, :-1]
            here = self._local(given, np.where(lower[:, groups], zeros, start), states) if lower.any() else here
        centre, heights = here.at.centre, here.at.heights[:, :-1]
        step, decrement, left = here.step, here.decrement, here.left
        length, radius = np.ones(decrement.shape), np.full(decrement.shape, _FIRST_RADIUS)
        astray = np.zeros(decrement.shape, bool)  # the factor at hand is that of a rejected trial
        for steps_left in range(most_steps - 1, -1, -1):
            moving = (left * np.minimum(length, 1) > close) & (steps_left > 0)
            if not len(rows := np.flatnonzero((moving | astray).any(axis=1))):
                break
            reach = np.sqrt(self._by_group(step[rows] ** 2 * self._is_normal) / sizes)
            factor = np.where(moving[rows], np.fmin(length[rows], radius[rows] / reach), 0.0)
            new = self._local(given[rows], centre[rows] + factor[:, groups] * step[rows], states)
            better = new.at.heights[:, :-1] >= heights[rows] - _ROUNDING * (1 + np.abs(heights[rows]))
            short = self._by_group(new.slope * step[rows]) > decrement[rows] / 4  # still steep, as on an exponential
            stalled = (decrement[rows] < _STALLED) & (new.decrement > decrement[rows] / 2)
            radius[rows] *= 1 + (better & moving[rows] & (factor < length[rows]))
            lengths = np.where(better, np.where(short, 2 * factor, 1.0) * ~stalled, factor / 4)
            length[rows], astray[rows] = np.where(moving[rows], lengths, length[rows]), ~better
            for ours, theirs in ((centre, new.at.centre), (step, new.step)):
                ours[rows] = np.where(better[:, groups], theirs, ours[rows])
            for ours, theirs in ((heights, new.at.heights[:, :-1]), (decrement, new.decrement), (left, new.left)):
                ours[rows] = np.where(better, theirs, ours[rows])
            here.at.cholesky.put(rows, new.at.cholesky)
            here.at.matrix[:, rows] = new.at.matrix
        near = left <= CENTRED
        heights += np.where(near, decrement / 2, 0.0)
        return replace(here.at, centre=centre + near[:, groups] * step)

    def skews(self, given: Given, gaussians: Gaussians, seeds: Sequence[int]) -> np.ndarray:
        """Return the (points, latents) noise that leads from the mode to about the mean. Each point has a seed.

        The move is one Newton step on the gradient, averaged over draws. Each skewed leaf pulls a little at the blocks
        above it, so the mode of those blocks may be several standard deviations from their mean.
        """
        noise = np.stack([np.random.default_rng(seed).standard_normal((len(self.ranks), _PAIRS)) for seed in seeds])
        offsets = np.moveaxis(self.offsets(gaussians, np.arange(len(self.ranks)), noise), -1, 0)
        slopes = [self._local(given, gaussians.centre + own, None).slope for own in (*offsets, *-offsets)]
        step = self.newton_step(gaussians, np.mean(slopes, axis=0))
        return self._whitened(gaussians, step[..., None])[..., 0]

    def stretches(self, given: Given, gaussians: Gaussians) -> np.ndarray:
        """Return the `stretch` that each latent's noise needs at the worst of the points. Most need none.

        Where a latent's few rows all agree, its density falls on one side only as fast as its prior. Normal draws would
        seldom get there, and would have huge weights when they did. But a needless stretch a adds about a^4 to the
        variance of its block's log-weights, and latents that are probed together disturb each other. So the levels are
        probed one at a time, and then the suspects by themselves, until all hold up or their stretch is harmless.
        """
        rng, shortfalls = np.random.default_rng(0), np.zeros(len(self.ranks))
        for level in self._levels:
            suspects = level.latents
            while True:
                slopes = self._flatter_slopes(given, gaussians, suspects, rng)
                shortfalls[suspects] = np.clip(_STEEP - slopes, 0, _STEEP)
                added = level.by_block @ shortfalls[level.latents] ** 2
                if shortfalls[suspects].all() or added.max() < _HARMLESS:
                    break
                suspects = suspects[shortfalls[suspects] > 0]
        return np.sqrt(shortfalls)

    def _flatter_slopes(
        self, given: Given, gaussians: Gaussians, latents: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the slope on each latent's flatter side at the worst point, as a share of the Gaussian's."""
        noise = rng.permuted(np.tile(np.resize([-_PROBED, _PROBED], _PAIRS), (len(latents), 1)), axis=1)
        offsets = self.offsets(gaussians, latents, np.broadcast_to(noise, (len(given), *noise.shape)))
        probes = [self._local(given, gaussians.centre + own, None) for own in np.moveaxis(offsets, -1, 0)]
        pulls = self._whitened(gaussians, np.dstack([self.newton_step(gaussians, own.slope) for own in probes]))
        defined = np.dstack([own.at.heights[:, self._top.block] > -np.inf for own in probes])
        slopes = np.where(defined[:, latents], -pulls[:, latents] / noise, 1.0)
        by_side = np.take_along_axis(slopes, noise.argsort()[None], -1).reshape(*slopes.shape[:2], 2, -1)
        return np.nan_to_num(np.median(by_side, axis=-1).min(axis=(0, 2)), nan=1.0)

    def newton_step(self, gaussians: Gaussians, slope: np.ndarray) -> np.ndarray:
        return self._solved(gaussians.matrix, slope)[1]

    def covariances_by_term(self, gaussians: Gaussians) -> np.ndarray:
        """Return the (points, pairs of colours, terms) covariances of each term's latents, given the dense latents."""
        corners, dense = gaussians.cholesky.corners.copy(), -2 - np.arange(len(self._dense) // len(self.ranks))
        corners[:, dense, dense] = _HUGE  # a huge precision holds the dense latents fixed
        moments = self._covariances(replace(gaussians, cholesky=replace(gaussians.cholesky, corners=corners)))
        return -(self._to_matrix.T @ moments).T.reshape(len(corners), -1, self.latent_of_colour.shape[1])

    def shifted(self, gaussians: Gaussians, noise: np.ndarray, stretch: np.ndarray | None) -> Gaussians:
        """Return the Gaussians with this `stretch`, and with their centres moved by the offsets of `noise`."""
        noise = np.broadcast_to(noise, gaussians.centre.shape)[..., None]
        offsets = self.offsets(gaussians, np.arange(len(self.ranks)), noise)
        return replace(gaussians, centre=gaussians.centre + offsets[..., 0], stretch=stretch)

    def log_deviations(self, gaussians: Gaussians) -> np.ndarray:
        """Return ln of each latent's standard deviation, given those that are eliminated after it."""
        return -np.log(gaussians.cholesky.diagonal[self.ranks].T)

    def log_masses(self, gaussians: Gaussians) -> np.ndarray:
        """Return the (points, groups) logarithms of Laplace's approximation to each group's integral."""
        return gaussians.heights[:, :-1] + self._by_group(self.log_deviations(gaussians) + np.log(2 * np.pi) / 2)

    def deviations(self, gaussians: Gaussians) -> tuple[np.ndarray, np.ndarray]:
        """Return each latent's marginal standard deviation, and its standard deviation given all the other latents."""
        return self._covariances(gaussians)[self._diagonal].T ** 0.5, np.abs(gaussians.matrix[self._diagonal].T) ** -0.5

    def offsets(self, gaussians: Gaussians, latents: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the (points, all latents, nodes) offsets that (points, `latents`, nodes) standard normals lead to."""
        ranked = np.zeros((len(self.ranks) + 1, *noise.shape[::2]))
        ranked[self.ranks[latents]] = noise.swapaxes(0, 1)
        return self.elimination.solve(gaussians.cholesky, ranked).swapaxes(0, 1)[:, self.ranks]

    def distances(self, gaussians: Gaussians, columns: np.ndarray) -> np.ndarray:
        """Return the (points, groups, nodes) squared Mahalanobis distances of (points, latents, nodes) `columns`."""
        return self._by_group(self._whitened(gaussians, columns - gaussians.centre[:, :, None]) ** 2)

    def _covariances(self, gaussians: Gaussians) -> np.ndarray:
        return self.elimination.moments(gaussians.cholesky, central=np.ones(len(gaussians.centre), bool))

    def _whitened(self, gaussians: Gaussians, offsets: np.ndarray) -> np.ndarray:
        ranked = np.zeros((len(self.ranks) + 1, *offsets.shape[::2]))
        ranked[self.ranks] = offsets.swapaxes(0, 1)
        return self.elimination.whiten(gaussians.cholesky, ranked)[self.ranks].swapaxes(0, 1)

    def _by_group(self, arrays: np.ndarray) -> np.ndarray:
        return summed(self._top.by_block, arrays)

    def _local(self, given: Given, centre: np.ndarray, states: np.ndarray | None) -> _Local:
        """Return the quadratic approximation at `centre`.

        A group whose terms or derivatives are undefined gets unit precision, no gradient and a height of -inf.
        """
        terms, firsts, seconds, *dense = (own.reshape(len(given), -1) for own in given.derivatives(centre, states))
        heights, matrix = summed(self._flat.by_owner, terms), self._to_matrix @ seconds.T
        matrix[self._linear] = -(firsts.T if dense else self._to_slope @ firsts.T)
        if dense:
            matrix[self._dense] = -dense[0].T
        broken = ~(np.abs(heights[:, :-1]) < _HUGE)
        entries, points = np.nonzero(~(np.abs(matrix) < _HUGE))
        broken[points, self._group_of_entry[entries]] = True
        if broken.any():
            heights[:, :-1][broken], matrix[broken.T[self._group_of_entry]] = -np.inf, 0.0
            matrix[self._diagonal] += broken.T[self._top.block]
        cholesky, step = self._solved(matrix, slope := -matrix[self._linear].T)
        decrement, left = self._by_group(step * slope), self._by_group((step * slope) ** 2) ** 0.5
        return _Local(Gaussians(centre, heights, cholesky, matrix), slope, step, decrement, left)

    def _solved(self, matrix: np.ndarray, slope: np.ndarray) -> tuple[Cholesky, np.ndarray]:
        """Return the Cholesky factor of `matrix`, and the Newton step for the gradient `slope`."""
        matrix = matrix.copy()
        matrix[self._linear] = -slope.T
        cholesky = self.elimination.factor(matrix, self._floors)
        step = self.elimination.draw(cholesky, np.zeros_like(cholesky.diagonal))[self.ranks].T
        return cholesky, np.where(np.abs(step) < _HUGE, step, 0.0)


def _ordering(tree: Tree) -> Ordering:
    """Return an elimination order that takes the levels of `tree` from the leaves up."""
    split = tree.split
    known, size = split.num_sparse, split.size
    within_memory(4 * split.num_dense * size)
    links = split.links[:known][:, :known] + sparse.eye_array(known)
    pattern = sparse.hstack([links, np.ones((known, size + 1 - known))], format="csr")
    pattern.resize(size + 1, size + 1)
    first, top = [level.latents for level in tree.levels[::-1]], tree.levels[0]
    if top.width <= MOST_IN_A_BLOCK and not split.num_dense:
        return Ordering.cheapest(pattern, [], first)
    sites = [own for own in split.blocks.values() if own[0] < known and own[0] in top.latents]
    return Ordering.cheapest(pattern, sites, first[:-1])
