"""The terms and their derivatives in the inner latents, for a batch of values of the outer ones.

`Conditional` holds the compiled programs of a split, and `Given` runs them at some outer points. The work that depends
on the outer latents alone is done once for each point, and its result is the vector `shared`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from evidencecv.density.programs import Program, traced
from evidencecv.latents.incidence import differs
from evidencecv.latents.indexing import summed
from evidencecv.latents.splits import Split
from evidencecv.latents.stages import Stages
from evidencecv.settings import jax_scope

_WIDTHS = (64, 8, 1)  # columns that one call may take; there are few, since each width is compiled separately
_STENCIL_WIDTH = 8  # the one width of all finite-difference stencils, so that their program is compiled once
_STEP = 1e-5  # of the forward difference that replaces an undefined second derivative
_BATCH_NUMBERS = 2**19  # entries in the largest array of a call, which bounds its width
# The change in a term that `Given.holds` ignores. It goes further from the centre than the probes of `find_patterns`,
# and so meets larger rounding errors.
_NEGLIGIBLE = 1e-9
_TRIALS = np.tile([0.5, 1.0, 2.0, 3.0], 8)  # the standard deviation of the points of each trial in `Given.holds`


class Conditional:
    """The programs that evaluate a split's terms and their derivatives, each compiled on first use.

    The methods that take a `point` are the functions that are traced. Each serves one outer point: `point` is a tuple
    of its arrays, and the second argument is the centring. `pairs` lists the pairs of colours, including each colour
    with itself.
    """

    def __init__(self, split: Split) -> None:
        self.split = split
        self.num_colours = int(split.colours.max(initial=-1)) + 1
        self.pairs = np.tril_indices(self.num_colours)
        self.num_states = len(split.terms.state_counts)
        self._programs: dict[Any, Program] = {}
        self._lock = threading.Lock()

    @cached_property
    def stages(self) -> Stages:
        def vector(outer: Array, centring: Array, states: Array, inner: Array) -> Array:
            return self.split.terms.vector(*self.split.by_site(outer, inner, centring), states)

        outer, states, inner = (np.zeros(size) for size in (len(self.split.outer), self.num_states, self.split.size))
        with jax_scope():
            return Stages(traced(vector, outer, np.stack([outer, outer]), states, inner)[0], 2)

    def width(self, count: int) -> int:
        """Return how many of `count` columns one call should take."""
        return next(width for width in _WIDTHS if width <= max(1, min(count, self._widest)))

    @cached_property
    def _widest(self) -> float:
        """Return the most columns that a call may take.

        A batch of matrix factorisations can deadlock jaxlib, so the answer is 1 if each column needs its own. Many
        solves with one matrix are safe.
        """
        if not self.single.factorises:
            return _BATCH_NUMBERS / self.single.largest
        two = self.program(self.terms, *self._example(2))
        return 1 if two.factorises > self.single.factorises else _BATCH_NUMBERS / self.split.size

    @cached_property
    def single(self) -> Program:
        """Return the program of the terms at one value of the inner latents."""
        return self.program(self.terms, *self._example(1))

    def compile_aside(self, nodes: int, on_a_grid: bool) -> None:
        """Start compiling, on another core, the programs of an integral with so many `nodes` and of its gradient.

        The gradient is that of a grid if `on_a_grid`, and else that of Laplace's approximation.
        """
        many, outer = self._example(self.width(nodes)), np.zeros(len(self.split.outer))
        wanted: list[tuple[Any, ...]] = [(self.terms, *self._example(1)), (self.terms, *many)]
        slope, at = (self.shared_slope, many) if on_a_grid else (self.slopes, self._example(self.width(_STENCIL_WIDTH)))
        wanted += [(slope, *at, np.zeros((self.split.terms.count, at[2].shape[1]))), (self.outer_slope, outer, at[0])]
        pool = ThreadPoolExecutor(1)
        # The pool works through `wanted` from its end, while the caller compiles the first ones as it needs them.
        for job in [(self.derivatives, *many[:2], many[2][:, 0]), *wanted[::-1]]:
            pool.submit(self._compile, *job)
        pool.shutdown(wait=False)

    def _compile(self, function: Callable[..., Any], *point: np.ndarray) -> None:
        self.program(function, *point).compile_often()

    def _example(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(self.stages.size), np.zeros(self.num_states), np.zeros((self.split.size, width))

    def program(self, function: Callable[..., Any], *point: np.ndarray) -> Program:
        key = (function.__name__, *(array.shape for array in point))
        with self._lock:
            if key not in self._programs:
                self._programs[key] = Program(function, point, np.zeros((2, len(self.split.outer))))
            return self._programs[key]

    def shared(self, point: Any, centring: Array) -> Array:
        """Return the vector of everything that the terms need from the outer latents."""
        return self.stages.early(point[0], centring)

    def terms(self, point: Any, _: Any) -> Array:
        shared, states, columns = point
        return jax.vmap(partial(self.stages.late, shared, states), 1, 1)(columns)

    def derivatives(self, point: Any, _: Any) -> tuple[Array, ...]:
        """Return the arrays of `Given.derivatives` for one point.

        A term depends on at most one latent of each colour. So one directional derivative, which moves all the latents
        of a colour, gives each term's partial derivative in its own latent of that colour.
        """
        shared, states, inner = point
        terms, dense = partial(self.stages.late, shared, states), self.split.num_dense
        ways = np.zeros((self.num_colours, len(inner)))
        ways[self.split.colours, np.arange(self.split.num_sparse)] = 1.0

        def along(way: Array) -> Callable[[Array], Array]:
            return lambda at: jax.jvp(terms, (at,), (way,))[1]

        firsts = jax.vmap(lambda way: along(way)(inner))(ways)
        seconds = jax.vmap(lambda one, other: jax.jvp(along(one), (inner,), (other,))[1])(
            *(ways[i] for i in self.pairs)
        )
        if not dense:
            return terms(inner), firsts, seconds
        slope, curve = jax.linearize(jax.grad(lambda at: terms(at).sum()), inner)
        return terms(inner), slope, seconds, jax.vmap(curve)(np.eye(dense, len(inner), len(inner) - dense))

    def slopes(self, point: Any, _: Any) -> tuple[Array, Array]:
        shared, states, columns, weights = point

        def total(at: Array, shift: Array) -> Array:
            return jnp.sum(weights * self.terms((at, states, columns + shift[:, None]), None))

        return jax.grad(total, (0, 1))(shared, jnp.zeros(len(columns)))

    def shared_slope(self, point: Any, _: Any) -> Array:
        shared, states, columns, weights = point
        return jax.grad(lambda at: jnp.sum(weights * self.terms((at, states, columns), None)))(shared)

    def outer_slope(self, point: Any, centring: Array) -> Array:
        outer, shared_slope = point
        return jax.vjp(lambda at: self.stages.early(at, centring), outer)[1](shared_slope)[0]


@dataclass(frozen=True, eq=False)
class Given:
    """A `Conditional` at a batch of outer points, which run along the first axis of every array.

    One value of all the inner latents is a *column*. An argument `columns` is (points, latents, columns), and `inner`
    is (points, latents). The discrete `states` are one row for all the points, or a row for each.
    """

    conditional: Conditional
    outer: np.ndarray
    centring: np.ndarray
    shared: np.ndarray
    counts: list[int] = field(default_factory=list)  # the evaluations of the whole model, call by call

    @classmethod
    def at(cls, conditional: Conditional, outer: np.ndarray, centring: np.ndarray) -> Given:
        given = cls(conditional, outer, centring, outer)
        return replace(given, shared=given._often(conditional.shared, outer))

    def __len__(self) -> int:
        return len(self.outer)

    def __getitem__(self, rows: np.ndarray) -> Given:
        return replace(self, outer=self.outer[rows], shared=self.shared[rows])

    def terms(self, columns: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
        """Return the (points, terms, columns) terms, which may be NaN."""
        return self._tables(columns, states, lambda table: table)

    def sums(self, columns: np.ndarray, by: sparse.sparray, states: np.ndarray | None = None) -> np.ndarray:
        """Return the (points, sums, columns) sums of the terms by the matrix `by`, with -inf where undefined."""
        return _defined(self._tables(columns, states, partial(summed, by)))

    def whole(self, inner: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
        """Return the (points,) sum of all the terms, with -inf where it is undefined."""
        return _defined(self.terms(inner[..., None], states).sum(axis=(1, 2)))

    def derivatives(self, inner: np.ndarray, states: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return the terms, and their first and second derivatives in the inner latents.

        The shapes are (points, terms), (points, colours, terms) and (points, pairs of colours, terms). If the split has
        dense latents, the second array is instead the (points, latents) gradient of the terms' sum, and a fourth holds
        the (points, dense latents, latents) rows of its Hessian.
        """
        found = self._derivatives(inner, states)
        if self.conditional.split.num_dense or not np.isnan(found[2]).any():
            return found
        # A probability that is clamped next to zero has a slope of 0, and a curvature of 0 times infinity.
        terms, firsts, seconds = found
        colours, (one, other) = self.conditional.split.colours, self.conditional.pairs
        ahead = (self._derivatives(inner + _STEP * (colours == own), states)[1] for own in range(firsts.shape[1]))
        secants = (np.stack(list(ahead), axis=1)[:, one, other] - firsts[:, other]) / _STEP
        return terms, firsts, np.where(np.isnan(seconds), secants, seconds)

    def shared_slopes(self, columns: np.ndarray, weights: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the gradient in `shared` of the sum of the terms times their (points, terms, columns) `weights`."""
        pieces = self._pieces(columns, weights)
        return np.sum([self._run(self.conditional.shared_slope, states, *piece) for piece in pieces], axis=0)

    def slopes(self, columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two gradients of that weighted sum: in `shared`, and in a shift of all the columns together."""
        scale = np.abs(weights).max(axis=(1, 2))[:, None]  # large ones would overflow at a clamped probability
        pieces = self._pieces(columns, weights / scale[..., None], width=self.conditional.width(_STENCIL_WIDTH))
        shared, inner = zip(*(self._run(self.conditional.slopes, None, *piece) for piece in pieces), strict=True)
        return scale * np.sum(shared, axis=0), scale * np.sum(inner, axis=0)

    def to_outer(self, shared_slopes: np.ndarray) -> np.ndarray:
        """Return the gradient in the outer latents, by the chain rule from the gradient in `shared`."""
        return self._often(self.conditional.outer_slope, self.outer, shared_slopes)

    def holds(self, centre: np.ndarray, rng: np.random.Generator) -> bool:
        """Return whether the split's pattern holds at random points around zero and around `centre`.

        Each trial moves a random half of the latents. No term may change unless the pattern links it to one of those,
        and in the nearer trials every term must be defined.
        """
        split = self.conditional.split
        counts, known = split.terms.state_counts, split.num_sparse
        for trial, scale in enumerate(_TRIALS):
            here, there = centre * (trial // 4 % 2) + scale * rng.standard_normal((2, len(self), split.size))
            before, after = (rng.random((2, len(self), len(counts))) * counts).astype(int) * 1.0
            moved = (rng.random(here.shape) < 0.5) & (np.arange(split.size) < known)
            turned = rng.random(before.shape) < 0.5
            first = self.terms(here[..., None], before)[..., 0]
            second = self.terms(np.where(moved, there, here)[..., None], np.where(turned, after, before))[..., 0]
            if scale <= 1 and not (first < np.inf).all():
                return False
            untouched = summed(split.pattern, np.hstack([moved[:, :known], turned])) == 0
            if differs(first, second, split.terms, _NEGLIGIBLE)[untouched].any():
                return False
        return True

    def _derivatives(self, inner: np.ndarray, states: np.ndarray | None) -> tuple[np.ndarray, ...]:
        self.counts.append(len(self))
        return self._run(self.conditional.derivatives, states, inner)

    def _tables(
        self, columns: np.ndarray, states: np.ndarray | None, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        tables = [reduce(self._run(self.conditional.terms, states, *piece)) for piece in self._pieces(columns)]
        return (tables[0] if len(tables) == 1 else np.dstack(tables))[..., : columns.shape[-1]]

    def _pieces(self, columns: np.ndarray, *weights: np.ndarray, width: int = 0) -> list[tuple[np.ndarray, ...]]:
        """Return the columns and their weights in pieces of one compiled width, and count their evaluations."""
        count = columns.shape[-1]
        width = width or self.conditional.width(count)
        self.counts.append(count * len(self))
        if padding := -count % width:
            pads = (0, 0), (0, 0), (0, padding)
            columns, weights = np.pad(columns, pads, "edge"), tuple(np.pad(own, pads) for own in weights)
        return [tuple(own[..., at : at + width] for own in (columns, *weights)) for at in range(0, count, width)]

    def _run(self, function: Callable[..., Any], states: np.ndarray | None, *arrays: np.ndarray) -> Any:
        states = np.broadcast_to(0.0 if states is None else states, (len(self), self.conditional.num_states))
        return self._often(function, self.shared, states, *arrays)

    def _often(self, function: Callable[..., Any], *points: np.ndarray) -> Any:
        return self.conditional.program(function, *(own[0] for own in points)).often(points, self.centring)


def _defined(values: np.ndarray) -> np.ndarray:
    return np.where(values < np.inf, values, -np.inf)
