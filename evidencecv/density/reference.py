"""The model's density as NumPyro computes it, at given values of the latents. No chart has a part in it."""

from __future__ import annotations

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer.util import compute_log_probs

from evidencecv.density.rounding import with_sizes
from evidencecv.settings import code_edition
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.jaxprs import call_in_place_of, rewritten
from evidencecv.tracing.observations import observed_value
from evidencecv.tracing.parameters import holds_rounded_numbers, prepared
from evidencecv.tracing.sites import Site, Term, notes_of, peeled, scaled
from evidencecv.tracing.walk import Message, Walker, alone

_STRAY = 0.37  # what a read past the end of an array gives, in the test of whether it matters


class Substitution(Walker):
    """NumPyro's own cannot reach a scan that is scoped or nested."""

    def __init__(self, sites: dict[str, Site], values: dict[str, Array]) -> None:
        super().__init__()
        self.sites, self.values = sites, values
        self.nudged: dict[str, Array] = {}

    def visit(self, msg: Message) -> None:
        fn, is_latent = msg["fn"], msg["value"] is None
        if is_latent:
            site, shape = self.sites[msg["name"]], fn.shape(msg["kwargs"].get("sample_shape", ()))
            value = self.values[site.name].reshape(site.steps, *shape)[self.step]
            msg["value"] = value.astype(int) if site.integer else value
        else:
            msg["value"] = observed_value(msg)
        if self.depth:  # NumPyro would stack the distributions, in an order that differs from process to process
            closed = jax.make_jaxpr(lambda: scaled(fn.log_prob(msg["value"]), msg))()
            ((term, size),) = with_sizes(closed.jaxpr, closed.consts, [])
            term = Term(term, fn.event_shape, (_counted(fn, msg["value"]), size()))
            msg.update(fn=term, scale=None, is_observed=True)
        elif is_latent and holds_rounded_numbers(self.given_fn):
            nudged = prepared(self.given_fn, nudge=True)
            self.nudged[msg["name"]] = jnp.sum(scaled(nudged.log_prob(msg["value"]), msg))


def reference(model: BoundModel, sites: dict[str, Site], values: dict[str, Array]) -> dict[str, Any]:
    """NumPyro's density at these values of the latents, as a dict of dicts by site.

    "terms" are the log-densities; "counted" marks the entries of a latent that no mask hides; "data" holds each
    observed value with such a mask. "sizes" are as in `with_sizes`, for the sites in a scan or cond. "nudged" are the
    totals of the priors that hold float32 numbers, with those moved by their rounding.
    """
    substitution = Substitution(sites, values)

    def substituted() -> None:
        with substitution:
            model()

    with alone(), code_edition(model.edition):  # the user's own `log_prob` runs after the model
        terms, trace = compute_log_probs(substituted, (), {}, {}, sum_log_prob=False)
    counted = {name: _counted(trace[name]["fn"], trace[name]["value"]) for name in terms}
    observed = [name for name in terms if name not in sites and trace[name]["value"].size]
    nested = [name for name in terms if isinstance(peeled(trace[name]["fn"])[0], Term)]
    return {
        "terms": terms,
        "counted": {name: counted[name] for name in sites},
        "data": {name: (trace[name]["value"], counted[name]) for name in observed},
        "sizes": {name: notes_of(trace[name])[1] for name in nested},
        "nudged": substitution.nudged,
    }


def _counted(fn: Any, value: Array) -> Array:
    base, mask = peeled(fn)
    counted = jnp.reshape(base.parts[1][0], value.shape) if isinstance(base, Term) else jnp.ones(value.shape, bool)
    if mask is None or isinstance(base, dist.Unit):
        return counted
    both = counted & jnp.reshape(mask, jnp.shape(mask) + (1,) * base.event_dim)
    return both.reshape(value.shape) if both.size == value.size else counted


def with_stray_reads(closed: Any) -> Any:
    """JAX clamps an index that is past the end. In this copy of a computation, such a read gives something else."""

    def rule(equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name not in ("gather", "dynamic_slice"):
            return equation if name == "while" else None  # solvers rely on the clamp
        dtype = equation.outvars[0].aval.dtype
        if not jnp.issubdtype(dtype, jnp.number):
            return None
        stray = _STRAY if jnp.issubdtype(dtype, jnp.inexact) else 0
        if name == "gather":
            unchecked = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
            changes = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": stray}
            return equation.replace(params=params | changes) if unchecked else None
        sizes = params["slice_sizes"]

        def read(array: Array, *starts: Array) -> list[Array]:
            past = [start >= length for start, length in zip(starts, array.shape, strict=True)]
            return [jnp.where(jnp.any(jnp.array(past)), stray, lax.dynamic_slice(array, starts, sizes))]

        return call_in_place_of(equation, read)

    return rewritten(closed, rule)


def digests(data: dict[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, str]:
    """From the data at several values of the latents. An entry that varies with them is no datum.

    They are blind to shape, order and type, so that two models of the same observations agree. A site with no datum
    has an empty digest.
    """
    found = {}
    for name, (values, counted) in data.items():
        fixed = np.all((values == values[0]) | (np.isnan(values) & np.isnan(values[0])), axis=0)
        numbers = np.sort(np.asarray(values[0], float)[fixed & counted[0]].astype(np.float32) + 0, axis=None)
        found[name] = hashlib.sha256(numbers.tobytes()).hexdigest()[:16] if fixed.any() else ""
    return found


def checked_reference(model: BoundModel, sites: dict[str, Site], values: dict[str, Array]) -> dict[str, Any]:
    """`reference`, with one number a site in three more entries.

    "totals" are the sums of the terms; "strayed" are those with something else read past the end of an array, if the
    model reads by index; and "sizes" are as in `with_sizes`, for each site that is not latent.
    """
    closed, shapes = jax.make_jaxpr(lambda given: reference(model, sites, given), return_shape=True)(values)
    layout, inputs, other = jax.tree.structure(shapes), jax.tree.leaves(values), with_stray_reads(closed)
    outputs = with_sizes(closed.jaxpr, closed.consts, inputs)
    found, sizes = (
        (jax.tree.unflatten(layout, part) for part in zip(*outputs, strict=True)) if outputs else [shapes] * 2
    )
    sizes = {name: found["sizes"].get(name, size()) for name, size in sizes["terms"].items() if name not in sites}
    strayed = {}
    if other is not closed:
        strayed = jax.tree.unflatten(layout, jax.core.eval_jaxpr(other.jaxpr, other.consts, *inputs))["terms"]
    finite = {name: jnp.where(jnp.isfinite(size), size, 0.0) for name, size in sizes.items()}
    return found | jax.tree.map(jnp.sum, {"totals": found["terms"], "strayed": strayed, "sizes": finite})
