"""Draw new observations from each observed site's distribution at given latents, for predictive checks."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from evidencecv.density.pointwise import key_of
from evidencecv.density.reference import Substitution
from evidencecv.errors import ModelError
from evidencecv.tracing.data import BoundModel
from evidencecv.tracing.sites import Site, Term, notes_of, term_of
from evidencecv.tracing.walk import Message


class _Replication(Substitution):
    """Draws a replicate at each named site. The model goes on with the real data, so later draws are given those."""

    def __init__(self, sites: dict[str, Site], values: dict[str, Array], names: list[str], key: Array) -> None:
        super().__init__(sites, values)
        self.names, self.draw_key = names, key

    def visit(self, msg: Message) -> None:
        fn = msg["fn"]
        super().visit(msg)
        if (name := msg["name"]) not in self.names:
            return
        shape = jnp.broadcast_shapes(fn.shape(), msg["value"].shape)
        key = jax.random.fold_in(jax.random.fold_in(self.draw_key, self.names.index(name)), self.step)
        try:
            draw = fn.expand(shape[: len(shape) - fn.event_dim]).sample(key)
        except NotImplementedError:
            raise ModelError(
                f"the distribution of site '{name}' cannot be sampled. Give it a `sample` method, or leave out "
                "predictive=True."
            ) from None
        msg["fn"] = Term(msg["fn"].log_prob(msg["value"]), fn.event_shape, draw)


def replicate(
    model: BoundModel, sites: dict[str, Site], names: list[str], values: dict[str, Array], level: Array
) -> dict[str, Any]:
    """Return the "draws" of the sites in `names`, and the "totals" of their log-densities at the real data.

    `values` are those of the latent `sites`, and the float `level` seeds the draws. The totals let a caller check that
    this is the model that it expects.
    """
    trace = _Replication(sites, values, names, key_of(level)).run(model)
    return {
        "draws": {name: notes_of(trace[name]) for name in names},
        "totals": {name: jnp.sum(term_of(trace[name])) for name in names},
    }
