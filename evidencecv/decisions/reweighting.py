"""The evidence of a model, from the posterior draws of its neighbours: the same model at other values of its arguments.

With joint densities p_k and evidences Z_k, the evidence of p is the sum over k of the mean, under posterior k, of
r = p / sum_j (p_j / Z_j) (Veach and Guibas 1995). That takes no search: NumPyro's own density is evaluated at each
draw, for the sites that differ.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import logsumexp

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.effort import Effort
from evidencecv.density.target import Target
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.expectation import weighted_mean
from evidencecv.results.likelihood import Likelihood
from evidencecv.results.posterior import Posterior, Sites, first_of_each

_REWEIGHTED = Effort(least=512, most=16384, work=2**31)  # draws of each neighbour
_SCOUTS = Effort(least=256, most=2048, work=2**27)
_MOST_NUMBERS = 2**24
_WIDTHS = (1.0, 1.0, 2.0, 3.0)  # of the scouts: draws of the prior, and of wider ones


@dataclass(frozen=True, eq=False)
class TargetDraws:
    """Points of a target. A latent is computed only if it is asked for: an inner one takes its inner integral again."""

    target: Target
    points: np.ndarray
    _latents: Sites = field(default_factory=dict)

    def latents(self, names: list[str]) -> Sites:
        """All of them, with zeros for those not named."""
        if missing := [name for name in names if name not in self._latents]:
            found = self.target.values(self.points, np.random.default_rng(0).random(len(self.points)), missing)
            self._latents.update({name: values.astype(float) for name, values in found.items()})
        blank, count = self.target.compiled.blank_values(), len(self.points)
        return {name: np.broadcast_to(zero, (count, *zero.shape)) for name, zero in blank.items()} | self._latents


@dataclass(frozen=True, eq=False)
class Joint:
    """A model's density at values of its latents, site by site."""

    compiled: CompiledModel
    _totals: dict[tuple[TargetDraws, tuple[str, ...]], np.ndarray] = field(default_factory=dict)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        trace = self.compiled.reference_trace
        return {name: trace.fingerprint("totals", [name]) for name in trace.shapes["totals"]}

    @cached_property
    def scouts(self) -> TargetDraws:
        count = int(np.clip(_MOST_NUMBERS // 16 // self.compiled.dim, 32, _SCOUTS.at(self.compiled.program.cost)))
        noise = np.random.default_rng(0).standard_normal((count, self.compiled.dim))
        return TargetDraws(Target.of(self.compiled), np.resize(_WIDTHS, count)[:, None] * noise)

    def log_density(self, sample: TargetDraws, sites: list[str]) -> np.ndarray:
        """Of these sites alone."""
        if (key := (sample, tuple(sites))) not in self._totals:
            trace = self.compiled.reference_trace
            latents = sample.latents(list(compress(sorted(self.compiled.survey.sites), trace.needs("totals", sites))))
            self._totals[key] = np.sum(list(trace.program("totals", sites).run(latents, np.zeros(0)).values()), axis=0)
        return self._totals[key]

    def resembles(self, other: Joint) -> bool:
        """Whether both are densities of the same latents, and are NumPyro's with nothing amended or to remark."""

        def outline(compiled: CompiledModel) -> object:
            survey = compiled.survey
            sites = [(s.name, s.value_shape, s.integer, s.idle, s.masked) for s in survey.sites.values()]
            free = None if compiled.density.free is None else compiled.density.free.tolist()
            return sites, survey.observed, survey.slips, survey.notes, free, compiled.amendments.limits

        return outline(self.compiled) == outline(other.compiled)


@dataclass(frozen=True, eq=False)
class Donor:
    """A reliable result, with its draws of some weight."""

    result: Evidence
    joint: Joint
    posterior: Posterior
    sample: TargetDraws

    @classmethod
    def of(cls, result: Evidence) -> Donor | None:
        """None if the draws cannot be reused, or if a Python likelihood would make that as costly as a new run."""
        likelihood = result._likelihood
        if not (result.reliable and isinstance(likelihood, Likelihood)):
            return None
        joint, target, draws = Joint(likelihood.compiled), likelihood.live.target, result._posterior.draws
        if joint.compiled.program.opaque or not joint.compiled.dim or joint.compiled.survey.unnormalised:
            return None
        most = min(_REWEIGHTED.at(joint.compiled.program.cost), _MOST_NUMBERS // joint.compiled.dim)
        rows = first_of_each(draws.replicates, max(most, 64))
        posterior = Posterior(Draws(*(getattr(draws, each.name)[rows] for each in fields(Draws))))
        return cls(result, joint, posterior, TargetDraws(target, posterior.draws.scores[posterior.weights > 0]))


def reweighted(joint: Joint, donors: list[Donor]) -> tuple[float, float]:
    """ln Z and its standard error, which is infinite if the donors say nothing of it.

    The donors' draws may have missed about one draw's worth of their posteriors. The error allows for that mass to lie
    where r is largest, among those draws and the scouts of the model's own prior.
    """
    donors = [donor for donor in donors if donor.joint.resembles(joint)]
    if not donors:
        return np.nan, np.inf
    ratios = [_log_ratios(joint, donor.sample, donors) for donor in donors]
    top = np.max([log_ratios.max() for log_ratios, _ in ratios])
    if not np.isfinite(top):
        return np.nan, np.inf
    # Beside each mean of r: how it moves with each donor's ln Z.
    columns = [np.exp(log_ratios - top)[:, None] * np.column_stack([np.ones(len(s)), s]) for log_ratios, s in ratios]
    means = [weighted_mean(donor.posterior, own) for donor, own in zip(donors, columns, strict=True)]
    total, *parts = np.sum([mean.value for mean in means], axis=0)
    if not total > 0:
        return np.nan, np.inf
    # A donor's ln Z and its mean of r come from the same draws, so their errors may add up in full.
    errors = [abs(p) * d.result.std_error + m.std_error[0] for p, d, m in zip(parts, donors, means, strict=True)]
    largest = np.fmax.reduce(_log_ratios(joint, joint.scouts, donors)[0], initial=top) - top
    unseen = np.exp(min(largest, 100)) / min(donor.posterior.effective_size for donor in donors)
    return float(top + np.log(total)), float(np.linalg.norm([*errors, unseen]) / total)


def _log_ratios(joint: Joint, sample: TargetDraws, donors: list[Donor]) -> tuple[np.ndarray, np.ndarray]:
    """ln r at each draw, and (draws, donors): each donor's share of its denominator. Sites that are alike cancel."""
    sites = [name for name, own in joint.fingerprints.items() if any(d.joint.fingerprints[name] != own for d in donors)]
    own, *theirs = (
        each.log_density(sample, sites) if sites else np.zeros(len(sample.points))
        for each in (joint, *(donor.joint for donor in donors))
    )
    with np.errstate(invalid="ignore", over="ignore"):
        relative = np.array([each - own - d.result.log_evidence for each, d in zip(theirs, donors, strict=True)])
        log_ratios = np.where(own == -np.inf, -np.inf, -logsumexp(relative, axis=0))
        return log_ratios, np.nan_to_num(np.exp(relative + log_ratios).T)
