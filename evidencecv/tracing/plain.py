"""`from_likelihood`, which builds a NumPyro model from a plain log-likelihood function and its priors.

The function is compiled if JAX can trace it. Otherwise it runs on the host, through `jax.pure_callback`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from evidencecv.errors import ModelError
from evidencecv.settings import jax_scope, tolerates_underflow

_BATCH = 32  # points in one callback, for a function that takes them one at a time
_VECTORISED_BATCH = 256  # and for one that takes them all at once
_TRIALS = 3  # prior draws at which the traced function must agree with the plain one

LogLikelihood = Callable[[dict[str, Any]], Any]


@tolerates_underflow
def from_likelihood(
    log_likelihood: LogLikelihood, priors: Mapping[str, dist.Distribution], vectorized: bool = False
) -> Callable[[], None]:
    """Return a NumPyro model, which takes no data, made from a plain function of a dict of parameters.

    Args:
        log_likelihood: Returns ln p(data | parameters), with all its constants, or -inf. It may be any Python code.
            If JAX can trace it, to the same values, it is compiled and has gradients.
        priors: A NumPyro distribution for each parameter, by name.
        vectorized: The function takes arrays with a first axis of draws, and returns one number for each draw.
    """
    if not callable(log_likelihood):
        raise ModelError(f"`log_likelihood` is {log_likelihood!r}. Pass a function of a dict of parameters.")
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError(f'`priors` is {priors!r}. Pass distributions by name, such as {{"mean": dist.Normal(0, 1)}}.')
    for name, prior in priors.items():
        if not (isinstance(name, str) and isinstance(prior, dist.Distribution)):
            raise ModelError(
                f"`priors[{name!r}]` is a {type(prior).__name__}. Give each name a distribution from "
                "numpyro.distributions, such as dist.Uniform(0, 1)."
            )
    function = _Function(log_likelihood, {name: prior.shape() for name, prior in priors.items()}, bool(vectorized))
    return _Model(function, dict(priors), _traces_faithfully(function, priors))


@dataclass(frozen=True, eq=False)
class _Function:
    """The user's log-likelihood, with each parameter's shape. `traced` calls it under JAX, `__call__` on the host."""

    log_likelihood: LogLikelihood
    shapes: dict[str, tuple[int, ...]]
    vectorized: bool

    @property
    def batch(self) -> int:
        return _VECTORISED_BATCH if self.vectorized else _BATCH

    def traced(self, values: dict[str, Array]) -> Array:
        given = {name: value[None] if self.vectorized else value for name, value in values.items()}
        return jnp.asarray(self.log_likelihood(given), float).reshape(())

    def __call__(self, values: dict[str, Any]) -> np.ndarray:
        """Return the log-likelihoods at `values`, whose arrays share any leading axes, in the shape of those axes.

        A batch is padded with copies of its first point. Those are not evaluated again.
        """
        name, shape = next(iter(self.shapes.items()))
        leading = np.shape(values[name])[: np.ndim(values[name]) - len(shape)]
        rows = {name: np.array(values[name]).reshape(-1, *shape) for name, shape in self.shapes.items()}
        differs = np.any([(own != own[0]).reshape(len(own), -1).any(axis=1) for own in rows.values()], axis=0)
        count = np.flatnonzero(differs).max(initial=0) + 1
        if self.vectorized:
            found = _checked(self.log_likelihood({name: own[:count] for name, own in rows.items()}), count)
        else:
            points = ({name: own[row] for name, own in rows.items()} for row in range(count))
            found = np.concatenate([_checked(self.log_likelihood(point), 1) for point in points])
        return np.append(found, np.full(len(differs) - count, found[0])).reshape(leading)


def _checked(output: Any, count: int) -> np.ndarray:
    array = np.asarray(None if isinstance(output, tuple) else output)
    if array.dtype.kind not in "iuf" or array.size != count:
        got = f"shape {array.shape}" if array.dtype.kind in "iuf" else f"a {type(output).__name__}"
        wanted = "one number" if count == 1 else f"one number for each of the {count} draws, since vectorized=True"
        raise ValueError(f"`log_likelihood` returned {got}. It must return {wanted}: sum over the observations.")
    return array.astype(float).ravel()


@dataclass(frozen=True, eq=False)
class _Model:
    function: _Function
    priors: dict[str, dist.Distribution]
    traceable: bool

    def __call__(self) -> None:
        values = {name: jnp.asarray(numpyro.sample(name, prior)) for name, prior in self.priors.items()}
        if self.traceable:
            value = self.function.traced(values)
        else:
            output = jax.ShapeDtypeStruct((), jnp.result_type(float))
            value = jax.pure_callback(self.function, output, values, vmap_method="broadcast_all")
        name = "log_likelihood"
        while name in self.priors:
            name += "_"
        numpyro.factor(name, value)


def _traces_faithfully(function: _Function, priors: Mapping[str, dist.Distribution]) -> bool:
    """Return whether JAX can trace the function, to the values that it gives on the host at a few prior draws.

    A trace that succeeds is not enough: a function may catch the error that a tracer causes, or test its argument's
    type, and then compute something else.
    """
    # Without jit, JAX uses no earlier trace of the function's parts.
    with jax_scope(), jax.disable_jit(), warnings.catch_warnings(action="ignore"):
        try:
            blank = {name: np.zeros(p.shape(), int if p.support.is_discrete else float) for name, p in priors.items()}
            closed = jax.make_jaxpr(function.traced)(blank)
            inputs = {id(var) for var in closed.jaxpr.invars}
            if not any(id(var) in inputs for equation in closed.jaxpr.eqns for var in equation.invars):
                return False
            for key in jax.random.split(jax.random.key(0), _TRIALS):
                point = {
                    name: prior.sample(jax.random.fold_in(key, i)) for i, (name, prior) in enumerate(priors.items())
                }
                (traced,) = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(point))
                if not np.isclose(traced, function(point), rtol=1e-7, atol=1e-7):
                    return False
        except Exception:  # if the function itself is at fault, it raises again when it is called on the host
            return False
    return True
