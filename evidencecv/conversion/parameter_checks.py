"""Keep PyMC's checks of parameters in a graph that goes to JAX, whose backend would drop them.

`pm.logp` makes such a check. Where it fails, the density is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile import ViewOp
from pytensor.graph import Apply, Op
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum

from evidencecv.tracing.ranges import range_test


class _ZeroUnless(Op):
    """Gives its first input, a log-density, with -inf at the entries where any of the other inputs is false."""

    __props__ = ()

    def make_node(self, term: Any, *conditions: Any) -> Apply:
        return Apply(self, [term, *conditions], [term.type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.asarray(_zero_unless(*inputs), node.outputs[0].dtype)


def _zero_unless(term: Any, *conditions: Any) -> Any:
    failures = []
    for condition in map(jnp.asarray, conditions):
        holds = condition.all(tuple(range(jnp.ndim(term), condition.ndim)))
        fits = all(own in (1, size) for own, size in zip(holds.shape[::-1], jnp.shape(term)[::-1], strict=False))
        failures.append(~(holds if fits else holds.all()))
    return jnp.where(range_test(*failures), -jnp.inf, term)


def keep_parameter_checks(graph: Any, backend: Any) -> None:
    """Replace each check in a `FunctionGraph` by an operation that the JAX `backend` computes.

    PyMC makes one check of all entries. Where they are only added up, checking each by itself gives the same sum, and
    leaves the groups of a mixed model independent.
    """
    backend.jax_funcify.register(_ZeroUnless)(_for_jax)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
            (term, *conditions), (checked,) = node.inputs, node.outputs
            if _is_only_added(graph, checked):
                conditions = [part for each in conditions for part in _parts(each)]
            graph.replace(checked, _ZeroUnless()(term, *map(pt.as_tensor, conditions)), import_missing=True)


def _for_jax(*_: Any, **__: Any) -> Callable[..., Any]:
    return _zero_unless


def _is_only_added(graph: Any, tensor: Any) -> bool:
    """Return whether nothing but sums and weights lie between `tensor` and the outputs."""
    for node, _ in graph.clients[tensor]:
        is_linear = isinstance(getattr(node.op, "scalar_op", None), scalar.Add | scalar.Mul | scalar.Identity)
        if node.outputs and not (is_linear or isinstance(node.op, Sum | DimShuffle | ViewOp)):
            return False
        if not all(_is_only_added(graph, each) for each in node.outputs):
            return False
    return True


def _parts(condition: Any) -> Iterator[Any]:
    """Yield the arrays of truth values that `condition` joins with `all`."""
    if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
        for each in condition.owner.inputs:
            yield from _parts(each)
    else:
        yield condition
