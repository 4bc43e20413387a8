"""Estimate a model's evidence from the posterior draws of the same model at nearby values of its arguments.

A finished run whose draws are reused is a *donor*. Let donor k have the joint density p_k and the evidence Z_k, let the
new model have the joint density p, and define r = p / sum_k (p_k / Z_k). Then p = sum_k r p_k / Z_k, so the evidence of
p is the sum over the donors of the posterior mean of r. This is multiple importance sampling with the balance heuristic
(Veach and Guibas 1995). It needs no search, only NumPyro's density at each draw, for the sites that differ.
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

_REWEIGHTED = Effort(least=512, most=16384, work=2**31)  # the draws that are kept of each donor
_SCOUTS = Effort(least=256, most=2048, work=2**27)  # the draws in `Joint.scouts`
_MOST_NUMBERS = 2**24  # bounds the base normals of a donor's draws (128 MB). The scouts get a sixteenth of it
_WIDTHS = (1.0, 1.0, 2.0, 3.0)  # standard deviations of the scouts' base normals, in turn; 1 is the prior itself


@dataclass(frozen=True, eq=False)
class TargetDraws:
    """Draws of a target as base normals, (n, dim), with a cache of the latents' values at them.

    A latent is computed only on request, since one that was integrated out needs its inner integral again.
    """

    target: Target
    points: np.ndarray
    _latents: Sites = field(default_factory=dict)

    def latents(self, names: list[str]) -> Sites:
        """Return every latent site at the draws. Those in `names` are computed; the others may be zeros."""
        if missing := [name for name in names if name not in self._latents]:
            found = self.target.values(self.points, np.random.default_rng(0).random(len(self.points)), missing)
            self._latents.update({name: values.astype(float) for name, values in found.items()})
        blank, count = self.target.compiled.blank_values(), len(self.points)
        return {name: np.broadcast_to(zero, (count, *zero.shape)) for name, zero in blank.items()} | self._latents


@dataclass(frozen=True, eq=False)
class Joint:
    """A model's joint density as NumPyro computes it, site by site, with a cache of the values found so far."""

    compiled: CompiledModel
    _totals: dict[tuple[TargetDraws, tuple[str, ...]], np.ndarray] = field(default_factory=dict)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """A digest of the computation of each site's log-density. Sites with equal digests cancel between models."""
        trace = self.compiled.reference_trace
        return {name: trace.fingerprint("totals", [name]) for name in trace.shapes["totals"]}

    @cached_property
    def scouts(self) -> TargetDraws:
        """Draws from the prior and from widened priors, which look for large values of r where no donor has draws."""
        count = int(np.clip(_MOST_NUMBERS // 16 // self.compiled.dim, 32, _SCOUTS.at(self.compiled.program.cost)))
        noise = np.random.default_rng(0).standard_normal((count, self.compiled.dim))
        return TargetDraws(Target.of(self.compiled), np.resize(_WIDTHS, count)[:, None] * noise)

    def log_density(self, sample: TargetDraws, sites: list[str]) -> np.ndarray:
        """Return the summed log-density of `sites` at each draw of `sample`."""
        if (key := (sample, tuple(sites))) not in self._totals:
            trace = self.compiled.reference_trace
            latents = sample.latents(list(compress(sorted(self.compiled.survey.sites), trace.needs("totals", sites))))
            self._totals[key] = np.sum(list(trace.program("totals", sites).run(latents, np.zeros(0)).values()), axis=0)
        return self._totals[key]

    def resembles(self, other: Joint) -> bool:
        """Return whether one model's draws can be reweighted to the other.

        The two must have the same latent and observed sites, masks and limits on latents. They must also have the same
        warnings from their model setup, since a reweighted value gets no checks of its own.
        """

        def outline(compiled: CompiledModel) -> object:
            survey = compiled.survey
            sites = [(s.name, s.value_shape, s.integer, s.idle, s.masked) for s in survey.sites.values()]
            free = None if compiled.density.free is None else compiled.density.free.tolist()
            return sites, survey.observed, survey.slips, survey.notes, free, compiled.amendments.limits

        return outline(self.compiled) == outline(other.compiled)


@dataclass(frozen=True, eq=False)
class Donor:
    """A reliable result whose draws can be reweighted.

    `posterior` holds the first of its draws, and `sample` holds those of them that have nonzero weight.
    """

    result: Evidence
    joint: Joint
    posterior: Posterior
    sample: TargetDraws

    @classmethod
    def of(cls, result: Evidence) -> Donor | None:
        """Return `result` as a donor, or None if its draws cannot be reused.

        That includes a likelihood with a Python callback or a `while_loop`, for which reweighting may cost as much as a
        new run.
        """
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
    """Return ln Z of `joint` and its standard error, or (NaN, inf) if the donors say nothing about it.

    Each donor adds two errors: that of its mean of r, and that of its own ln Z_k times dZ / d ln Z_k. The derivative of
    r with respect to ln Z_k is r times donor k's share of the denominator of r, so dZ / d ln Z_k is the sum of the
    donors' means of that product. The donors are independent, and their errors add in quadrature.

    A donor's draws may also have missed about one effective draw's worth of its posterior. The error allows for that
    mass to lie where r is largest, among the donors' draws and the scouts.
    """
    donors = [donor for donor in donors if donor.joint.resembles(joint)]
    if not donors:
        return np.nan, np.inf
    ratios = [_log_ratios(joint, donor.sample, donors) for donor in donors]
    top = np.max([log_ratios.max() for log_ratios, _ in ratios])
    if not np.isfinite(top):
        return np.nan, np.inf
    # The first column is r, and the others are its derivatives with respect to each donor's ln Z.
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
    """Return ln r at each draw, and each donor's share of the denominator of r, of shape (draws, donors).

    Sites whose density is the same in all the models cancel, and are not evaluated.
    """
    sites = [name for name, own in joint.fingerprints.items() if any(d.joint.fingerprints[name] != own for d in donors)]
    own, *theirs = (
        each.log_density(sample, sites) if sites else np.zeros(len(sample.points))
        for each in (joint, *(donor.joint for donor in donors))
    )
    with np.errstate(invalid="ignore", over="ignore"):
        relative = np.array([each - own - d.result.log_evidence for each, d in zip(theirs, donors, strict=True)])
        log_ratios = np.where(own == -np.inf, -np.inf, -logsumexp(relative, axis=0))
        return log_ratios, np.nan_to_num(np.exp(relative + log_ratios).T)
