"""Run a model at given base normals, so that each site of its trace holds a value and one term of the log-ratio.

To *place* a latent is to compute its value from its base normals, by its prior's chart (`priors.charts`). Its term is
the log of its prior's density over the density of that value under the base normals. The term of an observed site is
its log-likelihood, and that of a discrete latent is the log-mass of its state.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import inf, log, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer.reparam import CircularReparam

from evidencecv.errors import ModelError
from evidencecv.internals import running_reparameteriser
from evidencecv.priors.charts import Cursor, NoChart, place, unconstrained
from evidencecv.priors.claims import claimed_density
from evidencecv.priors.lines import normal_cdf
from evidencecv.tracing.observations import likelihood, observed_value
from evidencecv.tracing.ranges import outside_range
from evidencecv.tracing.sites import Site, Tabulated, Term, claim_of, peeled, scaled, sum_last
from evidencecv.tracing.stable import stabilised
from evidencecv.tracing.states import digits, log_mass, value_at
from evidencecv.tracing.walk import Message, Walker


class Placement(Walker):
    """A walker that gives every sample site a value, and a `Term` in place of its distribution.

    Args:
        sites: The latent sites, from the survey.
        coordinates: Three vectors with an entry for each continuous coordinate: its base normal, and the precision
            and the anchor of its recentring (`priors.recentring`).
        states: For each summed discrete element, the index of its state. With None, they are left for enumeration.
        exact: Draw the latents from the prior itself, so that their terms are zero.
        factorised: The states are summed by enumeration, so no continuous value may vary with them.
        convert: The base normals are those of the plain charts, and the notes get the recentred ones that match.
        fields: Recentre the sites marked `is_field` too.
        given: Values of continuous sites, by name. The notes get the base normals that lead to them.
        bias: By site, an (elements, states) array that is added to the log-masses in enumeration.
        key: A random key. With one, idle sites are drawn from their priors, and the terms get claims.
    """

    def __init__(
        self,
        sites: dict[str, Site],
        coordinates: tuple[Array, Array, Array],
        states: Array | None = None,
        *,
        exact: bool = False,
        factorised: bool = False,
        convert: bool = False,
        fields: bool = False,
        given: dict[str, Array] | None = None,
        bias: dict[str, Array] | None = None,
        key: Array | None = None,
    ) -> None:
        super().__init__()
        self.sites, self.coordinates, self.states = sites, coordinates, states
        self.exact, self.factorised, self.bias, self.given = exact, factorised, bias, given or {}
        self.convert, self.fields, self.draw_key, self.claims = convert, fields, key, key is not None
        self._enumerated: tuple[Any, Site] | None = None

    def visit(self, msg: Message) -> None:
        fn = msg["fn"]
        if msg["value"] is not None:
            return self.observe(msg)
        if sample_shape := msg["kwargs"].get("sample_shape"):
            fn, msg["kwargs"] = fn.expand_by(sample_shape), {**msg["kwargs"], "sample_shape": ()}
        msg["infer"]["latent"] = True
        try:
            self.latent(msg, fn)
        except NoChart as reason:
            raise ModelError(f"site '{msg['name']}' {reason}") from None

    def revisit(self, msg: Message) -> None:
        if not msg["infer"].get("latent"):
            return
        if msg["scale"] is not None:
            raise ModelError(f"latent site '{msg['name']}' is scaled from outside its scan. Move the scale inside.")
        base, mask = peeled(msg["fn"])
        if mask is not None:  # a masked step keeps its prior, and so integrates to one
            claim = claim_of(msg) if self.claims else None
            msg["fn"] = Term(base.term, base.event_shape, base.parts[1], claim) if isinstance(base, Term) else base

    def hand_over(self, msg: Message) -> None:
        """Turn the joint index that enumeration gave a discrete site into the values that the model expects."""
        if self._enumerated is not None:
            (base, site), self._enumerated = self._enumerated, None
            msg["value"] = value_at(base, digits(msg["value"], site))

    def _settle(
        self, msg: Message, value: Array, term: Array, notes: Any = None, claim: Any = None, ranged: bool = True
    ) -> None:
        """Fix the site's value and term. `term` must include any scale, since the site's own is cleared.

        If the site is `ranged`, its term becomes -inf where a parameter is outside its range.
        """
        if (outside := outside_range(msg["fn"]) if ranged else None) is not None:
            term = jnp.where(outside, -inf, term)
            claim = jnp.where(outside, jnp.nan, claim) if self.claims else None
        claim = jnp.broadcast_to(claim, term.shape) if self.claims else None
        msg["fn"] = Term(term, msg["fn"].event_shape, notes, claim)
        msg.update(value=value, is_observed=True, scale=None)

    def observe(self, msg: Message) -> None:
        value = observed_value(msg)
        term, outside, claim = likelihood(msg["name"], msg["fn"], value, self.claims)
        self._settle(msg, value, scaled(term, msg), outside, None if claim is None else scaled(claim, msg))

    def latent(self, msg: Message, fn: Any) -> None:
        site = self.sites[msg["name"]]
        if site.idle:
            self._idle(msg, fn, site)
        elif site.drawn:
            self._drawn(msg, fn, site)
        elif site.states:
            self._discrete(msg, fn, site)
        else:
            recentre = site.dependent and (self.fields or not site.is_field)
            cursor = Cursor(self._reader(site), recentre, self.exact, self.convert, site.is_field)
            if site.flat is not None:
                cursor.flat = jnp.asarray(site.flat.reshape(site.steps, -1))[self.step]
            if site.flat_scale is not None:
                cursor.flat_scale = jnp.asarray(site.flat_scale.reshape(site.steps, -1, 3))[self.step]
            self._continuous(msg, fn, site, cursor)

    def _slice(self, array: Array, site: Site, start: int, count: int) -> Array:
        """Return `count` entries of `array`, from `start` within the site's block for the current step of its scans."""
        first = site.offset + start + self.step * (site.size // site.steps)
        return array[first : first + count] if isinstance(first, int) else lax.dynamic_slice(array, (first,), (count,))

    def _reader(self, site: Site) -> Callable[[int, int], Any]:
        return lambda start, count: [self._slice(array, site, start, count) for array in self.coordinates]

    def _idle(self, msg: Message, fn: Any, site: Site) -> None:
        value = jnp.zeros(fn.shape(), int if site.integer else float)
        if self.draw_key is not None:
            value = fn.sample(jax.random.fold_in(self.draw_key, list(self.sites).index(site.name))).astype(value.dtype)
        self._settle(msg, value, jnp.zeros(fn.batch_shape), None, jnp.nan, ranged=False)

    def _continuous(self, msg: Message, fn: Any, site: Site, cursor: Cursor) -> None:
        given, prior = self.given.get(site.name), fn
        claim: Any = jnp.nan
        if given is not None:
            given = jnp.reshape(given, (site.steps, *fn.shape()))[self.step]
        if isinstance(peeled(fn)[0], dist.ImproperUniform) and asked_by(CircularReparam):  # one period is the prior
            prior = dist.Uniform(-np.pi, np.pi).expand(fn.shape()).to_event(fn.event_dim)
            given = None if given is None else jnp.remainder(given + np.pi, 2 * np.pi) - np.pi

        def chart(cursor: Cursor) -> tuple[Array, Array]:
            if site.follows_states and self.factorised:  # its value must not vary with the enumerated states
                value, ratio = unconstrained(prior, site.shape, cursor, given, guess=False)
            else:
                value, ratio = place(prior, site.shape, cursor, given)
            return value, ratio if prior is fn else ratio + prod(fn.event_shape) * np.log(2 * np.pi)

        value, ratio = chart(cursor)
        if self.claims and not self.exact:  # draws of the prior itself claim no density
            claim = claimed_density(chart, replace(cursor), fn.support, peeled(fn)[0].event_dim, value, ratio)
            claim = scaled(jnp.where(stabilised(fn)[1](), jnp.nan, claim), msg)
        if msg["scale"] is not None:
            ratio += (msg["scale"] - 1) * fn.log_prob(value)  # the ratio already holds one power of the prior
        if site.limits != (-inf, inf):
            claim = jnp.where(jnp.any((value < site.limits[0]) | (value > site.limits[1])), jnp.nan, claim)
            value = jnp.clip(value, *site.limits)
        self._settle(msg, value, ratio, cursor.notes(), claim)

    def _drawn(self, msg: Message, fn: Any, site: Site) -> None:
        """Place a discrete latent as a step function of one base normal for each element.

        The states share the normal's mass equally, whatever their prior, so that the steps never move with other
        latents. The term is then ln(prior mass x number of states).
        """
        cursor = Cursor(self._reader(site))
        cursor.note(normals := cursor.take(site.shape + site.event)[0])
        index = jnp.minimum(site.states * normal_cdf(lax.stop_gradient(normals)), site.states - 1).astype(int)
        self._in_state(msg, fn, index, prod(site.event) * log(site.states), cursor.notes())

    def _in_state(self, msg: Message, fn: Any, index: Array, log_volume: float = 0.0, notes: Any = None) -> None:
        value, mass = value_at(peeled(fn)[0], index), scaled(log_mass(fn, index), msg)
        claim = jnp.where(mass > -inf, scaled(fn.log_prob(value), msg), jnp.nan) if self.claims else None
        self._settle(msg, value, mass + log_volume if log_volume else mass, notes, claim)

    def _discrete(self, msg: Message, fn: Any, site: Site) -> None:
        """Put a summed site in its given state or, if there is none, tabulate its log-masses for enumeration."""
        base, count = peeled(fn)[0], site.size // site.steps
        if self.states is not None:
            index = jnp.reshape(self._slice(self.states, site, 0, count), site.shape + site.event)
            return self._in_state(msg, fn, index)
        joint = jnp.arange(site.states ** prod(site.event)).reshape(-1, *(1,) * len(fn.batch_shape))
        table = scaled(log_mass(fn, index := digits(joint, site)), msg)
        if (outside := outside_range(fn)) is not None:
            table = jnp.where(outside, -inf, table)
        if self.bias is not None:
            bias = self.bias[site.name].reshape(site.steps, *site.shape, *site.event, site.states)[self.step]
            rows = jnp.arange(count).reshape(site.shape + site.event)
            table += sum_last(bias.reshape(count, -1)[rows, index], len(site.event))
        table = jnp.broadcast_to(table, jnp.broadcast_shapes(table.shape, fn.batch_shape))
        msg["infer"]["enumerate"] = "parallel"
        msg.update(fn=Tabulated(jnp.moveaxis(table, 0, -1)), scale=None)
        self._enumerated = base, site


def asked_by(kind: type) -> bool:
    """Return whether the running site was made by a reparameteriser of the class `kind`."""
    return isinstance(running_reparameteriser()[0], kind)
