"""The terms and their derivatives in the inner latents, for one value of the outer ones."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from evidencecv.density.programs import Program, traced
from evidencecv.latents.incidence import differs
from evidencecv.latents.splits import Split
from evidencecv.latents.stages import Stages
from evidencecv.settings import jax_scope

_WIDTHS = (64, 8, 1)  # values of the inner latents that one call may take
_BATCH_NUMBERS = 2**19
_NEGLIGIBLE = 1e-9  # a change in a term. Far from the centre, rounding errors are larger than the probes met
_TRIALS = np.tile([0.5, 1.0, 2.0, 3.0], 8)  # how far from the centre the pattern is checked


class Conditional:
    """The programs of a split. `colours` tells apart the sparse latents of each term."""

    def __init__(self, split: Split, colours: np.ndarray) -> None:
        self.split, self.colours = split, colours
        self.num_colours = int(colours.max(initial=-1)) + 1
        self.pairs = np.tril_indices(self.num_colours)
        self.num_states = len(split.terms.density.state_counts)
        self._programs: dict[Any, Program] = {}
        self._lock = threading.Lock()

    @cached_property
    def by_group(self) -> sparse.csc_array | None:
        """Sums the terms of each group, and in a last row the rest. None where a dense site joins them all.

        It is stored by columns, so that a million terms are read in their order.
        """
        if self.split.num_dense:
            return None
        owners = self.split.owners
        shape = (self.split.groups.max() + 2, len(owners))
        return sparse.csc_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), shape=shape)

    @cached_property
    def stages(self) -> Stages:
        def vector(outer: Array, centring: Array, states: Array, inner: Array) -> Array:
            return self.split.terms.vector(*self.split.by_site(outer, inner, centring), states)

        outer, states, inner = (np.zeros(size) for size in (len(self.split.outer), self.num_states, self.split.size))
        with jax_scope():
            return Stages(traced(vector, outer, np.stack([outer, outer]), states, inner)[0], 2)

    def width(self, count: int) -> int:
        return next(width for width in _WIDTHS if width <= max(1, min(count, self._widest)))

    @cached_property
    def _widest(self) -> float:
        """Batches of factorisations can deadlock jaxlib. Many solves with one matrix are no such batch."""
        if not self.single.factorises:
            return _BATCH_NUMBERS / self.single.largest
        two = self.program(self.terms, *self._example(2))
        return 1 if two.factorises > self.single.factorises else _BATCH_NUMBERS / self.split.size

    @cached_property
    def single(self) -> Program:
        """Of the terms at one value of the inner latents."""
        return self.program(self.terms, *self._example(1))

    def compile_aside(self, nodes: int, slopes: bool) -> None:
        """Start on the programs of an integral, on another core."""
        many, outer = self._example(self.width(nodes)), np.zeros(len(self.split.outer))
        wanted: list[tuple[Any, ...]] = [(self.terms, *self._example(1)), (self.terms, *many)]
        if slopes:
            weights = np.zeros((self.split.groups.max() + 2, many[2].shape[1]))
            wanted += [(self.shared_slope, *many, weights), (self.outer_slope, outer, many[0])]
        pool = ThreadPoolExecutor(1)
        for job in [(self.derivatives, *many[:2], many[2][:, 0]), *wanted[::-1]]:  # the caller takes the others
            pool.submit(self._compile, *job)
        pool.shutdown(wait=False)

    def _compile(self, function: Callable[..., Any], *point: np.ndarray) -> None:
        self.program(function, *point).compile_single()

    def _example(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(self.stages.size), np.zeros(self.num_states), np.zeros((self.split.size, width))

    def program(self, function: Callable[..., Any], *point: np.ndarray) -> Program:
        key = (function.__name__, *(array.shape for array in point))
        with self._lock:
            if key not in self._programs:
                self._programs[key] = Program(function, point, np.zeros((2, len(self.split.outer))))
            return self._programs[key]

    def shared(self, point: Any, centring: Array) -> Array:
        """All that the terms need of the outer latents."""
        return self.stages.early(point[0], centring)

    def terms(self, point: Any, _: Any) -> Array:
        shared, states, columns = point
        return jax.vmap(partial(self.stages.late, shared, states), 1, 1)(columns)

    def derivatives(self, point: Any, _: Any) -> tuple[Array, ...]:
        """Moving all latents of a colour at once gives every term's own derivatives, as each has only one of them."""
        shared, states, inner = point
        terms, dense = partial(self.stages.late, shared, states), self.split.num_dense
        ways = np.zeros((self.num_colours, len(inner)))
        ways[self.colours, np.arange(len(self.colours))] = 1.0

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

    def inner_slope(self, point: Any, _: Any) -> Array:
        shared, states, inner = point
        return jax.grad(lambda at: self.stages.late(shared, states, at).sum())(inner)

    def shared_slope(self, point: Any, _: Any) -> Array:
        shared, states, columns, weights = point
        weights = weights[self.split.owners]
        return jax.grad(lambda at: jnp.sum(weights * self.terms((at, states, columns), None)))(shared)

    def outer_slope(self, point: Any, centring: Array) -> Array:
        outer, shared_slope = point
        return jax.vjp(lambda at: self.stages.early(at, centring), outer)[1](shared_slope)[0]


