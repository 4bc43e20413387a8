"""A model that knows whether its latents lie in a region, and that may be tilted towards it.

The tilt s is a smooth factor, so the search meets no wall. Draws of the tilted model count 1 / s inside the region and
nothing outside, so the tilt changes no answer.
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
    """Adds the sites `REGION_WEIGHT`, a draw's log-weight there, and `CLEARANCES`; with `slopes`, `TILT` too."""

    where: Callable[[dict[str, Any]], Any]
    observed: Collection[str]  # sites that `where` may not read
    slopes: np.ndarray | None = None
    wanted: bool = False  # a factor ties the sites that `where` reads to the evidence, and changes nothing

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
    return "one of " + ", ".join(map(repr, list(names)[:20])) + ", ..." * (len(names) > 20)
