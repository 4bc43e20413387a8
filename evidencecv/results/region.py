"""The integral of likelihood x prior over a region of the latents, for `restrict(where=...)`.

The search needs a smooth density, so it never sees the region's edge. If the region holds little of the posterior, the
model is instead *tilted*: multiplied by a smooth factor that is small outside the region (see `tracing.region`). An
ordinary run integrates and checks the whole tilted model. A second integral then draws from the same proposal, divides
the weights inside the region by the tilt, and sets those outside to zero.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from evidencecv.cubature.sequential import Replicated
from evidencecv.density.compiled import CompiledModel, Restart
from evidencecv.density.model_density import ModelDensity
from evidencecv.errors import ModelError
from evidencecv.evaluation.problem import Problem
from evidencecv.options import Options
from evidencecv.results.assembly import assemble, drawn, with_posterior
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.live import Live
from evidencecv.sampling.integration import integrate
from evidencecv.sampling.loop import Run, draw_in_rounds
from evidencecv.sampling.proposal import Proposal
from evidencecv.sampling.verdict import FEWEST_EFFECTIVE, Assessment
from evidencecv.search.integrand import Integrand
from evidencecv.tracing.region import CLEARANCES, OWN_SITES, REGION_WEIGHT, InRegion
from evidencecv.transport.weights import effective_size, normalised, resampled

_TRIED = 512  # draws, resampled from the pilot, on which a tilt is judged
_LEAST_SHARE = 0.2  # if a smaller share of them is effective in the region, a steeper tilt is worth a new search
_STEEPER = 3.0  # a new tilt's slope over the larger of the posterior's slope at the edge and the last tilt's
_MOST_TILTS = 8  # restarts after which the tilt is made no steeper; each costs a search
# An allowance, in draws. At an edge, evenly spaced replicates can all put one draw too many or too few inside the
# region, and their scatter does not show that error.
_EDGE_DRAWS = 1.5
_REMEDY = "The region is too hard to reach. Write `where` as comparisons of smooth functions of the sites."


@dataclass(frozen=True, eq=False)
class Inside:
    """An `Integrand` with the weights of `whole`, divided by the tilt inside the region and zero outside it.

    Its points have one extra, last coordinate. That draws the discrete latents, on which the region may depend, and is
    also appended to the base normals that are returned.
    """

    whole: Integrand
    problem: Problem[ModelDensity]

    @property
    def dim(self) -> int:
        return self.whole.dim + 1

    @property
    def evals_per_draw(self) -> int:
        return self.whole.evals_per_draw

    @property
    def first_draws(self) -> int:
        return self.whole.first_draws

    @property
    def chunk(self) -> int:
        return self.whole.chunk

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_weights, normals = replace(self.whole, problem=self.problem)(cube[:, :-1])  # type: ignore[type-var]
        if (alive := log_weights > -np.inf).any():
            found = self.problem.density.complete(normals[alive], cube[alive, -1], [REGION_WEIGHT])
            log_weights[alive] += found[REGION_WEIGHT]
        return log_weights, np.column_stack([normals, cube[:, -1]])


class _LiveInside(Live):
    """The `Live` source of an `Inside` integrand. It hides the sites that `InRegion` adds to the model."""

    @property
    def _weights(self) -> Integrand:
        assert isinstance(self.integrand, Inside)
        return self.integrand.whole

    def _split(self, normals: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        return normals[:, :-1], normals[:, -1]

    def values(self, normals: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        return {name: own for name, own in super().values(normals, seed).items() if name not in OWN_SITES}

    def log_likelihoods(self, draws: Draws, rows: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods of the user's model, without the tilt.

        The tilt is a factor site, so a fresh evaluation includes it, and adding `REGION_WEIGHT` cancels it. In the
        recorded weights it has been cancelled already.
        """
        found = super().log_likelihoods(draws, rows)
        if self.records_likelihoods:
            return found
        return found + self.density.complete(*self._split(draws.scores[rows], 0), [REGION_WEIGHT])[REGION_WEIGHT]


