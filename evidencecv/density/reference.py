"""The model's density as NumPyro computes it, at given values of the latents.

This is the definition that each run is checked against, so it uses none of the library's charts.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer.util import compute_log_probs

from evidencecv.density.rounding import with_sizes
from evidencecv.patches import running
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.jaxprs import call_in_place_of, rewritten
from evidencecv.tracing.observations import observed_value
from evidencecv.tracing.parameters import holds_rounded_numbers, prepared
from evidencecv.tracing.sites import Site, Term, notes_of, peeled, scaled
from evidencecv.tracing.walk import Message, Walker, alone

_STRAY = 0.37  # the value that a read past the end of an array is given, to test whether such reads matter


class Substitution(Walker):
    """Gives each latent site its value from `values`. NumPyro's `substitute` cannot reach a scoped or nested scan."""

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
    """Return NumPyro's density at these values of the latents, as a dict whose entries are dicts by site.

    - "terms": the log-densities.
    - "counted": for a latent, the entries that no mask hides.
    - "data": for an observed site, its value and such a mask.
    - "sizes": for a site in a scan or cond, the sizes of its terms, as in `with_sizes`.
    - "nudged": for a prior that holds float32 numbers, its total log-density with those moved by their rounding error.
    """
    substitution = Substitution(sites, values)

    def substituted() -> None:
        with substitution:
            model()

    with alone(), running(model.edition):  # the user's own `log_prob` runs after the model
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
    """Return which entries of `value` no mask of the distribution `fn` hides."""
    base, mask = peeled(fn)
    counted = jnp.reshape(base.parts[1][0], value.shape) if isinstance(base, Term) else jnp.ones(value.shape, bool)
    if mask is None or isinstance(base, dist.Unit):
        return counted
    both = counted & jnp.reshape(mask, jnp.shape(mask) + (1,) * base.event_dim)
    return both.reshape(value.shape) if both.size == value.size else counted


def with_stray_reads(closed: Any) -> Any:
    """Return a copy of a computation in which a read past the end of an array gives an arbitrary value.

    JAX silently clamps such an index. If the copy gives another density, the model depends on one.
    """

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


def checked_reference(model: BoundModel, sites: dict[str, Site], values: dict[str, Array]) -> dict[str, Any]:
    """Return the entries of `reference`, with these three, each of which holds one number for a site.

    - "totals": the sum of its terms.
    - "strayed": the same sum under `with_stray_reads`. The entry is empty if the model reads nothing by index.
    - "sizes": the total size of its terms, as in `with_sizes`, if it is not a latent.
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
