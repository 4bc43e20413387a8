"""Check a converted model against PyMC's own log-density, so that a wrong conversion is an error and not an answer.

PyTensor evaluates PyMC's side in Python and not through JAX, so the check is independent of the JAX backend.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Delta, biject_to
from pytensor.compile import Mode

from evidencecv.conversion.converted import Converted, Variable
from evidencecv.density.programs import Program
from evidencecv.errors import ModelError
from evidencecv.tracing.failures import explained
from evidencecv.tracing.sites import peeled
from evidencecv.tracing.states import is_discrete
from evidencecv.tracing.walk import Message, alone

_PHASES = np.array([0.3, 2.0, 4.4])  # one test point each: the phase of the sine wave that sets its latents
_IN_PYTHON = Mode("py", "stabilize")  # with the rewrites that keep the digits of such terms as log(1 - sigmoid(x))
_CLOSE = 1e-5  # the relative tolerance, which leaves room for constants that PyTensor keeps in 32 bits


def hold_against_pymc(converted: Converted, model: Any, terms: Mapping[str, Any], values: Mapping[str, Any]) -> None:
    """Raise `ModelError` unless each variable's log-density, and each Potential, agrees with PyMC's at a few points.

    Args:
        converted: The NumPyro model.
        model: The PyMC model that it came from.
        terms: By name, PyMC's graph of each log-density and each Potential, with the data frozen.
        values: By name, the input tensor of each latent variable and the constant data of each observed one.
    """

    def at(phase: Array, _: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        with alone(), numpyro.handlers.substitute(substitute_fn=partial(_placed, phase)):
            placed, densities = converted.sample()
        derived = dict(zip(converted.deterministics + converted.potentials, converted.derived(placed), strict=True))
        sums = {name: density() for name, density in densities.items()}
        sums |= {name: derived[name].sum() for name in converted.potentials}
        return {name: placed[name] for name in latents}, sums

    latents = [variable.name for variable in converted.variables if variable.observed is None]
    with explained():
        points, ours = Program(at, np.zeros(()), np.zeros(0)).run(_PHASES, np.zeros(0), size=1)
    inputs, sums = [values[name] for name in latents], [term.sum() for term in terms.values()]
    density = model.compile_fn(sums, inputs=inputs, mode=_IN_PYTHON, point_fn=False, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        rows = [density(*(points[each.name][row].astype(each.dtype) for each in inputs)) for row in range(len(_PHASES))]
    unnormalised = [each.name for each in converted.variables if _lacks_a_constant(each)]
    for name, theirs in zip(terms, np.transpose(rows), strict=True):
        if not _agree(ours[name], theirs, name in unnormalised):
            raise ModelError(
                f"variable '{name}' has the log-densities {ours[name]} once converted, and {theirs} in PyMC. If its "
                "data or parameters are outside their range, correct them. Otherwise write the model in NumPyro."
            )


def _placed(phase: Array, site: Message) -> Any:
    """Return a test point in a latent site's support, with entries that differ, or None for any other site."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    fn = site["fn"]
    if isinstance(base := peeled(fn)[0], Delta):
        return jnp.broadcast_to(base.v, fn.shape())
    if is_discrete(base):
        first = fn.support.feasible_like(jnp.zeros(fn.shape(), int)).astype(int)
        higher = first + (_waves(phase, first.shape) > 0)
        return first if fn.event_dim else jnp.where(fn.support(higher), higher, first)
    transform = biject_to(fn.support)
    return transform(_waves(phase, tuple(transform.inverse_shape(fn.shape()))))


def _waves(phase: Array, shape: tuple[int, ...]) -> Array:
    return 0.5 * jnp.sin(phase + np.arange(prod(shape)).reshape(shape))


def _lacks_a_constant(variable: Variable) -> bool:
    """Return whether PyMC's density of the variable is not normalised."""
    return variable.is_ordered or variable.family.name in ("LKJCholeskyCov", "ICAR")


def _agree(ours: np.ndarray, theirs: np.ndarray, up_to_a_constant: bool) -> bool:
    """Return whether the log-densities at the test points agree.

    NumPyro clamps a probability that PyMC rounds to zero, so a point that is finite on one side only is skipped.
    """
    both = np.isfinite(ours) & np.isfinite(theirs)
    if not both.any():
        return not (np.isfinite(ours).any() or np.isfinite(theirs).any())
    gaps = ours[both] - theirs[both]
    if up_to_a_constant:
        gaps -= gaps[0]
    return bool((np.abs(gaps) <= _CLOSE * (1 + np.abs(theirs[both]))).all())
