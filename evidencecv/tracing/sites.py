"""The record of a latent site, and the stand-in distributions that carry a site's term through NumPyro.

NumPyro's scans stack a site's distribution over their steps, and its enumeration reads `log_prob`. So a term that is
stored as a distribution passes through both.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, prod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from evidencecv.internals import mask_of
from evidencecv.priors.fallbacks import offered
from evidencecv.tracing.walk import Message


@dataclass
class Site:
    """What the survey learns of one latent site. A *coordinate* is one base normal."""

    name: str
    shape: tuple[int, ...]  # the batch shape in one step of a scan
    steps: int  # how often enclosing scans visit it
    nested: bool  # inside a scan or a cond
    bounded: list[bool] = field(default_factory=list)  # for each coordinate of one step: is its support bounded?
    states: int = 0  # the number of states of each element; 0 if the site is continuous or idle
    drawn: bool = False  # it is discrete and not summed out: each element is a step function of one coordinate
    event: tuple[int, ...] = ()  # the event shape of a discrete site
    open_ended: bool = False  # it may have more states than are summed
    idle: bool = False  # nothing observed depends on it, and it is drawn only for the posterior
    masked: bool = False  # a continuous site has some mask; a discrete one has the constant mask False
    observed_later: bool = False  # another site observes a value that is computed from it
    flat: np.ndarray | None = None  # marks the masked coordinates that are integrated under a flat prior
    proper_prior: str = ""  # if its prior is flat, a proper one for an error message to suggest
    flat_scale: np.ndarray | None = None  # as in `Cursor`, for all steps
    seeded: bool = False  # its base normals only seed NumPyro's sampler, so its value is not smooth in them
    dependent: bool = False  # its prior depends on other latents
    real: bool = False  # it may take any real value
    is_field: bool = False  # a long Gaussian vector or a random walk, which is recentred as a whole
    follows_states: bool = False  # its prior depends on discrete latents that are summed out
    limits: tuple[float, float] = (-inf, inf)  # its value is clipped to these: beyond them the density is noise
    value_shape: tuple[int, ...] = ()  # in a trace of the whole model
    integer: bool = False  # it is discrete, whether summed, drawn or idle
    offset: int = 0  # its first position in the vector of coordinates or, if it is summed, of states

    @property
    def size(self) -> int:
        """Return the number of the site's coordinates, or of its elements if it is discrete, over all steps."""
        return self.steps * (prod(self.shape + self.event) if self.states else len(self.bounded))


class Term(dist.Distribution):
    """Stands in for a site's distribution once its term is known: `log_prob` returns the term at any value.

    `notes` is extra output: `Cursor.notes` for a placed latent, or the entries outside the support for an observed
    site. The *claim* is the log-density that the term implies for the site's value, with NaN where it implies none. The
    audit compares it with NumPyro's own.
    """

    arg_constraints: ClassVar = {"term": constraints.real}
    pytree_data_fields = ("parts",)  # only one, for NumPyro orders several by their hashes

    def __init__(self, term: Array, event_shape: tuple[int, ...], notes: Any = None, claim: Any = None) -> None:
        self.parts = term, notes, claim
        super().__init__(jnp.shape(term), event_shape, validate_args=False)

    @property
    def term(self) -> Array:
        return self.parts[0]

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.term


class Tabulated(dist.Distribution):
    """A discrete distribution with unnormalised log-masses along the last axis of `table`, for enumeration only.

    `log_prob` assumes that its value lists all the states along one axis, and moves the table's last axis there.
    """

    arg_constraints: ClassVar = {"table": constraints.real_vector}
    has_enumerate_support = True

    def __init__(self, table: Array) -> None:
        self.table = table
        super().__init__(table.shape[:-1], validate_args=False)

    def enumerate_support(self, expand: bool = True) -> Array:
        return jnp.arange(self.table.shape[-1]).reshape(-1, *(1,) * len(self.batch_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self.table.shape[-1] == 1:
            return self.table[..., 0]
        axis = next(axis for axis in range(-1, -value.ndim - 1, -1) if value.shape[axis] > 1)
        table = self.table.reshape((1,) * (value.ndim + 1 - self.table.ndim) + self.table.shape)
        return jnp.swapaxes(table, axis - 1, -1).squeeze(-1)


def peeled(fn: Any) -> tuple[Any, Any]:
    """Return the distribution inside any plates, masks and `to_event`, and the conjunction of the masks or None.

    The mask broadcasts against the batch shape of the inner distribution.
    """
    if isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        return peeled(fn.base_dist)
    if not isinstance(fn, dist.MaskedDistribution):
        return fn, None
    (base, inner), mask = peeled(fn.base_dist), mask_of(fn)
    if not isinstance(mask, bool):
        mask = mask.reshape(mask.shape + (1,) * (fn.event_dim - base.event_dim))
    return base, mask if inner is None else mask & inner


def notes_of(site: Message) -> Any:
    """Return the notes of the `Term` at a site of a trace."""
    return peeled(site["fn"])[0].parts[1]


def term_of(site: Message) -> Array:
    """Return the term at a site of a trace, with any masks and scales from outside its scan applied."""
    return scaled(site["fn"].log_prob(site["value"]), site)


def claim_of(site: Message) -> Array:
    """Return the claim of the `Term` at a site of a trace, masked and scaled as in `term_of`."""
    base, mask = peeled(site["fn"])
    return scaled(base.parts[2] if mask is None else jnp.where(mask, base.parts[2], 0.0), site)


def scaled(term: Array, site: Message) -> Array:
    return term if site["scale"] is None else site["scale"] * term


def sum_last(array: Array, count: int) -> Array:
    return jnp.sum(array, axis=tuple(range(-count, 0))) if count else array


def is_real(base: Any) -> bool:
    """Return whether a distribution's support is all the real numbers."""
    support = offered(lambda: base.support)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is constraints.real
