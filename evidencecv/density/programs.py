"""Compile a function of one point into a program for batches, once for each structure.

The *structure* is the traced computation without its numbers. A model is traced afresh on every call, and all its
numbers become arguments of the compiled program. So new data of the same shape compiles nothing, and data changed in
place or in a closure is never stale. A *cost* is a count of the numbers computed, as in `evaluation.effort`.
"""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from evidencecv.density.callbacks import batch_of, callback_errors, with_safe_callbacks
from evidencecv.density.tables import tables_of, tabulated, with_tables
from evidencecv.evaluation.effort import power_of_two
from evidencecv.settings import jax_scope, program_scope
from evidencecv.tracing.containers import is_key
from evidencecv.tracing.jaxprs import CALLBACKS, all_equations, measure, structure_of, without_numbers
from evidencecv.tracing.precision import in_64_bits
from evidencecv.tracing.ranges import is_range_test

_MOST_PROGRAMS = 64  # executables that are cached. The least recently used one is dropped
_BATCH_NUMBERS = 2**18  # in the largest intermediate array of a batch, which should stay in the processor's cache
_BATCH_COST = 2**27  # of one batch: a fraction of a second, since a batch is padded and cannot be interrupted
# The usual fewest and most points in a batch, and the cost at which it hides the overhead of a call. The search asks
# for a few hundred values or a few dozen gradients at a time, so a larger batch would mostly be padding.
_VALUE_BATCH = (128, 1024, 2**20)
_GRADIENT_BATCH = (32, 128, 2**18)
_CALL_COST = 2**15  # numbers that could be computed in the time that the overhead of one call takes
_MOST_OFTEN = 32  # points in one batch of `Program.often`
_ACCELERATOR_ROOM = 64  # multiplies `_BATCH_NUMBERS` and `_BATCH_COST` on a device with thousands of cores
_LAPACK_WORK = 4096  # the most work in one batched LAPACK call, as the sum of the cubes of its matrices' orders
# XLA options for quick compilation. Splitting a program for LLVM to compile in parallel adds a third to the work, and
# the other cores have programs of their own to compile.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# Each level of optimisation doubles the time that an equation takes to compile. These are the costs per equation from
# which a usual run repays that.
_LIGHT_WORK = 5  # the first level, for values
_SELDOM_WORK = 100  # the first level, for gradients
_HEAVY_WORK = 64  # the second level, for values

_executables: OrderedDict[tuple[Any, ...], tuple[Any, Any]] = OrderedDict()
_unknown_options: set[str] = set()  # the compiler options that this version of XLA has rejected
_lock = threading.Lock()


