"""Assemble the result of a run."""

from __future__ import annotations

import numpy as np

from evidencecv.options import Options
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.live import Live
from evidencecv.results.sampling import Run
from evidencecv.search.fitted import Fitted
from evidencecv.search.integrand import Weights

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
    notes = list(target.compiled.survey.notes)
    if summary.negative:
        notes.append("The controls gave a negative estimate of Z, so the plain average of the weights is reported.")
    undefined_draws = (target.undefined.count - fitted.undefined_before) / summary.draws
    if fitted.search.undefined_share or undefined_draws:
        (objections if undefined_draws > assessment.std_error else notes).append(_undefined(fitted, undefined_draws))

    points, scores, log_weights, replicates = integral.kept
    return Evidence._from_run(
        float(summary.log_value),
        assessment.std_error,
        not objections,
        objections + notes,
        target.budget.evaluations,
        _diagnostics(run),
        draws=Draws(points, scores, log_weights, replicates),
        source=Live.after(fitted.candidate.integrand, summary.draws),
        observed=target.compiled.survey.observed,
        replicates=integral.num_replicates,
    )


def _remedy(run: Run, options: Options) -> str:
    """For a poor proposal. A limit is named only if the run met it."""
    if options.proposal == "prior":
        return 'The data are too informative for prior draws: use proposal="auto".'
    limit = run.fitted.stopped_by or run.stopped_by
    first = f"{limit.remedy}, give" if limit else "Raise num_samples, give" if options.num_samples else "Give"
    return f"{first} MCMC draws as `posterior=`, or reparameterise the model."


def _undefined(fitted: Fitted, share_of_draws: float) -> str:
    target = fitted.view.target
    example, centring = target.undefined.example, target.undefined.centring
    assert example is not None and centring is not None
    values = target.with_centring(centring).values(example[None], np.full(1, 0.5))
    shown = [(name, value[0]) for name, value in values.items() if name in target.compiled.survey.sites]
    point = ", ".join(f"{name}={np.array2string(value, precision=4, threshold=8)}" for name, value in shown[:12])
    return (
        f"The log-likelihood is NaN or +inf on about {100 * fitted.search.undefined_share:.3g}% of the prior and "
        f"{100 * share_of_draws:.3g}% of the draws, for example at {point}. It was counted as zero likelihood there. "
        "Fix the model, or return -inf where zero is meant."
    )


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
