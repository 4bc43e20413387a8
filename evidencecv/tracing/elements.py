"""Hold single elements of latent sites at given values, as in `fix={"b[1]": 0.0}`.

The site is still drawn whole, and the model is handed its value with those elements replaced. The draws that they
replace are unused, and integrate to one. So the choice of elements is only data, and every choice shares one compiled
program.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from evidencecv.errors import ModelError
from evidencecv.priors.lines import is_family
from evidencecv.tracing.element_names import Index, element_name
from evidencecv.tracing.sites import peeled
from evidencecv.tracing.states import is_discrete
from evidencecv.tracing.walk import Message

Elements = Mapping[str, Mapping[Index, float]]  # the held values, by site and index

_AS_HELD = "(as held) "  # before a site's name: the deterministic site that records what the model was handed


def as_held(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a trace's values by site, with the held elements in place of those that were drawn."""
    return {name.removeprefix(_AS_HELD): value for name, value in values.items()}


class HeldElements(Messenger):
    """A handler that replaces the held elements in each site's value before the model gets it.

    `checked` takes a site's distribution and its new value, and returns the value to use.
    """

    def __init__(self, elements: Elements, checked: Callable[[Any, Array], Array]) -> None:
        super().__init__()
        self.elements, self.checked = elements, checked
        self._priors: dict[str, Any] = {}
        self._values: dict[str, Array] = {}

    def record(self) -> None:
        """Add the sites that `as_held` reads. Call it after the model has run, outside its plates and scopes."""
        for name, value in self._values.items():
            numpyro.deterministic(_AS_HELD + name, value)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and (name := msg["name"]) in self.elements:
            if msg["infer"].get("reached"):
                raise ModelError(f"site '{name}' is in a scan or a cond, where it can only be held whole. Use `fix`.")
            if msg["value"] is None:
                self._priors[name] = msg["fn"].expand_by(msg["kwargs"].get("sample_shape", ()))

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "sample" and (prior := self._priors.pop(name := msg["name"], None)) is not None:
            value = _replaced(name, prior, msg["value"], self.elements[name])
            msg["value"] = self._values[name] = self.checked(prior, value)


def _replaced(name: str, prior: Any, value: Array, held: Mapping[Index, float]) -> Array:
    """Return `value` with the `held` elements set, and the others distributed as the prior is given those."""
    base, shape = peeled(prior)[0], tuple(prior.shape())
    # The marks are floats: `without_numbers` makes a scalar float an input, but a boolean would be compiled in.
    marks, values = np.zeros(shape), np.zeros(shape)
    for index, number in held.items():
        if len(index) != len(shape) or any(at >= size for at, size in zip(index, shape, strict=True)):
            raise ModelError(f"{element_name(name, index)} is no element of site '{name}', whose shape is {shape}.")
        if is_discrete(base) and number != round(number):
            raise ModelError(f"{element_name(name, index)} is discrete, and is held at {number}. Use a whole number.")
        marks[index], values[index] = 1.0, number
    is_held = jnp.asarray(marks) > 0
    if isinstance(base, dist.ImproperUniform):
        raise ModelError(
            f"site '{name}' is flat, so it does not say how its other elements are distributed once one is held. "
            "Hold the whole site, or give it a proper prior."
        )
    if is_family(base, dist.MultivariateNormal):
        value = _conditioned(base.covariance_matrix, value, is_held, values)
    elif base.event_shape:
        raise ModelError(
            f"the {type(base).__name__} prior of site '{name}' ties its elements together, so it does not say how the "
            "others are distributed once one is held. Hold the whole site, or write the smaller model."
        )
    return jnp.where(is_held, jnp.asarray(values).astype(value.dtype), value)


def _conditioned(covariance: Array, value: Array, is_held: Array, values: np.ndarray) -> Array:
    """Return a multivariate normal draw moved along its regression on the held elements: a draw conditional on them."""
    both = is_held[..., :, None] & is_held[..., None, :]
    among_them = jnp.where(both, covariance, jnp.eye(value.shape[-1]))
    slopes = covariance @ jnp.linalg.inv(among_them)
    return value + jnp.einsum("...ij,...j->...i", slopes, jnp.where(is_held, values - value, 0.0))
