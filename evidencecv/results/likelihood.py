"""The likelihood at posterior draws: its mean, its pointwise terms, and posterior predictive draws.

`Evidence.information` needs the first and `Evidence.to_arviz` the others. All need the model, and are computed only on
request.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.replication import replicate
from evidencecv.errors import ModelError
from evidencecv.evaluation.effort import Effort
from evidencecv.results.expectation import weighted_mean
from evidencecv.results.live import Live
from evidencecv.results.posterior import Posterior, Sites
from evidencecv.settings import tolerates_underflow
from evidencecv.tracing.region import TILT
from evidencecv.transport.weights import resampled

# The draws at which the log-likelihood is evaluated for its mean, when it cannot be recovered from the weights.
_EVALUATED = Effort(least=256, most=32768, work=2**33)
_NO_CENTRING = np.zeros(0)  # NumPyro's density takes the latents' own values, and ignores the centring
_CHANGED = "The model has changed since the run, so it gives other likelihoods. Restore it, or estimate again."


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of a result that still has its model. Saving or pickling it keeps only `mean`, as a float.

    The methods' `samples` are posterior draws by site, each of shape (draws, *site shape).
    """

    live: Live
    posterior: Posterior

    @property
    def compiled(self) -> CompiledModel:
        return self.live.density.compiled

    @cached_property
    @tolerates_underflow
    def mean(self) -> float:
        """The posterior mean of the log-likelihood. NaN with no posterior, or if it needs a changed callback."""
        draws = self.posterior.draws
        if not np.isfinite(draws.log_weights).any():
            return np.nan
        rows, weights = np.flatnonzero(self.posterior.weights), self.posterior.weights
        if not self.live.records_likelihoods:
            if self.live.has_changed():
                return np.nan
            if (count := _EVALUATED.at(self.live.density.cost)) < len(rows):
                rows = resampled(weights / weights.sum(), count, np.random.default_rng(0))
                return float(self.live.log_likelihoods(draws, rows).mean())
        return float(weighted_mean(self.posterior, self.live.log_likelihoods(draws, rows)).value)

    def __float__(self) -> float:
        return self.mean

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (self.mean,)

    @cached_property
    def _shapes(self) -> dict[str, Any]:
        return self.compiled.reference_trace.shapes

    @property
    def names(self) -> list[str]:
        """The observed sites. A scalar factor is not an observation, so it is listed only if no other site is."""
        every = [name for name in self.compiled.survey.observed if name != TILT]
        return [name for name in every if name in self._shapes["data"] or self._shapes["terms"][name].size > 1] or every

    @property
    def size(self) -> int:
        """The number of log-likelihood terms at one draw."""
        return sum(self._shapes["terms"][name].size for name in self.names)

    def terms(self, samples: Sites) -> Sites:
        """Return the pointwise log-likelihood of each site in `names`, with a first axis of draws."""
        if self.live.has_changed():
            raise ModelError(_CHANGED)
        return self._run("terms", self.names, samples)

    def data(self, samples: Sites) -> tuple[Sites, Sites]:
        """Return two dicts by site: the observed values, and which of the site's terms no mask hides.

        A site is left out of either dict if its entry varies over the first few `samples`, and so depends on a latent.
        """
        found = self._run("data", list(self._shapes["data"]), {name: own[:8] for name, own in samples.items()})
        fixed = {
            name: own[0] for name, (own, _) in found.items() if all(np.array_equal(own[0], row, True) for row in own)
        }
        counted = {}
        for name, (_, mask) in found.items():
            shape = self._shapes["terms"][name].shape
            if mask.shape[1 : 1 + len(shape)] == shape and (mask == mask[0]).all():
                counted[name] = mask[0].reshape(*shape, -1).any(axis=-1)
        return fixed, counted

    def replicated(self, samples: Sites, rng: np.random.Generator) -> Sites:
        """Return a posterior predictive draw of each observed site for each of the `samples`.

        The run compiled no sampler, so the model's Python code has to run again. `ModelError` is raised unless it still
        gives the log-likelihoods that the compiled model does.
        """
        compiled, names = self.compiled, list(self._shapes["data"])
        if not names:
            raise ModelError(
                "predictive=True needs a site with `obs=`, and this model's data enter only through numpyro.factor."
            )
        model, sites, latents = compiled.pointwise.model, compiled.survey.sites, self._latents(samples)
        point = compiled.blank_values(), np.zeros(())
        try:
            program = compiled.trace(lambda given, _: replicate(model, sites, names, *given), point)
        except ModelError as error:
            if error.__cause__ is None:
                raise
            raise ModelError(f"{_CHANGED} Now {error}") from error
        found = program.run((latents, rng.random(len(next(iter(samples.values()))))), compiled.plain_centring)
        then = self._run("totals", names, {name: own[:8] for name, own in samples.items()})
        if not all(np.allclose(found["totals"][name][: len(own)], own, 1e-9, 1e-7) for name, own in then.items()):
            raise ModelError(_CHANGED)
        return found["draws"]

    def _latents(self, samples: Sites) -> Sites:
        return {name: samples[name].astype(float) for name in self.compiled.survey.sites}

    def _run(self, key: str, names: list[str], samples: Sites) -> dict[str, Any]:
        """Return the entry `key` of `density.reference.checked_reference` for the sites `names`, at each draw."""
        if not names:
            return {}
        found = self.compiled.reference_trace.program(key, names).run(self._latents(samples), _NO_CENTRING)
        count = len(next(iter(samples.values())))  # a model with no latents is run once
        return jax.tree.map(lambda rows: np.broadcast_to(rows, (count, *rows.shape[1:])), found)
