"""The *survey*: a first, abstract trace of a model, which finds its sites, their sizes and their dependences.

It gives each latent its place in the vector of base normals or of states. It also refuses models that have no evidence,
such as those with an improper prior or a random likelihood, before anything is compiled.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from math import ceil, log2, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.reparam import LocScaleReparam

from evidencecv.errors import ModelError
from evidencecv.internals import missing_plate, running_reparameteriser
from evidencecv.priors.charts import Cursor, is_field
from evidencecv.priors.flat import proper_prior_for, refusal
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.dependence import Dependence
from evidencecv.tracing.flat_sites import is_centred, is_prior_of
from evidencecv.tracing.held import declared_priors
from evidencecv.tracing.jaxprs import largest_shape, takes_batches
from evidencecv.tracing.observations import is_gaussian
from evidencecv.tracing.parameters import IN_64_BITS, is_flattened
from evidencecv.tracing.placement import Placement, asked_by
from evidencecv.tracing.plates import Plates, plates_of
from evidencecv.tracing.sites import Site, is_real, notes_of, peeled, term_of
from evidencecv.tracing.slips import broadcasting
from evidencecv.tracing.states import ends, extent, is_discrete
from evidencecv.tracing.walk import Message

FEWEST_OPEN = 32  # the fewest states that are taken for an element whose support has no known end
MOST_STATES = 2**16  # and the most
_KEY = "\0key"  # marks the model's random keys in `Dependence`; the NUL keeps it apart from the names of sites


@dataclass(frozen=True)
class Survey:
    """The structure of a model: its latent `sites`, the roles of its observed sites, and warnings about it."""

    sites: dict[str, Site]
    plate_dims: int  # the most batch dimensions of any site
    observed: tuple[str, ...]  # the sites of the likelihood, factors included
    prior_factors: tuple[str, ...]  # the other observed sites: `unnormalised` ones, and those of reparameterisers
    unnormalised: dict[str, frozenset[str]]  # priors of unknown integral, each with the flat sites that it reads
    notes: tuple[str, ...]  # what the reader of a result should know
    slips: tuple[str, ...]  # likely mistakes in the data, which make a result unreliable
    has_gaussian_rows: bool  # some observed site is normal or lognormal
    weighted: bool  # some observed site is scaled
    nested: bool  # some site is in a scan or a cond
    largest: tuple[int, ...]  # the shape of the largest array that the density computes, for one discrete state
    batchable: bool  # all the model's callbacks allow `jax.vmap`
    missing_plate: str  # why NumPyro would refuse to enumerate the discrete latents, or ""
    relevant: frozenset[str]  # the latents that an observed site depends on
    shapes: dict[str, tuple[int, ...]]  # the shape of each site's value, if that is one array
    plates: Plates
    closed: Any  # the jaxpr that the survey read

    @property
    def continuous(self) -> list[Site]:
        """Return the sites that take base normals: the continuous latents, and the discrete ones that are drawn."""
        return [site for site in self.sites.values() if site.drawn or not (site.states or site.idle)]

    @property
    def discrete(self) -> list[Site]:
        """Return the discrete sites that are summed out."""
        return [site for site in self.sites.values() if site.states and not site.drawn]

    @property
    def open_ended(self) -> list[Site]:
        return [site for site in self.sites.values() if site.states and site.open_ended]

    @property
    def num_coordinates(self) -> int:
        return sum(site.size for site in self.continuous)


class _Surveyor(Placement):
    """A placement that builds each latent's `Site` as it goes.

    Every latent is computed from the one traced scalar `seed`, and every random key from `key_seed`. So a quantity
    depends on some latent, or on a key, only if it needs that input of the jaxpr.
    """

    def __init__(self, seed: Array, key_seed: Array, exact: bool) -> None:
        super().__init__({}, (seed, seed, seed), exact=exact)
        self.seed, self.key_seed = seed, key_seed
        self.params: dict[str, list[Any] | None] = {}  # each param site's arrays, or None if their use cannot be traced
        self.scaled: list[str] = []
        self.substituted: list[str] = []
        self.slips: list[str] = []
        self.prior_factors: list[str] = []
        self.unsampled: set[str] = set()  # latents whose distribution has no `sample` method
        self.centred: set[str] = set()  # observed sites whose `loc` is zero
        self.masked_out: dict[str, str] = {}  # latents that a mask makes flat, each with a proper prior
        self.nested = self.has_gaussian_rows = self.weighted = False

    def key(self) -> Array:
        return jax.random.key(self.key_seed)

    def postprocess_message(self, msg: Message) -> None:
        super().postprocess_message(msg)
        if msg["type"] == "param" and msg["value"] is not None and not asked_by(LocScaleReparam):
            leaves = jax.tree.leaves(msg["value"])  # the use of a network's arrays shows in the trace
            shows = all(isinstance(leaf, jax.Array) for leaf in leaves) and not isinstance(msg["value"], jax.Array)
            self.params[msg["name"]] = leaves if shows else None

    def visit(self, msg: Message) -> None:
        self.nested |= self.depth > 0
        super().visit(msg)

    def observe(self, msg: Message) -> None:
        if not msg["is_observed"]:
            self.substituted.append(msg["name"])
        if running_reparameteriser()[0] is not None:
            self.prior_factors.append(msg["name"])
        self.slips += broadcasting(msg["name"], msg["fn"], msg["value"])
        if is_centred(msg["fn"]):
            self.centred.add(msg["name"])
        self.weighted |= msg["scale"] is not None
        self.has_gaussian_rows |= is_gaussian(msg["fn"])
        super().observe(msg)

    def latent(self, msg: Message, fn: Any) -> None:
        name, (base, mask) = msg["name"], peeled(fn)
        site = self.sites.setdefault(name, Site(name, tuple(fn.batch_shape), self.steps, self.depth > 0))
        if is_flattened(self.given_fn):
            raise ModelError(f"site '{name}' has bounds that are the same number in float32. {IN_64_BITS}")
        if msg["scale"] is not None:
            self.scaled.append(name)
        if type(base).sample is dist.Distribution.sample:
            self.unsampled.add(name)
        if not is_discrete(base):
            cursor = Cursor(lambda _, count: (jnp.broadcast_to(self.seed, (count,)),) * 3, exact=self.exact)
            self._continuous(msg, fn, site, cursor)
            site.bounded, site.masked = cursor.bounded, site.masked or cursor.any_masked
            site.real = is_real(base)
            if cursor.improper:
                site.proper_prior = proper_prior_for(base.support)
            elif mask is False:
                self.masked_out[name] = "the same one without its mask"
            site.is_field, site.seeded = is_field(fn) and not site.nested, cursor.seeded
            value = msg["value"] + 0 * self.seed  # a jaxpr variable of its own, for `Dependence` to mark
            return self._settle(msg, value, msg["fn"].term, jnp.sum(0 if mask is None else mask).astype(float))
        first, last = ends(base)
        known = last is not None and not any(isinstance(end, jax.core.Tracer) for end in (first, last))
        site.integer, site.event, site.open_ended = True, tuple(fn.event_shape), site.open_ended or last is None
        site.masked = mask is False
        if known:  # each branch of a cond comes here
            site.states = max(site.states, int(np.max(np.asarray(last) - np.asarray(first))) + 1)
        value = jnp.broadcast_to(self.seed + first, fn.shape()).astype(int)
        self._settle(
            msg,
            value,
            base.log_prob(value).sum() + jnp.zeros(fn.batch_shape),
            jnp.zeros(()) + (0 if known else extent(base)),
        )


def survey(model: BoundModel, exact: bool, states: dict[str, int], drawn: Collection[str] = ()) -> Survey:
    """Return the structure of the model, from one abstract trace.

    Args:
        model: The model with its data.
        exact: Whether the latents are to be drawn from the prior itself, as for `proposal="prior"`.
        states: The number of states to take for open-ended sites, by name, in place of a guess.
        drawn: The discrete sites that are drawn and not summed out.
    """
    seen: dict[str, Any] = {}

    def run(seed: Array, key_seed: Array) -> dict[str, Any]:
        surveyor = seen["surveyor"] = _Surveyor(seed, key_seed, exact)
        trace = surveyor.run(model)
        if not trace:
            raise ModelError(
                "`model` makes no NumPyro site. Call numpyro.sample in it or, if it builds a PyMC or Bambi model, "
                "return just that model."
            )
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        seen["shapes"] = {name: site["value"].shape for name, site in trace.items() if hasattr(site["value"], "shape")}
        seen["scaled"] = any(site["scale"] is not None for site in samples.values())  # from outside a scan
        seen["plates"] = plates_of(trace)
        seen["missing_plate"] = missing_plate(trace) if any(site.integer for site in surveyor.sites.values()) else ""
        seen["events"] = {name: prod(site["fn"].event_shape) for name, site in samples.items()}
        seen["observed"] = tuple(name for name in samples if name not in surveyor.sites)
        return {
            "values": {name: site["value"] for name, site in samples.items()},
            "terms": {name: term_of(site) for name, site in samples.items()},
            "notes": {name: notes_of(samples[name]).max() for name in surveyor.sites},  # extents, and sums of masks
            "params": surveyor.params,
        }

    closed, shapes = jax.make_jaxpr(run, return_shape=True)(np.zeros(()), np.zeros((), int))
    surveyor, observed = seen["surveyor"], seen["observed"]
    sites, outputs = surveyor.sites, jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
    values, terms = outputs["values"], outputs["terms"]
    marks = [(name, values[name]) for name in sites] + [(_KEY, closed.jaxpr.invars[1])]
    marks += [(f"\0{name}", leaf) for name, leaves in outputs["params"].items() for leaf in leaves or ()]
    dependence = Dependence(closed, marks)
    parents = {name: dependence.sources([terms[name]]) | dependence.behind(values[name]) for name in sites}
    parents = {name: own if sites[name].nested else own - {name} for name, own in parents.items()}
    # These sites are never idle, even if no observed site depends on them.
    kept = [name for name, site in sites.items() if site.nested or name in {*surveyor.scaled, *surveyor.unsampled}]
    relevant = frozenset(_ancestors({*dependence.sources(terms[name] for name in observed)}, parents))
    used = _ancestors({*kept, *relevant}, parents)
    read = used.union(*parents.values())
    if _KEY in used and dependence.needs([*terms.values()], 1):
        raise ModelError(
            "`model` draws random numbers of its own, through numpyro.prng_key or a blocked sample site, so its "
            "likelihood is random. Draw them with numpyro.sample, or fix them with a key of your own."
        )
    shown = dependence.sources(values[name] for name in observed)
    for name, site in sites.items():
        site.idle = name not in used and (site.integer or any(sites[p].idle for p in parents[name] if p in sites))
        site.dependent = site.nested or bool(parents[name] & sites.keys())
        site.follows_states = any(sites[p].integer and p not in drawn for p in parents[name] if p in sites)
        site.is_field &= site.dependent and not site.follows_states
        site.observed_later, site.value_shape = name in shown, tuple(values[name].aval.shape)
        if site.integer:
            _count_states(site, dependence, outputs["notes"][name], states.get(name))
            if name in drawn:
                site.drawn, site.bounded = True, [False] * (site.size // site.steps)
        elif site.masked and dependence.needs([outputs["notes"][name]], 0):
            raise ModelError(
                f"site '{name}' is masked by other latents. Where it is masked its prior is flat, so the evidence is "
                "undefined. Remove the mask: a latent that nothing uses integrates to one."
            )
    for summed in (True, False):
        offset = 0
        for site in (site for site in sites.values() if (site.integer and not site.drawn) == summed and not site.idle):
            site.offset, offset = offset, offset + site.size
    params = [name for name, leaves in surveyor.params.items() if leaves is None or f"\0{name}" in read]
    plate_dims = max((len(term.aval.shape) for term in terms.values()), default=0)
    notes, slips = _notes(params, surveyor.scaled, surveyor.substituted), tuple(dict.fromkeys(surveyor.slips))
    declared, unnormalised = declared_priors(model.model), {}
    flat = {values[name] for name, site in sites.items() if site.proper_prior}
    for name in (name for name in observed if name not in surveyor.prior_factors):
        broadcasts = terms[name].aval.size * seen["events"][name] > values[name].aval.size
        if name in declared or (flat and is_prior_of(flat, values[name], closed, name in surveyor.centred, broadcasts)):
            unnormalised[name] = _flat_among(_ancestors({*dependence.sources([terms[name]])}, parents), surveyor)
    _refuse_improper(sites, unnormalised, exact)
    priors = {*surveyor.prior_factors, *unnormalised}
    return Survey(
        sites,
        plate_dims,
        observed=tuple(name for name in observed if name not in priors),
        prior_factors=tuple(name for name in observed if name in priors),
        unnormalised=unnormalised,
        notes=notes,
        slips=slips,
        has_gaussian_rows=surveyor.has_gaussian_rows,
        weighted=surveyor.weighted or seen["scaled"],
        nested=surveyor.nested,
        largest=largest_shape(dependence.behind_all([*terms.values()])),
        batchable=takes_batches(closed.jaxpr),
        missing_plate=seen["missing_plate"],
        relevant=relevant,
        shapes=seen["shapes"],
        plates=seen["plates"],
        closed=closed,
    )


def _flat_among(names: set[str], surveyor: _Surveyor) -> frozenset[str]:
    """Return the flat sites among `names`, the latents that a prior reads. A masked-out one is marked as flat first."""
    for name in names & surveyor.masked_out.keys():
        surveyor.sites[name].proper_prior = surveyor.masked_out[name]
    return frozenset(name for name in names & surveyor.sites.keys() if surveyor.sites[name].proper_prior)


def _refuse_improper(sites: dict[str, Site], unnormalised: dict[str, frozenset[str]], exact: bool) -> None:
    """Raise `ModelError` for a flat site that no prior reads, or if `exact` asks for draws of an unnormalised prior."""
    for site in (site for site in sites.values() if site.proper_prior):
        if not any(site.name in flat for flat in unnormalised.values()):
            raise ModelError(refusal(site.name, site.proper_prior))
    if exact and unnormalised:
        raise ModelError(
            f'proposal="prior" needs draws of the prior, and site {next(iter(unnormalised))!r} gives only its density. '
            "Leave `proposal` out."
        )


def _count_states(site: Site, dependence: Dependence, traced_extent: Any, chosen: int | None) -> None:
    """Set `site.states`. `traced_extent` is the jaxpr's output for `extent`, and `chosen` overrides the guess.

    A site whose extent depends on other latents is treated as open-ended.
    """
    if site.idle:
        site.states = 0
        return
    varies = dependence.needs([traced_extent], 0)
    site.open_ended |= varies and not (site.nested and dependence.value(traced_extent) == 0 and site.states)
    needed = max(site.states, ceil(min(float(np.nan_to_num(dependence.value(traced_extent))), 2.0**62)), 1)
    # The upper half of an open-ended site's states shows how much may lie beyond them.
    guess = min(max(FEWEST_OPEN, 2 ** ceil(log2(2 * needed))), MOST_STATES)
    site.states = (chosen or guess) if site.open_ended else needed


def _ancestors(names: set[str], parents: dict[str, frozenset[str]]) -> set[str]:
    """Add all the ancestors of `names` to that set, and return it."""
    waiting = list(names)
    while waiting:
        waiting += (new := parents.get(waiting.pop(), frozenset()) - names)
        names |= new
    return names


def _notes(params: list[str], scaled: list[str], substituted: list[str]) -> tuple[str, ...]:
    texts = {
        "The numpyro.param sites {} were held at their values, not integrated over. "
        "Give them priors with numpyro.sample to count them in the evidence.": params,
        "The priors of {} are raised to a power by handlers.scale, "
        "and no longer integrate to one. Scale only the observed sites if that is not meant.": scaled,
        "The values of {} are set by handlers.substitute, so their densities count in the evidence as if they were "
        "data. To hold a parameter fixed without that, use handlers.do, or write its value in its place.": substituted,
    }
    return tuple(text.format(", ".join(map(repr, dict.fromkeys(names)))) for text, names in texts.items() if names)
