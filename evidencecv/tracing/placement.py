"""Run a model with its latents placed from normal scores, so that each site holds one term of the log-ratio."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from evidencecv.errors import ModelError
from evidencecv.priors.charts import Cursor, NoChart, mask_of, place, unconstrained
from evidencecv.priors.fallbacks import offered
from evidencecv.tracing.data import widened

Message = dict[str, Any]
_RULED_OUT = -1e15  # stands for -inf, which sums over discrete states turn into NaN


@dataclass
class Site:
    """What a first pass over the model learns of one latent site."""

    name: str
    shape: tuple[int, ...]  # the batch shape in one step of a scan
    steps: int  # how often enclosing scans visit it
    nested: bool  # inside a scan or a cond
    bounded: list[bool] = field(default_factory=list)  # one entry for each coordinate of one step
    states: int = 0  # of each element, if it is discrete and summed out
    idle: bool = False  # a missing discrete observation that nothing uses
    masked: bool = False
    dependent: bool = False  # its prior depends on other latents
    is_field: bool = False  # a long Gaussian vector or a random walk, which is recentred as a whole
    follows_states: bool = False  # on discrete ones
    value_shape: tuple[int, ...] = ()  # in a trace of the whole model
    offset: int = 0  # into the coordinates, or into the discrete states

    @property
    def size(self) -> int:
        return self.steps * (prod(self.shape) if self.states else len(self.bounded))


class Term(dist.Distribution):
    """Stands in for a site's distribution once its term is known, and carries `notes` out of a scan."""

    arg_constraints: ClassVar = {"term": constraints.real}
    pytree_data_fields = ("term", "notes")

    def __init__(self, term: Array, event_shape: tuple[int, ...], notes: Any = None) -> None:
        self.term, self.notes = term, notes
        super().__init__(jnp.shape(term), event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.term


class Tabulated(dist.Distribution):
    """A discrete distribution on `first`, `first + 1` and so on, with its log-masses along the last axis of `table`."""

    arg_constraints: ClassVar = {"table": constraints.real_vector, "first": constraints.real}
    has_enumerate_support = True

    def __init__(self, table: Array, first: Array) -> None:
        self.table, self.first = table, jnp.broadcast_to(first, table.shape[:-1])
        super().__init__(table.shape[:-1], validate_args=False)

    def enumerate_support(self, expand: bool = True) -> Array:
        states = self.first.ravel()[0] + jnp.arange(self.table.shape[-1])
        return states.reshape(-1, *(1,) * len(self.batch_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        chosen = jnp.expand_dims(value - self.first, -1) == jnp.arange(self.table.shape[-1])
        return jnp.sum(jnp.where(chosen, self.table, 0.0), axis=-1)


def unmasked(fn: Any) -> tuple[Any, Any]:
    """`fn` without its outer masks, and their conjunction, or None."""
    if isinstance(fn, dist.ExpandedDistribution):
        base, mask = unmasked(fn.base_dist)
        return (fn, None) if mask is None else (base.expand(fn.batch_shape), mask)
    if isinstance(fn, dist.MaskedDistribution):
        base, mask = unmasked(fn.base_dist)
        return base, mask_of(fn) if mask is None else mask & mask_of(fn)
    return fn, None


def notes_of(site: Message) -> Any:
    return unmasked(site["fn"])[0].notes


def term_of(site: Message) -> Array:
    """A site's term, under the masks and scales that enclose its scan."""
    term = site["fn"].log_prob(site["value"])
    return term if site["scale"] is None else site["scale"] * term


class Placement(Messenger):
    """Gives every sample site a value and a `Term`.

    `coordinates` holds a score, a precision and an anchor for each continuous coordinate. `states` holds the index of
    each discrete element's value; without it, or with `clamp`, discrete sites are left for enumeration.
    """

    def __init__(
        self,
        sites: dict[str, Site],
        coordinates: tuple[Array, Array, Array],
        states: Array | None = None,
        *,
        exact: bool = False,
        factorised: bool = False,
        clamp: bool = False,
        convert: bool = False,
        fields: bool = False,
        given: dict[str, Array] | None = None,
    ) -> None:
        super().__init__()
        self.sites, self.coordinates, self.states = sites, coordinates, states
        self.exact, self.factorised, self.clamp, self.given = exact, factorised, clamp, given or {}
        self.convert, self.fields = convert, fields
        self.step: Any = 0
        self.steps, self.depth = 1, 0

    def run(self, model: Callable[[], Any]) -> dict[str, Message]:
        with handlers.trace() as trace, self:
            model()
        return trace

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "control_flow":
            self._enter(msg)
        elif msg["type"] == "prng_key":  # neural network modules ask for one to learn their shapes
            msg["value"] = jax.random.key(0) if msg["value"] is None else msg["value"]
        elif msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ModelError(
                f"plate '{msg['name']}' is subsampled, which makes the likelihood random and its evidence biased. "
                "Remove `subsample_size` and pass all the data."
            )
        elif msg["type"] == "sample":
            self.visit(msg)

    def _enter(self, msg: Message) -> None:
        """A scan or cond hides its body from handlers, but applies substitutions inside it."""
        msg["kwargs"]["substitute_stack"].append(("substitute", self.visit))
        if "history" not in msg["kwargs"]:
            test, *branches, operand = msg["args"]
            msg["args"] = (test, *(self._inside(branch) for branch in branches), operand)
            return
        body, start, rows, length, reverse = msg["args"]
        length = length or jnp.shape(jax.tree.leaves(rows)[0])[0]

        def counted(carry: Any, row: tuple[Any, Array]) -> Any:
            return self._inside(body, length, row[1])(carry, row[0])

        msg["args"] = (counted, jax.tree.map(widened, start), (rows, jnp.arange(length)), length, reverse)

    def _inside(self, body: Callable[..., Any], length: int = 1, index: Any = 0) -> Callable[..., Any]:
        def run(*args: Any) -> Any:
            outer = self.step, self.steps, self.depth
            self.step, self.steps, self.depth = self.step * length + index, self.steps * length, self.depth + 1
            try:
                return body(*args)
            finally:
                self.step, self.steps, self.depth = outer

        return run

    def visit(self, msg: Message) -> None:
        if msg["type"] != "sample":
            return
        if msg["infer"].get("placed"):
            if msg.get("_control_flow_done") and msg["scale"] is not None and msg["name"] in self.sites:
                raise ModelError(f"latent site '{msg['name']}' is scaled from outside its scan. Move the scale inside.")
            return
        msg["infer"] = {**msg["infer"], "placed": True}
        fn = msg["fn"]
        if msg["value"] is not None:
            return self._settle(msg, *self.observe(msg))
        if sample_shape := msg["kwargs"].get("sample_shape"):
            fn, msg["kwargs"] = fn.expand_by(sample_shape), {**msg["kwargs"], "sample_shape": ()}
        try:
            self.latent(msg, fn)
        except NoChart as reason:
            raise ModelError(f"site '{msg['name']}' {reason}") from None

    def _settle(self, msg: Message, value: Array, term: Array, notes: Any) -> None:
        msg["fn"] = Term(term, msg["fn"].event_shape, notes)
        msg.update(value=value, is_observed=True, scale=None)

    def observe(self, msg: Message) -> tuple[Array, Array, Any]:
        fn, value = msg["fn"], msg["value"]
        base, mask = unmasked(fn)
        if not isinstance(value, jax.Array):
            value = np.asarray(value)
            if value.dtype.kind not in "biufc":
                raise ModelError(f"site '{msg['name']}' observes {value.dtype} values. Convert them to numbers.")
        value = jnp.asarray(value) if value.ndim or isinstance(value, jax.Array) else jnp.asarray(value[None])[0]
        value = widened(value)
        term = fn.log_prob(value)
        inside = None if isinstance(base, dist.Unit) else offered(lambda: base.support(value))
        outside = jnp.zeros((), bool) if inside is None else ~inside & (True if mask is None else mask)
        term = jnp.where(outside, -jnp.inf, term)
        return value, term if msg["scale"] is None else msg["scale"] * term, jnp.broadcast_to(outside, term.shape)

    def latent(self, msg: Message, fn: Any) -> None:
        site = self.sites[msg["name"]]
        if site.idle:
            self._settle(msg, jnp.zeros(fn.shape(), int), jnp.zeros(fn.batch_shape), None)
        elif site.states:
            self._discrete(msg, unmasked(fn)[0], site)
        else:
            recentre = site.dependent and (self.fields or not site.is_field)
            self._continuous(
                msg, fn, site, Cursor(self._reader(site), recentre, self.exact, self.convert, site.is_field)
            )

    def _slice(self, array: Array, site: Site, start: int, count: int) -> Array:
        first = site.offset + start + self.step * (site.size // site.steps)
        return array[first : first + count] if isinstance(first, int) else lax.dynamic_slice(array, (first,), (count,))

    def _reader(self, site: Site) -> Callable[[int, int], Any]:
        return lambda start, count: [self._slice(array, site, start, count) for array in self.coordinates]

    def _continuous(self, msg: Message, fn: Any, site: Site, cursor: Cursor) -> None:
        given = self.given.get(site.name)
        if given is not None:
            given = jnp.reshape(given, (site.steps, *fn.shape()))[self.step]
        if site.name.endswith("_unwrapped") and _is_flat(fn):  # CircularReparam: one period is the whole prior
            circle = dist.Uniform(-np.pi, np.pi).expand(fn.shape()).to_event(fn.event_dim)
            given = None if given is None else jnp.remainder(given + np.pi, 2 * np.pi) - np.pi
            value, ratio = place(circle, site.shape, cursor, given)
            ratio += prod(fn.event_shape) * np.log(2 * np.pi)
        elif site.follows_states and self.factorised:  # its value must not vary with the enumerated states
            value, ratio = unconstrained(fn, site.shape, cursor, given, guess=False)
        else:
            value, ratio = place(fn, site.shape, cursor, given)
        if msg["scale"] is not None:
            ratio += (msg["scale"] - 1) * fn.log_prob(value)
        self._settle(msg, value, ratio, cursor.notes())

    def _discrete(self, msg: Message, fn: Any, site: Site) -> None:
        """`fn` has lost its mask, under which every state would count in full."""
        msg["fn"] = fn
        if self.states is None:
            return
        index = jnp.reshape(self._slice(self.states, site, 0, prod(site.shape)), site.shape)
        states = fn.enumerate_support(expand=False)
        chosen = jnp.ravel(states)[index]
        if self.clamp:
            table = jnp.where(states == chosen, fn.log_prob(states), _RULED_OUT)
            msg["fn"] = Tabulated(jnp.moveaxis(table, 0, -1), jnp.ravel(states)[0])
        else:
            self._settle(msg, chosen, fn.log_prob(chosen) * (1 if msg["scale"] is None else msg["scale"]), None)


def _is_flat(fn: Any) -> bool:
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return isinstance(fn, dist.ImproperUniform)
