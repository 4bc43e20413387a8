"""Prepare a site's distribution for evaluation: make its parameters 64-bit arrays, and turn validation on.

A parameter that the model closes over never passes through `data`, so the site is the first place to convert it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from evidencecv.internals import VALIDATES
from evidencecv.tracing.containers import as_array, is_foreign
from evidencecv.tracing.widths import widened

# Their densities hold outside their stated support: a censoring time or an added zero need not be a possible value of
# the base, components may differ in their supports, and an angle may be given in any period. Their parts are validated.
DEFINED_OUTSIDE_SUPPORT = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
    dist.ZeroInflatedProbs,
    dist.HurdleProbs,
    dist.MixtureGeneral,
    dist.MixtureSameFamily,
    dist.VonMises,
    dist.SineBivariateVonMises,
    dist.SineSkewed,
    dist.Unit,
)
# These constructors compute with JAX, and so in float32 if they run outside evidencecv's 64-bit scope. The objects keep
# these sets of arguments, from which they can be built again.
_ARGUMENTS: dict[type, list[tuple[str, ...]]] = {
    dist.Beta: [("concentration1", "concentration0")],
    dist.LogUniform: [("low", "high")],
    dist.Pareto: [("scale", "alpha")],
    dist.MultivariateNormal: [("loc", "covariance_matrix"), ("loc", "precision_matrix")],
}
IN_64_BITS = "Build the prior inside the model from Python or NumPy numbers, or inside `with jax.enable_x64(True):`."
_HAS_PARAMETERS = (dist.Distribution, transforms.Transform, constraints.Constraint)
_LOW_BITS = 0xFFF  # a float32 whose last 12 bits are zero counts as exact: 1 rounded number in 4,096 looks so too


def prepared(fn: Any, nudge: bool = False) -> Any:
    """Return `fn` with 64-bit parameters and with validation on. It is copied if anything changes.

    Without validation, NumPyro's density outside the support is finite and meaningless. With `nudge`, each rounded
    float32 parameter is moved up or down by float32's unit roundoff, so that the audit can measure the effect of the
    rounding.
    """
    signs = np.random.default_rng(0)

    def parameter(value: Any) -> Any:
        if nudge and _is_rounded(value):
            return widened(value) * (1 + 2.0**-24 * signs.choice([-1, 1], value.shape) * _inexact(value))
        return widened(as_array(value) if is_foreign(value) or _is_array_subclass(value) else value)

    return _changed(fn, parameter, ())


def holds_rounded_numbers(fn: Any) -> bool:
    """Return whether a distribution holds float32 JAX arrays that may have lost digits."""
    return any(map(_is_rounded, _parameters(fn)))


def is_flattened(fn: Any) -> bool:
    """Return whether float32 has made the two bounds of a distribution, or of one inside it, into the same number."""
    fn = _built_again(fn, widened)
    low, high = (vars(fn).get(name) for name in ("low", "high"))
    if _is_float32(low) and _is_float32(high) and (np.asarray(low) == np.asarray(high)).any():
        return True
    return "base_dist" in vars(fn) and is_flattened(fn.base_dist)


def _parameters(part: Any, within: tuple[int, ...] = ()) -> Iterator[Any]:
    """Yield the parameters of a distribution, or of a `part` of one.

    Here and below, `within` lists the ids of the enclosing parts, which stops the recursion at a cycle.
    """
    if type(part) in (list, tuple):
        for item in part:
            yield from _parameters(item, within)
    elif not isinstance(part, _HAS_PARAMETERS):
        yield part
    elif id(part) not in within:
        yield from _parameters([vars(part)[name] for name in _parameter_names(part)], (*within, id(part)))


def runs_user_code(part: Any, within: tuple[int, ...] = ()) -> bool:
    """Return whether a distribution holds anything but NumPyro's own classes and plain values."""
    if type(part) in (list, tuple):
        return any(runs_user_code(item, within) for item in part)
    if not isinstance(part, _HAS_PARAMETERS):
        return not isinstance(part, jax.Array | np.ndarray | np.generic | int | float | str | None)
    held = [] if id(part) in within else list(vars(part).values())
    return not _is_numpyros(type(part)) or runs_user_code(held, (*within, id(part)))


def _changed(part: Any, parameter: Callable[[Any], Any], within: tuple[int, ...]) -> Any:
    """Return `part` with the function `parameter` applied to each parameter in it, and with validation on."""
    if type(part) in (list, tuple):
        items = [_changed(item, parameter, within) for item in part]
        return part if all(new is old for new, old in zip(items, part, strict=True)) else type(part)(items)
    if not isinstance(part, _HAS_PARAMETERS):
        return parameter(part)
    if id(part) in within:
        return part
    part = _built_again(part, parameter)
    new = {name: _changed(vars(part)[name], parameter, (*within, id(part))) for name in _parameter_names(part)}
    changes = {name: value for name, value in new.items() if value is not vars(part)[name]}
    if isinstance(part, dist.Distribution) and _needs_validation(part):
        changes[VALIDATES] = True
    if changes:
        part = copy.copy(part)
        vars(part).update(changes)
    return part


def _parameter_names(part: Any) -> list[str]:
    """Return the attributes that may hold parameters. For a user's class, those are only its declared pytree fields."""
    if _is_numpyros(type(part)):
        return [name for name in vars(part) if not name.endswith("_shape")]
    declared = part.gather_pytree_data_fields() if isinstance(part, dist.Distribution) else ()
    return [name for name in vars(part) if name in declared]


def declines_validation(fn: dist.Distribution) -> bool:
    """Return whether a user's own density has turned validation off: only its author knows where it holds."""
    return vars(fn).get(VALIDATES) is False and not _is_numpyros(type(fn).log_prob)


def _needs_validation(fn: dist.Distribution) -> bool:
    exempt = declines_validation(fn) or isinstance(fn, DEFINED_OUTSIDE_SUPPORT) or fn.support is None
    return not (getattr(fn, VALIDATES) or exempt)


def _built_again(part: Any, parameter: Callable[[Any], Any]) -> Any:
    """Return a distribution of `_ARGUMENTS` rebuilt in 64 bits, if it holds float32 and its arguments allow."""
    if type(part) in _ARGUMENTS and any(map(_is_float32, _parameters(part))):
        for names in _ARGUMENTS[type(part)]:
            if names[1] in vars(part) and not _is_rounded(vars(part)[names[1]]):
                return type(part)(**{name: parameter(vars(part)[name]) for name in names})
    return part


def _is_numpyros(code: Any) -> bool:
    return code.__module__.startswith("numpyro.")


def _is_array_subclass(value: Any) -> bool:
    return (
        isinstance(value, np.ndarray) and not type(value).__module__.startswith("jax") and type(value) is not np.ndarray
    )


def _is_float32(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer) and value.dtype == np.float32


def _is_rounded(value: Any) -> bool:
    return _is_float32(value) and bool(_inexact(value).any())


def _inexact(value: jax.Array) -> np.ndarray:
    return np.asarray(value).view(np.uint32) & _LOW_BITS != 0
