"""Wrap a model to hold some of its sites at given values, or to declare observed sites as priors.

A *held* site becomes deterministic, so its density drops out of the evidence. That gives the nested models of
`restrict` and `effects`. Holding the likelihood's sites leaves the prior alone, whose mass can then be integrated.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from inspect import Signature
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from evidencecv.errors import ModelError
from evidencecv.internals import running_reparameteriser
from evidencecv.tracing.data import signature_of
from evidencecv.tracing.elements import Elements, HeldElements
from evidencecv.tracing.plates import Labelled
from evidencecv.tracing.sites import peeled
from evidencecv.tracing.states import is_discrete
from evidencecv.tracing.walk import Message, Walker, running_walker


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A model that runs another, and takes the same arguments."""

    model: Callable[..., Any]

    @property
    def __signature__(self) -> Signature | None:
        return signature_of(self.model)


@dataclass(frozen=True, eq=False)
class Declared(Wrapped):
    """The same model, of which the observed sites or factors in `priors` are prior and not likelihood."""

    priors: frozenset[str]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)


def declared_priors(model: Any) -> frozenset[str]:
    """Return the sites that are `Declared` for a model, however it is wrapped."""
    if not isinstance(model, Wrapped):
        return frozenset()
    return declared_priors(model.model) | (model.priors if isinstance(model, Declared) else frozenset())


def labels_of(model: Any) -> Labelled:
    """Return the dimension names and labels of a model, however it is wrapped. Most models have none."""
    while isinstance(model, Wrapped):
        model = model.model
    return model if isinstance(model, Labelled) else Labelled({}, {})


@dataclass(frozen=True, eq=False)
class Held(Wrapped):
    """A model in which the sites named in `values` are deterministic.

    The sites in `elements` stay latent, with single elements held. With `only`, the likelihood's sites and the latents
    that `only` does not name become deterministic too, which leaves a prior. With `trial`, a held value outside its
    site's support is replaced by another, so that the caller can detect it in the trace.
    """

    values: dict[str, np.ndarray]
    elements: Elements = field(default_factory=dict)
    only: Collection[str] | None = None
    dropped_priors: Collection[str] = ()  # observed sites and factors that are the priors of held sites
    trial: bool = False
    met: dict[str, bool] = field(default_factory=dict)  # filled by a trace: whether each sample site is latent

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        walker, dropped, priors = running_walker(), set[str | None](), declared_priors(self)

        def hold(name: str, msg: Message) -> Any:
            replaced, is_latent = running_reparameteriser()[1], msg["value"] is None
            self.met[name] = is_latent
            if is_latent:
                value = self._value(name, msg, walker)
                (dropped.discard if value is None else dropped.add)(replaced)
                return value
            # A factor that a reparameteriser adds is the prior of the latent that it has just sampled.
            is_kept = (self.only is None or name in priors) if replaced is None else replaced not in dropped
            return None if is_kept and name not in self.dropped_priors else msg["value"]

        with walker.holding(hold), (elements := HeldElements(self.elements, self._checked)):
            outcome = self.model(*args, **kwargs)
        elements.record()
        return outcome

    def _checked(self, fn: Any, value: Array) -> Array:
        return jnp.where(_possible(fn, value), value, 3 * abs(value) + 1) if self.trial else value

    def _value(self, name: str, msg: Message, walker: Walker) -> Any:
        """Return the value at which to hold a latent site, or None if it stays latent."""
        fn, shape = msg["fn"], msg["fn"].shape(msg["kwargs"].get("sample_shape", ()))
        kind = int if is_discrete(peeled(fn)[0]) else float
        if name in self.values:
            return self._checked(fn, _shaped(name, self.values[name], shape, kind, walker))
        if self.only is not None and name not in self.only:
            return jnp.ones(shape, kind)
        return None


def _shaped(name: str, value: np.ndarray, shape: tuple[int, ...], kind: type, walker: Walker) -> Array:
    """Return the user's `value` in the site's shape. In a scan it may have a row for each step."""
    if kind is int and (value != np.round(value)).any():
        raise ModelError(f"`fix` holds the discrete site '{name}' at {value}. Give it whole numbers.")
    if walker.steps > 1 and value.ndim > len(shape) and value.size == walker.steps * prod(shape):
        return jnp.asarray(value.reshape(walker.steps, *shape).astype(kind))[walker.step]
    try:
        return jnp.asarray(np.broadcast_to(value, shape).astype(kind))
    except ValueError:
        whole = (walker.steps,) * (walker.steps > 1) + shape
        raise ModelError(
            f"`fix` has shape {value.shape} for site '{name}', whose shape is {whole}. Give it that shape, or a number."
        ) from None


def _possible(fn: Any, value: Array) -> Array:
    """Return whether all of `value` is in the support or on its edge: a scale of zero is a common hypothesis."""
    base, step = peeled(fn)[0], 0 if jnp.issubdtype(value.dtype, jnp.integer) else 1e-12 * abs(value) + 1e-100
    nearby = [base.support(each) & (base.log_prob(each) != -jnp.inf) for each in (value, value + step, value - step)]
    return jnp.all(nearby[0] | nearby[1] | nearby[2])
