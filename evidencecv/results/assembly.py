"""Assemble the result of a run."""

from __future__ import annotations

import numpy as np

from evidencecv.cubature.sequential import Replicated
from evidencecv.options import Options
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.sampling import Weights
from evidencecv.results.verdict import Assessment
from evidencecv.search.ladder import Fitted

_REMEDIES = {
    "prior": 'The data are too informative for prior draws: use proposal="auto".',
    "auto": "Raise max_evals, pass MCMC draws as `posterior=`, or reparameterise the model.",
}


def report(fitted: Fitted, integral: Replicated, assessment: Assessment, stopped_by: str, options: Options) -> Evidence:
    """The verdict, with the objections that make a result unreliable first, and then the notes that do not."""
    target, summary = fitted.target, assessment.summary
    objections = assessment.objections(stopped_by, _REMEDIES[options.proposal])
    if fitted.stopped_by:
        objections.append(
            f"{fitted.stopped_by} ended the search of the posterior before it was complete, so part of the posterior "
            f"may be missing. Raise {fitted.stopped_by}."
        )
    if options.num_samples and stopped_by:
        objections.append(f"{stopped_by} allowed only {summary.draws:,} of the num_samples draws. Raise {stopped_by}.")
    notes = list(target.compiled.survey.notes)
    if summary.negative:
        notes.append("The controls gave a negative estimate of Z, so the plain average of the weights is reported.")
    undefined_draws = (target.undefined.count - fitted.undefined_before) / summary.draws
    if fitted.undefined_share or undefined_draws:
        (objections if undefined_draws > assessment.std_error else notes).append(_undefined(fitted, undefined_draws))

    points, scores, log_weights, replicates = integral.kept
    return Evidence._from_run(
        float(summary.log_value),
        assessment.std_error,
        not objections,
        objections + notes,
        target.budget.used,
        _diagnostics(fitted, integral, assessment),
        draws=Draws(points, scores, log_weights, replicates),
        source=Weights(target, fitted.transport).detached(),
        observed=target.compiled.survey.observed,
        replicates=integral.num_replicates,
    )


def _undefined(fitted: Fitted, share_of_draws: float) -> str:
    target = fitted.target
    example, centring = target.undefined.example, target.undefined.centring
    assert example is not None and centring is not None
    values = target.with_centring(centring).values(example[None], np.full(1, 0.5))
    shown = [(name, value[0]) for name, value in values.items() if name in target.compiled.survey.sites]
    point = ", ".join(f"{name}={np.array2string(value, precision=4, threshold=8)}" for name, value in shown[:12])
    return (
        f"The log-likelihood is NaN or +inf on about {100 * fitted.undefined_share:.3g}% of the prior and "
        f"{100 * share_of_draws:.3g}% of the draws, for example at {point}. It was counted as zero likelihood there. "
        "Fix the model, or return -inf where zero is meant."
    )


def _diagnostics(fitted: Fitted, integral: Replicated, assessment: Assessment) -> Diagnostics:
    target, summary = fitted.target, assessment.summary
    labels = fitted.labels
    history = integral.history()
    history[-1, 2] = assessment.std_error
    return Diagnostics(
        route=fitted.route,
        dim=target.dim,
        method=integral.rule.method,
        points=integral.rule.points,
        num_draws=summary.draws,
        num_fit_evals=target.budget.used - summary.draws,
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
    )
