"""Wrap a model so that each draw records whether its latents lie in a region, for `restrict(where=...)`.

If few posterior draws fall in the region, the model is *tilted* towards it: its density is multiplied by a factor s,
the relaxation of the region's indicator (`tracing.relaxation`). Since s is smooth, the search meets no wall. A draw of
the tilted model is weighted by 1 / s inside the region and by zero outside, so the tilt changes no answer.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from evidencecv.errors import ModelError
from evidencecv.tracing.branching import TooManyBranches, on_every_branch
from evidencecv.tracing.elements import as_held
from evidencecv.tracing.held import Wrapped
from evidencecv.tracing.relaxation import relaxed

TILT, REGION_WEIGHT, CLEARANCES = OWN_SITES = "(tilt)", "(cut)", "(clearances)"
_EXAMPLE = 'such as lambda sites: (sites["a"] > 0) & (sites["a"] < sites["b"])'


@dataclass(frozen=True, eq=False)
class InRegion(Wrapped):
    """A model with extra sites that describe the region in which `where` holds.

    `REGION_WEIGHT` is a draw's extra log-weight: -ln s inside the region, and -inf outside. `CLEARANCES` is the vector
    of the margins of the comparisons in `where`. With `slopes`, one for each clearance, the factor `TILT` adds ln s to
    the density. Without them s is 1.
    """

    where: Callable[[dict[str, Any]], Any]
    observed: Collection[str]  # sites that `where` may not read
    slopes: np.ndarray | None = None
    wanted: bool = False  # add `TILT` even if it is zero, so that no site that `where` reads counts as idle

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        with numpyro.handlers.trace() as trace:
            self.model(*args, **kwargs)
        sites = {
            name: site["value"]
            for name, site in trace.items()
            if site["type"] in ("sample", "deterministic") and name not in self.observed
        }
        inside, log_tilt, clearances = relaxed(lambda: self._holds(as_held(sites)), self.slopes)
        log_tilt = 0.0 * log_tilt if self.slopes is None else log_tilt
        if self.wanted or self.slopes is not None:
            numpyro.factor(TILT, log_tilt)
        numpyro.deterministic(REGION_WEIGHT, jnp.where(inside, -log_tilt, -jnp.inf))
        numpyro.deterministic(CLEARANCES, clearances)

    def _holds(self, sites: dict[str, Any]) -> Array:
        """Return `where` at these values as a traced boolean, following each branch if it is plain Python or NumPy."""
        try:
            try:
                holds = self.where(_Sites(sites))
            except (jax.errors.TracerBoolConversionError, jax.errors.TracerArrayConversionError):
                holds = on_every_branch(lambda own: self.where(_Sites(own)), sites)
            holds = jnp.asarray(holds)
        except ModelError:
            raise
        except Exception as error:
            reason = "too many branches" if isinstance(error, TooManyBranches) else str(error).split("\n")[0]
            raise ModelError(
                f"`where` raised {type(error).__name__}: {reason}. Write it with operators and the functions of NumPy "
                f"or JAX, {_EXAMPLE}."
            ) from error
        if holds.dtype != bool:
            raise ModelError(f"`where` returns {holds.dtype} values. It must return True or False, {_EXAMPLE}.")
        return holds.reshape(()) if holds.size == 1 else holds


class _Sites(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise ModelError(f"`where` reads {name!r}, which is no latent or deterministic site. Use {listed(self)}.")


def listed(names: Collection[str]) -> str:
    """Return "one of 'a', 'b'" for an error message, with at most 20 names."""
    return "one of " + ", ".join(map(repr, list(names)[:20])) + ", ..." * (len(names) > 20)