@dataclass(eq=False)
class Given:
    """The outer latents at one point. `count` is the evaluations of the whole model that have been made there."""

    conditional: Conditional
    outer: np.ndarray
    centring: np.ndarray
    count: int = 0

    def __post_init__(self) -> None:
        self._shared = self._once(self.conditional.shared, self.outer)

    def terms(self, columns: np.ndarray, states: np.ndarray | None = None, by: Any = None) -> np.ndarray:
        """(terms, columns), or their sums by the rows of the matrix `by`. An undefined term counts as zero density."""
        tables = [self._run(self.conditional.terms, states, piece) for (piece,) in self._pieces(columns)]
        table = np.hstack([table if by is None else by @ table for table in tables])[:, : columns.shape[1]]
        return np.where(table < np.inf, table, -np.inf)

    def sums(self, columns: np.ndarray, states: np.ndarray | None = None) -> np.ndarray:
        """(groups + 1, columns), with the terms that belong to no group last."""
        if self.conditional.by_group is not None:
            return self.terms(columns, states, self.conditional.by_group)
        return np.vstack([self.terms(columns, states).sum(axis=0), np.zeros(columns.shape[1])])

    def whole(self, inner: np.ndarray, states: np.ndarray | None = None) -> float:
        return float(self.terms(inner[:, None], states).sum())

    def derivatives(self, inner: np.ndarray, states: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The terms, their slopes by colour, and their curvatures by pair of colours.

        With dense latents: the terms, the whole gradient, those curvatures, and the dense rows of the whole Hessian.
        """
        self.count += 1
        return self._run(self.conditional.derivatives, states, inner)

    def inner_slope(self, inner: np.ndarray) -> np.ndarray:
        self.count += 1
        return self._run(self.conditional.inner_slope, None, inner)

    def outer_slope(self, columns: np.ndarray, weights: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The gradient, in the outer latents, of the total of `weights` times `sums(columns)`."""
        pieces = self._pieces(columns, weights)
        slope = np.sum([self._run(self.conditional.shared_slope, states, *piece) for piece in pieces], axis=0)
        return self._once(self.conditional.outer_slope, self.outer, slope)

    def holds(self, centre: np.ndarray, rng: np.random.Generator) -> bool:
        """Whether, near and far, the terms are defined and change with no latents but those of their pattern."""
        split = self.conditional.split
        counts, known = split.terms.density.state_counts, split.size - split.num_dense
        for trial, scale in enumerate(_TRIALS):
            here, there = centre * (trial // 4 % 2) + scale * rng.standard_normal((2, split.size))
            before, after = ((rng.random(len(counts)) * counts).astype(int) * 1.0 for _ in range(2))
            moved = (rng.random(split.size) < 0.5) & (np.arange(split.size) < known)
            turned = rng.random(len(counts)) < 0.5
            after, there = np.where(turned, after, before), np.where(moved, there, here)
            first = self._run(self.conditional.terms, before, here[:, None])
            second = self._run(self.conditional.terms, after, there[:, None])
            self.count += 2
            if scale <= 1 and not (first < np.inf).all():
                return False
            if split.pattern is not None:
                untouched = split.pattern @ np.r_[moved[:known], turned] == 0
                if differs(first, second, _NEGLIGIBLE)[untouched].any():
                    return False
        return True

    def _pieces(self, columns: np.ndarray, *weights: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        count = columns.shape[1]
        width = self.conditional.width(count)
        self.count += count
        arrays = [columns, *weights]
        if padding := -count % width:
            arrays = [
                np.pad(array, ((0, 0), (0, padding)), "edge" if array is columns else "constant") for array in arrays
            ]
        return [tuple(array[:, at : at + width] for array in arrays) for at in range(0, count, width)]

    def _run(self, function: Callable[..., Any], states: np.ndarray | None, *arrays: np.ndarray) -> Any:
        states = np.zeros(self.conditional.num_states) if states is None else states
        return self._once(function, self._shared, states, *arrays)

    def _once(self, function: Callable[..., Any], *point: np.ndarray) -> Any:
        return self.conditional.program(function, *point).once(point, self.centring)
