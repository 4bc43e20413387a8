"""Assemble the result of a run."""

from __future__ import annotations

import numpy as np

from evidencecv.density.noise import NOISE_EVALS, check_noise
from evidencecv.options import Options
from evidencecv.results.audit import AUDIT_EVALS, audit
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.live import Live
from evidencecv.results.margins import described
from evidencecv.results.sampling import Run
from evidencecv.search.integrand import Weights
from evidencecv.tracing.slips import missing_data

CHECK_EVALS = AUDIT_EVALS + NOISE_EVALS  # after the integral, at most
_CONFIDENCE = 0.95  # with which a basin counts as found


def assemble(run: Run, options: Options) -> Evidence:
    """The verdict, with the objections that make a result unreliable first, and then the notes that do not."""
    fitted, integral, assessment, stopped_by = run.fitted, run.integral, run.assessment, run.stopped_by
    target, summary = fitted.view.target, assessment.summary
    objections = assessment.objections(stopped_by, _remedy(run, options))
    if limit := fitted.stopped_by:
        objections.append(
            f"{limit.name} ended the search of the posterior before it was complete, so part of the posterior "
            f"may be missing. {limit.remedy}."
        )
    elif fitted.view.in_doubt:
        objections.append(
            "Climbs kept ending at new modes, so part of the posterior may be missing. Break the model's symmetries, "
            "as with ordered means in a mixture."
        )
    if options.num_samples and summary.draws < options.num_samples:
        limit = stopped_by or target.budget.evals_limit
        objections.append(f"{limit.name} allowed only {summary.draws:,} of the num_samples draws. {limit.remedy}.")
    survey = target.compiled.survey
    slips, notes = missing_data(target.compiled.density.model, survey.sites, bool(survey.observed))
    objections = [*survey.slips, *slips, *objections]
    notes += survey.notes
    if summary.negative:
        notes.append("The controls gave a negative estimate of Z, so the plain average of the weights is reported.")
    for margin in run.margins:
        if assessment.too_unsure and margin.share * len(run.margins) >= assessment.unsure:
            objections.append(margin.message)
        elif margin.remarkable:
            notes.append(margin.message)
    if not (objections and target.compiled.program.calls_python):
        objections += _noise(run)
    audited = audit(run, bool(objections))
    objections = audited.objections + objections

    draws = Draws(*integral.kept)
    return Evidence._from_run(
        float(summary.log_value),
        assessment.std_error,
        not objections,
        objections + notes,
        target.budget.evaluations,
        _diagnostics(run),
        draws=draws,
        source=Live.after(fitted.candidate.integrand, summary.draws, draws),
        observed=audited.observed,
        replicates=integral.num_replicates,
    )


def _remedy(run: Run, options: Options) -> str:
    """For a poor proposal. A limit is named only if the run met it."""
    if options.proposal == "prior":
        return 'The data are too informative for prior draws: use proposal="auto".'
    limit = run.fitted.stopped_by or run.stopped_by
    first = f"{limit.remedy}, give" if limit else "Raise num_samples, give" if options.num_samples else "Give"
    return f"{first} MCMC draws as `posterior=`, or reparameterise the model."


def _noise(run: Run) -> list[str]:
    target, (points, log_weights) = run.fitted.view.target, run.integral.heaviest
    noise = check_noise(target, point := points[log_weights.argmax()])
    if np.isnan(noise):
        return [f"{target.budget.evals_limit.name} left no room to test the likelihood for rounding noise."]
    message = (
        "The log-likelihood is noise, of about {:.2g} nats, at {}, where the weight is largest. Write it in a stabler "
        "form, tighten its solver's tolerance, or keep the priors from such values."
    )
    return [message.format(noise, described(target, point))] if noise else []


def _diagnostics(run: Run) -> Diagnostics:
    fitted, integral, assessment = run.fitted, run.integral, run.assessment
    target, summary, search, integrand = (
        fitted.view.target,
        assessment.summary,
        fitted.search,
        fitted.candidate.integrand,
    )
    labels = [*target.labels, "(component)"]  # the latent that each coordinate of the cube chiefly moves
    if isinstance(integrand, Weights) and integrand.smooth:
        labels = [labels[j] for j in target.order]
    each = (
        integrand.evals_per_draw
        * (target.budget.evaluations - fitted.spent[1])
        // max(target.budget.used - fitted.spent[0], 1)
    )
    history = integral.history()
    history[-1, 2] = assessment.std_error
    return Diagnostics(
        route=fitted.route,
        dim=target.compiled.dim,
        method=integral.rule.method,
        points=integral.rule.points,
        num_draws=summary.draws,
        num_fit_evals=target.budget.evaluations - summary.draws * each,
        effective_sample_size=float(summary.effective_size),
        spread=float(summary.spread),
        pareto_k=float(summary.pareto_k),
        missed_mass=min(assessment.missed, 1.0),
        num_controls=0 if integral.rule.method == "mc" else integral.controls.size + integral.rule.surrogate,
        num_active=max((len(fit.active) for fit in integral.fits), default=0),
        control_gain=summary.gain,
        seconds=target.budget.seconds,
        history=history,
        tail=summary.tail,
        control_shares={tuple(labels[j] for j in key): share for key, share in integral.shares().items()},
        evals_per_draw=each,
        integrated_out=target.integrated_out,
        num_starts=search.starts,
        num_modes=len(fitted.view.modes),
        smallest_basin=1 - (1 - _CONFIDENCE) ** (1 / search.random_starts) if search.random_starts else np.nan,
    )