class Program:
    """A function of (point, centring), traced in float64 and compiled for batches of points on first use.

    `function` may also be a result of `traced`. `point` and `centring` are examples that give the shapes, and a point
    may be any pytree of arrays.
    """

    def __init__(self, function: Callable[..., Any] | tuple[Any, Any], point: Any, centring: np.ndarray) -> None:
        with jax_scope():
            closed, self._output = traced(function, point, centring) if callable(function) else function
            self._jaxpr, numbers = without_numbers(closed.jaxpr)
            (self._device,) = jax.device_put(numbers).devices()  # this thread's default, wherever the data lies
            self._constants = jax.device_put((list(closed.consts), numbers), self._device)
        equations = list(all_equations(self._jaxpr))
        self.calls_python = any(equation.primitive.name in CALLBACKS for equation, _ in equations)
        # The cost of a program with a callback or a `while` loop cannot be counted. A loop also has to run point by
        # point: vmap compiles its test twice, and if the two copies round differently, the loop never ends.
        loops = any(equation.primitive.name == "while" for equation, _ in equations)
        self.opaque = self.calls_python or loops
        self._batch = 0 if loops else batch_of([each for each, _ in equations if each.primitive.name in CALLBACKS])
        self.cost, self.largest, self.factorises = measure(closed.jaxpr)
        self._structure = structure_of(self._jaxpr, equations)
        self.tests_ranges = any(is_range_test(equation) for equation, _ in equations)
        self._tables = tables_of(closed.jaxpr)
        self._compiling, self._length = (threading.Lock(), threading.Lock()), len(equations)
        self._point, self._centring = point, centring
        self._often: tuple[Any, int] | None = None
        self._aside: list[Future[Any]] = []

    @property
    def on_cpu(self) -> bool:
        return bool(self._device.platform == "cpu")

    @cached_property
    def _arguments(self) -> tuple[list[Any], Any, list[Any]]:
        """The constant arrays, the scalars, and the tables that are computed from those once (see `tables`)."""
        arrays, numbers = self._constants
        if not self._tables:
            return arrays, numbers, []
        with jax_scope(), jax.default_device(self._device):
            return arrays, numbers, tabulated(self._jaxpr, self._tables, [*arrays, *np.asarray(numbers)])

    def _batched(self, gradient: bool, together: int) -> Callable[..., Any]:
        return _batched(with_tables(self._jaxpr, self._tables), jax.tree.structure(self._output), gradient, together)

    def fingerprint(self) -> str:
        """Return a hash that is equal for the same computation on the same numbers, in any process."""
        digest = hashlib.sha256(self._structure[0].encode())
        for constant in jax.tree.leaves(self._constants):
            digest.update(np.asarray(jax.random.key_data(constant) if is_key(constant) else constant).tobytes())
        return digest.hexdigest()

    @property
    def calls_in_batches(self) -> bool:
        """Whether its callbacks take many points at once, as those of `from_likelihood` do."""
        return bool(self.calls_python and self._batch)

    @cached_property
    def has_second_derivatives(self) -> bool:
        """Whether JAX can differentiate both the function and its gradient in forward mode. Nothing is compiled."""

        def slopes(points: Any, gradient: bool) -> Any:
            batched = self._batched(gradient, 1)
            return jax.jvp(lambda at: batched(self._arguments, [at], self._centring, 1), (points,), (points,))

        try:
            with jax_scope():
                for gradient in (False, True):  # a `custom_vjp` fails only when it is lowered
                    jax.jit(slopes, static_argnums=1).lower(np.zeros((1, *np.shape(self._point))), gradient)
        except (TypeError, ValueError, NotImplementedError):  # JAX has no error class for a missing rule
            return False
        return True

    def batch_size(self, gradient: bool = False) -> int:
        """Return the points in one call of the compiled program, which is a power of two."""
        room = 1 if self.on_cpu else _ACCELERATOR_ROOM
        fewest, most, enough = _GRADIENT_BATCH if gradient else _VALUE_BATCH
        most = max(fewest, min(most, room * enough // self.cost))
        size = min(max(room * _BATCH_NUMBERS // self.largest, 2 if self._tables else 8), most)
        size = min(size, max(1, 2**25 // self.largest), max(1, room * _BATCH_COST // self.cost))
        return self._batch or 32 if self.calls_python else power_of_two(size)

    def run(
        self, points: Any, centring: np.ndarray, gradient: bool = False, size: int | None = None, hot: bool = False
    ) -> Any:
        """Return the outputs for points that are stacked along a first axis, stacked likewise.

        Args:
            points: An array, or a pytree of arrays, with one row for each point.
            centring: The centring that all the points share.
            gradient: Whether each row is to hold the scalar output followed by its gradient.
            size: The points in one batch, by default `batch_size`. Each size is compiled separately.
            hot: Whether the program will run so often that it must not be left unoptimised.
        """
        size = size or self.batch_size(gradient)
        executable = self.compile(gradient, size, hot)
        arrays = jax.tree.leaves(points)
        total = len(arrays[0]) if arrays else 1
        with program_scope(), callback_errors():
            outputs = [
                executable(
                    self._arguments, [_padded(a[at : at + size], size) for a in arrays], centring, np.int64(total - at)
                )
                for at in range(0, total, size)
            ]
            # `device_get` starts all the copies from an accelerator before it waits for any.
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *jax.device_get(outputs))

    def often(self, points: Sequence[np.ndarray], centring: np.ndarray) -> Any:
        """Return what `run` does, with less overhead, for a program that runs very often on a few points."""
        (executable, size), total = self._often or self.compile_often(), len(points[0])
        with program_scope():
            pieces = ([_padded(array[at : at + size], size) for array in points] for at in range(0, total, size))
            outputs = [executable(self._arguments, piece, centring, np.int64(size)) for piece in pieces]
        if len(outputs) == 1:
            return jax.tree.map(lambda part: np.asarray(part)[:total], outputs[0])
        return jax.tree.map(lambda *parts: np.concatenate([np.asarray(part) for part in parts])[:total], *outputs)

    def compile_often(self) -> tuple[Any, int]:
        """Return the executable for `often`, and its batch size.

        A CPU takes several points at once only if their work is less than the overhead of a call.
        """
        work = _CALL_COST if self.on_cpu else _BATCH_COST
        size = power_of_two(min(work // self.cost, _MOST_OFTEN))
        with self._compiling[False]:  # full optimisation takes twice as long, and these ran no faster for it
            self._often = self._compile(False, size, _QUICKLY), size
        return self._often

    def compile_aside(self, gradient: bool, size: int, after: Program | None = None) -> None:
        """Start compiling in another thread, once the more urgent program `after` has compiled.

        An error is not raised here: a later call of `compile` meets it again.
        """
        if self._key(gradient, size, self._shortcuts(gradient, size, False)) in _executables:
            return
        pool = ThreadPoolExecutor(1)
        if after is not None:
            pool.submit(after.finish_compiling)
        self._aside.append(pool.submit(self.compile, gradient, size))
        pool.shutdown(wait=False)

    def finish_compiling(self) -> None:
        wait(list(self._aside))

    def compile(self, gradient: bool, size: int, hot: bool = False) -> Any:
        with self._compiling[gradient]:
            return self._compile(gradient, size, self._shortcuts(gradient, size, hot))

    def _key(self, gradient: bool, size: int, shortcuts: dict[str, Any] | None) -> tuple[Any, ...]:
        return self._structure, jax.tree.structure(self._output), gradient, size, repr(shortcuts), self._device

    def _compile(self, gradient: bool, size: int, shortcuts: dict[str, Any] | None) -> Any:
        key = self._key(gradient, size, shortcuts)
        with _lock:
            if key in _executables:
                _executables.move_to_end(key)
                return _executables[key][0]
        with jax_scope():
            points = [np.zeros((size, *np.shape(array))) for array in jax.tree.leaves(self._point)]
            # On a CPU, jaxlib splits a large batch of factorisations over its own threads, and can deadlock.
            together = min(size, power_of_two(_LAPACK_WORK // (self.factorises or 1))) if self.on_cpu else size
            together = 0 if self.opaque and not self._batch else together
            batched = self._batched(gradient, together)
            batched = with_safe_callbacks(batched) if self.calls_python else batched
            with jax.default_device(self._device):
                lowered = jax.jit(batched).lower(self._arguments, points, self._centring, np.int64(0))
            executable = compiled_with(lowered, shortcuts or {})
        with _lock:
            _executables[key] = executable, self._jaxpr  # the jaxpr keeps its callbacks, and so their ids, alive
            if len(_executables) > _MOST_PROGRAMS:
                _executables.popitem(last=False)
        return executable

    def _shortcuts(self, gradient: bool, size: int, hot: bool) -> dict[str, Any] | None:
        """Return the XLA options that trade run time for compile time, or None for full optimisation.

        For a cheap model, compiling takes longer than running, above all for programs that seldom run.
        """
        each = self.cost / max(self._length, 1)
        cheap = (self.cost < 30_000 or each < _SELDOM_WORK) if gradient else each < _LIGHT_WORK
        if not hot and (cheap or (size <= 2 and self.cost < 1_000_000)):
            return _QUICKLY | {"xla_backend_optimization_level": 0}
        return _QUICKLY if gradient or size == 1 or self.cost < 5000 or each < _HEAVY_WORK else None


def compiled_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Return the executable, compiled with those of the `options` that this version of XLA knows."""
    known = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(known or None)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
        _unknown_options.update(refused)
        return compiled_with(lowered, options)


def traced(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """Return the function's closed jaxpr in 64 bits, and the shapes of its output.

    The jaxpr holds copies of NumPy arrays, so that later changes to them do not reach it.
    """
    closed, output = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*args)
    closed = in_64_bits(closed)
    copies = [np.array(const) if isinstance(const, np.ndarray) else const for const in closed.consts]
    return closed.replace(consts=copies), output


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    return array if len(array) == size else np.concatenate([array, np.repeat(array[:1], size - len(array), axis=0)])


def _batched(jaxpr: Any, output: Any, gradient: bool, together: int) -> Callable[..., Any]:
    """Return a function that evaluates `jaxpr` on a batch, `together` points at a time.

    If `together` is 0, it evaluates them one by one, and stops after the first `count`. `output` is the tree structure
    of one point's result.
    """

    def evaluate(constants: tuple[list[Any], Any, list[Any]], points: Any, centring: Any, count: Any) -> Any:
        arrays, numbers, tables = constants
        consts = [*tables, *arrays, *(numbers[index] for index in range(len(numbers)))]

        def one(point: Any) -> Any:
            inputs = [*jax.tree.leaves(point), centring]
            return jax.tree.unflatten(output, jax.core.eval_jaxpr(jaxpr, consts, *inputs))

        def with_gradient(point: Any) -> Any:
            value, (slope,) = jax.value_and_grad(one)(point)
            return jnp.concatenate([value[None], slope])

        function = with_gradient if gradient else one
        if not (stacks := jax.tree.leaves(points)):  # a model with no latents
            return jax.tree.map(lambda array: jnp.asarray(array)[None], function(points))
        size = len(stacks[0])
        if together:
            return jax.vmap(function)(points) if together == size else lax.map(function, points, batch_size=together)

        def fill(index: Any, outputs: Any) -> Any:  # a Python callback may be costly, so it never sees the padding
            result = function(jax.tree.map(lambda array: array[index], points))
            return jax.tree.map(lambda whole, row: whole.at[index].set(row), outputs, result)

        shapes = jax.eval_shape(function, jax.tree.map(lambda array: array[0], points))
        return lax.fori_loop(
            0, jnp.minimum(count, size), fill, jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
        )

    return evaluate
