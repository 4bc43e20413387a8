"""Turn PyTensor graphs, such as the expression for a parameter, into JAX functions that a NumPyro model can call."""

from __future__ import annotations

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from pytensor.compile import get_mode
from pytensor.graph import FunctionGraph

from evidencecv.conversion.parameter_checks import keep_parameter_checks
from evidencecv.settings import jax_scope
from evidencecv.tracing.walk import TRACING

_BACKEND = "pytensor.link.jax.dispatch"
_own_modules: dict[str, Any] = {}


@contextmanager
def _backend() -> Iterator[Any]:
    """Yield PyTensor's JAX backend, without letting its import set JAX's precision for the whole process.

    The import must still have that effect when the user's own code makes it. So unless the backend is loaded already,
    this yields a private copy, which is in `sys.modules` only while it is in use.
    """
    if _BACKEND in sys.modules:
        yield sys.modules[_BACKEND]
        return
    sys.modules.update(_own_modules)
    try:
        with mock.patch.object(jax.config, "update"):
            backend = importlib.import_module(_BACKEND)
        yield backend
    finally:
        _own_modules.update({name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith(_BACKEND)})
        vars(sys.modules[_BACKEND.rpartition(".")[0]]).pop("dispatch", None)


@dataclass(frozen=True, eq=False)
class Graph:
    """A function from the values of latent variables, by name, to a list of arrays. It is pickled as its graph."""

    inputs: Sequence[Any]  # tensors with the names of those variables
    outputs: Sequence[Any]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        outputs = self.function(*(jnp.asarray(values[each.name]) for each in self.inputs)) if self.outputs else ()
        return list(map(jnp.asarray, outputs))

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.inputs, self.outputs)

    @cached_property
    def function(self) -> Callable[..., Any]:
        """Return the graph as a JAX function. Raises `NotImplementedError` for an operation with no JAX version."""
        graph = FunctionGraph(self.inputs, self.outputs, clone=True)
        with TRACING, _backend() as backend, jax_scope(), jax.ensure_compile_time_eval(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Skipping")  # assertions about shapes
            keep_parameter_checks(graph, backend)
            get_mode("JAX").optimizer.rewrite(graph)
            return backend.jax_funcify(graph)
