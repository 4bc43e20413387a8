"""Tell the user where a parameter outside its range leaves part of the prior or the posterior no likelihood."""

from __future__ import annotations

import numpy as np

from evidencecv.density.joint import Joint
from evidencecv.density.zeros import OUT_OF_RANGE, out_of_range
from evidencecv.sampling.loop import Run

_TRIED = 16  # draws of zero likelihood whose cause is looked for
_REMARKABLE = 0.002  # the share of the draws that must be out of range for a warning


def range_notes(run: Run) -> list[str]:
    """Return a warning if the region holds a remarkable share of the prior's draws, or of the final ones."""
    density, evaluator = run.proposal.problem.density, run.proposal.problem.evaluator
    if not density.compiled.program.tests_ranges:
        return []
    prior, (_, points, log_weights, _) = run.proposal.found.prior, run.integral.kept
    whole = Joint(density.compiled, density.embedded(density.centring))
    samples = {
        "on about {:.2g}% of the prior": density.zeros(prior.points, prior.log_weights, evaluator),
        "at {:.2g}% of the draws around the posterior": density.zeros(points, log_weights, evaluator),
    }
    for where, (zeros, share) in samples.items():
        if share < _REMARKABLE or not evaluator.affords(2 * _TRIED):
            continue
        tried = zeros[:_TRIED]
        evaluator.budget.spend(2 * len(tried))
        marks = out_of_range(whole.compiled, tried, whole.centring)
        outside = np.any([np.zeros(len(tried)), *marks.values()], axis=0)
        if (share := share * outside.mean()) >= _REMARKABLE:
            example = whole.describe(tried[outside.argmax()])
            return [
                f"Site {', '.join(map(repr, marks))} has {OUT_OF_RANGE}, {where.format(100 * share)}, for example at "
                f"{example}. The likelihood is zero there, and the prior is not renormalised. If that is not meant, "
                "keep the parameter in its range, as by jnp.exp or a truncated prior."
            ]
    return []
