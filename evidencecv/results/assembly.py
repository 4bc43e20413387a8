"""Build the `Evidence` of a finished run: its value, warnings, verdict, diagnostics and posterior.

The search, the draws and the final checks each find their own faults, and they are gathered here. An *objection* is a
warning that makes the result unreliable. A *note* is one that leaves the verdict as it is.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from evidencecv.cubature.sequential import Replicated
from evidencecv.density.model_density import ModelDensity
from evidencecv.density.noise import NOISE_EVALS
from evidencecv.evaluation.budget import MAX_TIME
from evidencecv.options import Options
from evidencecv.results.audit import AUDIT_EVALS, audit
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.likelihood import Likelihood
from evidencecv.results.live import Live
from evidencecv.results.posterior import Posterior
from evidencecv.results.ranges import range_notes
from evidencecv.sampling.loop import Run
from evidencecv.sampling.verdict import Assessment
from evidencecv.search.integrand import Weights
from evidencecv.tracing.held import labels_of
from evidencecv.tracing.slips import missing_data

CHECK_EVALS = AUDIT_EVALS + NOISE_EVALS  # the most evaluations that the checks after the integral take
_CONFIDENCE = 0.95  # the probability that some random start falls in a basin of the size `smallest_basin`


def assemble(run: Run, options: Options) -> tuple[Evidence, float]:
    """Return the result of `run`, and the part of its standard error that is due to rounding.

    This runs the audit against NumPyro, which costs evaluations. The result's warnings are in order: the objections,
    then the warning that the error is above `tol`, if it is, and then the notes.
    """
    proposal, integral, assessment, stopped_by = run.proposal, run.integral, run.assessment, run.stopped_by
    density: ModelDensity = proposal.problem.density
    compiled, budget, summary = density.compiled, proposal.problem.evaluator.budget, assessment.summary
    objections = assessment.objections(_remedy(run, options))
    imprecision = assessment.imprecision(stopped_by, "" if objections else _account(run))
    if limit := proposal.stopped_by:
        objections.append(
            f"{limit.name} ended the search of the posterior before it was complete, so part of the posterior "
            f"may be missing. {limit.remedy}."
        )
    elif proposal.found.in_doubt:
        objections.append(
            "Climbs kept ending at new modes, so part of the posterior may be missing. Break the model's symmetries, "
            "as with ordered means in a mixture."
        )
    if proposal.found.unsettled:
        objections.append(
            "A refit of the proposal found much of the posterior that the search had missed, as happens along a thin, "
            "curved ridge, so more may be missing. Reparameterise the model."
        )
    if options.num_samples and summary.draws < options.num_samples:
        limit = stopped_by or budget.evals_limit
        objections.append(f"{limit.name} allowed only {summary.draws:,} of the num_samples draws. {limit.remedy}.")
    survey = compiled.survey
    slips, notes = missing_data(compiled.pointwise.model, survey.sites, bool(survey.observed))
    objections = [*survey.slips, *slips, *objections]
    labels = labels_of(compiled.recipe[0])
    notes += [*survey.notes, *compiled.pointwise.model.notes, *labels.notes(survey.observed)]
    if summary.negative:
        notes.append("The controls gave a negative estimate of Z, so the plain average of the weights is reported.")
    for margin in assessment.margins:
        if assessment.too_unsure and margin.share * len(assessment.margins) >= assessment.unsure:
            objections.append(margin.message)
        elif margin.remarkable:
            notes.append(margin.message)
    objections += _noise(run)
    audited = audit(run, bool(objections))
    objections, notes = audited.objections + objections, notes + audited.notes
    notes += range_notes(run)
    assessment = replace(assessment, rounding=audited.rounding)

    draws = Draws(*integral.kept)
    live = Live.after(proposal.candidate.integrand, summary.draws, draws)
    result = Evidence._from_run(
        float(summary.log_value),
        assessment.std_error,
        not (objections or imprecision),
        objections + imprecision + notes,
        budget.used,
        _diagnostics(replace(run, assessment=assessment)),
        draws=draws,
        source=live,
        observations=audited.observations,
        replicates=integral.num_replicates,
    )
    imprecise = bool(imprecision) and not objections
    result = replace(result, _plates=survey.plates | labels.dims, _coords=labels.coords)
    result = replace(result, _latents=tuple(survey.sites), _imprecise=imprecise)
    return with_posterior(result, draws, live), audited.rounding


def with_posterior(result: Evidence, draws: Draws, live: Live) -> Evidence:
    """Return `result` with `draws` as its posterior, and with `live` to evaluate the model on request."""
    posterior = Posterior.of(draws, live)
    return replace(result, _posterior=posterior, _likelihood=Likelihood(live, posterior))


def _remedy(run: Run, options: Options) -> str:
    """Return the advice to give if the proposal proves poor. It names a limit only if the run met that limit."""
    if options.proposal == "prior":
        return 'The data are too informative for prior draws: use proposal="auto".'
    limit = run.proposal.stopped_by or run.stopped_by
    if reason := run.proposal.problem.density.compiled.pointwise.not_summed:
        return f"{limit.remedy}. {reason}" if limit else reason
    first = f"{limit.remedy}, give" if limit else "Raise num_samples, give" if options.num_samples else "Give"
    return f"{first} MCMC draws as `posterior=`, or reparameterise the model."


def _account(run: Run) -> str:
    """Return a sentence on how much of the limit the search used, and about how much more the draws need."""
    proposal, budget = run.proposal, run.proposal.problem.evaluator.budget
    growth = max(run.assessment.shortfall - 1, 0.1)
    if run.stopped_by is MAX_TIME:
        more = growth * (budget.seconds - proposal.seconds)
        return (
            f"Compiling and the search took {proposal.seconds:.1f} of the {budget.seconds:.1f} s, and the draws need "
            f"about {_rounded(more)} s more. "
        )
    more = growth * run.integral.draws * proposal.evals_per_draw
    return (
        f"The search took {proposal.spent[1]:,} of the {budget.used:,} evaluations, and the draws need about "
        f"{_rounded(more)} more. "
    )


def _rounded(amount: float) -> str:
    """Return `amount` as text, to two significant digits and at least 1."""
    return f"{max(float(f'{amount:.2g}'), 1):,.0f}"


def _noise(run: Run) -> list[str]:
    """Return an objection if the log-likelihood is noisy at the heaviest draw, or could not be tested there."""
    problem, (points, log_weights) = run.proposal.problem, run.integral.heaviest
    noise, point = run.noise, points[log_weights.argmax()]
    if np.isnan(noise):
        return [f"{problem.evaluator.budget.evals_limit.name} left no room to test the likelihood for rounding noise."]
    message = (
        "The log-likelihood is noise, of about {:.2g} nats, at {}, where the weight is largest. Write it in a stabler "
        "form, tighten its solver's tolerance, or keep the priors from such values."
    )
    return [message.format(noise, problem.density.describe(point))] if noise else []


def _diagnostics(run: Run) -> Diagnostics:
    proposal, integral, integrand = run.proposal, run.integral, run.proposal.candidate.integrand
    problem, found = proposal.problem, proposal.found
    density, budget = problem.density, problem.evaluator.budget
    labels = [
        *problem.coordinates.labels.tolist(),
        "(component)",
    ]  # the latent that each coordinate of the cube chiefly moves
    if isinstance(integrand, Weights) and integrand.smooth:
        labels = [labels[j] for j in problem.coordinates.order]
    return Diagnostics(
        **drawn(integral, run.assessment),
        route=proposal.route,
        dim=density.compiled.dim,
        num_fit_evals=budget.used - integral.draws * proposal.evals_per_draw,
        seconds=budget.seconds,
        control_shares={tuple(labels[j] for j in key): share for key, share in integral.shares().items()},
        evals_per_draw=proposal.evals_per_draw,
        integrated_out=density.integrated_out,
        not_integrated_out=found.not_reduced,
        num_starts=found.starts,
        num_modes=len(found.modes),
        smallest_basin=1 - (1 - _CONFIDENCE) ** (1 / found.random_starts) if found.random_starts else np.nan,
    )


def drawn(integral: Replicated, assessment: Assessment) -> dict[str, Any]:
    """Return the fields of `Diagnostics` that describe the integral's draws, by name."""
    summary, history = assessment.summary, integral.history()
    history[-1, 2] = assessment.std_error
    return {
        "method": integral.rule.method,
        "points": integral.rule.points,
        "num_draws": summary.draws,
        "effective_sample_size": float(summary.effective_size),
        "spread": float(summary.cv2),
        "pareto_k": float(summary.pareto_k),
        "missed_mass": min(assessment.missed, 1.0),
        "num_controls": 0 if integral.rule.method == "mc" else integral.controls.size + integral.rule.surrogate,
        "num_active": max((len(fit.active) for fit in integral.fits), default=0),
        "control_gain": summary.gain,
        "history": history,
        "tail": summary.tail,
    }