def within_the_region(proposal: Proposal, options: Options, seed: np.random.SeedSequence) -> Evidence | Restart:
    """Return the integral over the region of an `InRegion` model, not yet divided by the region's prior mass.

    Return a `Restart` if the model has to be tilted further or amended first. The integral of the whole tilted model
    may use half of the evaluations that are left, and the draws in the region get the rest.
    """
    trial_seed, whole_seed, inside_seed = seed.spawn(3)
    budget, share = proposal.problem.evaluator.budget, _share_inside(proposal, np.random.default_rng(trial_seed))
    if isinstance(share, Restart):
        return share
    with budget.holding(budget.held + min(budget.left(), 2**62) // 2):
        if isinstance(run := integrate(proposal, options, whole_seed), Restart):
            return run
    inside = Inside(run.proposal.candidate.integrand, run.proposal.problem)
    with budget.for_checks():
        whole, rounding = assemble(run, options)
        if inside.problem.evaluator.left < inside.evals_per_draw:
            raise ValueError(f"max_evals={options.max_evals:,} leaves no room for a draw in the region. Raise it.")
        part = _integrate(inside, run, options, inside_seed, whole._sound and share > 0)
    integral, assessment, stopped_by = part.integral, part.assessment, part.stopped_by
    objections, imprecision = assessment.objections(_REMEDY), assessment.imprecision(stopped_by)
    assessment = replace(assessment, rounding=rounding)
    if options.num_samples and integral.draws < options.num_samples and stopped_by:
        objections.append(f"{stopped_by.name} allowed only {integral.draws:,} of the num_samples draws.")
    if assessment.too_unsure and whole._sound:
        objections.append("The region may hold the part of the posterior that is in doubt.")
    fit_evals = budget.used - integral.draws * whole.diagnostics.evals_per_draw
    found = replace(whole.diagnostics, **drawn(integral, assessment), num_fit_evals=fit_evals, seconds=budget.seconds)
    reliable = whole._sound and not (objections or imprecision)
    # If `whole` is imprecise, its first warning says so. That is about another integral's error, and is dropped.
    notes = whole.warnings[whole._imprecise :]
    result = replace(
        whole,
        log_evidence=float(assessment.summary.log_value),
        std_error=assessment.std_error,
        reliable=reliable,
        warnings=objections + imprecision + notes if whole._sound else whole.warnings,
        num_evals=budget.used,
        diagnostics=replace(found, control_shares={}),
        _replicates=integral.num_replicates,
        _imprecise=whole._sound and not (objections or reliable),
    )
    draws = Draws(*integral.kept)
    return with_posterior(result, draws, _LiveInside.after(inside, integral.draws, draws))


def _share_inside(proposal: Proposal, rng: np.random.Generator) -> float | Restart:
    """Return the share of draws from the tilted posterior that are effective in the region.

    If the share is too small, and a steeper tilt is possible, return a `Restart` with that tilt instead.
    """
    density, budget = proposal.problem.density, proposal.problem.evaluator.budget
    pilot = proposal.candidate.pilot
    if not pilot.ess:
        return 0.0
    points = pilot.points[resampled(pilot.weights, _TRIED, rng)]
    found = density.complete(points, rng.random(_TRIED), [REGION_WEIGHT, CLEARANCES])
    share, compiled = effective_size(normalised(found[REGION_WEIGHT])) / _TRIED, density.compiled
    model, data, exact, amendments = compiled.recipe
    assert isinstance(model, InRegion)
    if share < _LEAST_SHARE and not exact and amendments.count < _MOST_TILTS and budget.can_restart:
        tilted = replace(model, slopes=_slopes(found[CLEARANCES], model.slopes))
        with suppress(ModelError):  # the tilt may tie discrete latents together, beyond what can be summed
            return Restart(CompiledModel(tilted, data, exact, replace(amendments, count=amendments.count + 1)))
    return share


def _slopes(clearances: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """Return the slope of the next tilt for each comparison in `where`, in nats per unit of its clearance.

    A *clearance* is the signed margin by which a comparison holds, and `clearances` is (draws, comparisons). `before`
    holds the slopes of the last tilt, if there was one.

    To move the posterior into the region, the tilt must rise faster than the posterior falls at the edge. A Gaussian
    whose centre is d standard deviations from the edge falls there by about 1 + d nats per standard deviation. A heavy
    tail falls far more slowly, so the first tilt takes d to be at most 10.
    """
    low, middle, high = np.quantile(clearances, [0.16, 0.5, 0.84], axis=0)
    deviation = np.maximum((high - low) / 2, 0.1 * np.abs(middle) * (before is None))
    deviation = np.where(deviation > 0, deviation, 1.0)
    return _STEEPER * np.maximum((1 + np.abs(middle) / deviation) / deviation, 0.0 if before is None else before)


def _integrate(inside: Inside, whole: Run, options: Options, seed: np.random.SeedSequence, promising: bool) -> Run:
    """Return the run of draws in the region, which uses the proposal of the run `whole`.

    It stops early if too much of the region's mass is in doubt. Unless it is `promising`, it also stops as soon as its
    effective sample size is too small, or if `whole` fell short of the draws that it needed.
    """
    assess, width = partial(_assess, whole), inside.problem.dim + 1
    for run in draw_in_rounds(whole.proposal, inside, assess, options, seed, width):
        poor = run.assessment.summary.effective_size < FEWEST_EFFECTIVE or not whole.assessment.shortfall <= 1
        if not run.ended and (run.assessment.too_unsure or (poor and not promising)):
            return replace(run, stopped_by=inside.problem.evaluator.tightest)
    return run


def _assess(run: Run, integral: Replicated) -> Assessment:
    """Return the assessment of the region's `integral`, given the `run` over the whole tilted posterior.

    All the mass that `run` may have missed or is unsure of could lie in the region. So those shares are multiplied by
    the ratio of the whole integral to the region's. The error also allows for `_EDGE_DRAWS` draws on the wrong side of
    the edge, each of which changes the integral by about 1 / (effective sample size) of itself.
    """
    summary, whole = integral.summary(), run.assessment
    summary = replace(summary, std_error=np.hypot(summary.std_error, _EDGE_DRAWS / max(summary.effective_size, 1)))
    gain = np.exp(np.clip(whole.summary.log_value - summary.log_value, 0, 50))
    missed = run.proposal.missed(whole.summary.log_value, summary.draws, whole.summary.tail[0])
    return Assessment(summary, gain * missed, -np.inf, whole.tol, whole.must_reach_tol, gain * whole.unsure)
