"""Tell the user where a parameter outside its range leaves part of the prior or the posterior no likelihood."""

from __future__ import annotations

import numpy as np

from evidencecv.density.target import Target
from evidencecv.density.zeros import OUT_OF_RANGE, out_of_range
from evidencecv.sampling.loop import Run
from evidencecv.sampling.margins import described

_TRIED = 16  # draws of zero likelihood whose cause is looked for
_REMARKABLE = 0.002  # the share of the draws that must be out of range for a warning


def range_notes(run: Run) -> list[str]:
    """Return a warning if the region holds a remarkable share of the prior's draws, or of the final ones."""
    target, prior, (_, points, log_weights, _) = run.proposal.target, run.proposal.found.prior, run.integral.kept
    if not target.compiled.program.tests_ranges:
        return []
    samples = {
        "on about {:.2g}% of the prior": target.zeros(prior.points, prior.log_weights),
        "at {:.2g}% of the draws around the posterior": target.zeros(points, log_weights),
    }
    for where, (zeros, centring, share) in samples.items():
        if share < _REMARKABLE or not target.affords(2 * _TRIED):
            continue
        target.budget.spend_whole(2 * len(tried := zeros[:_TRIED]))
        marks = out_of_range(target.compiled, tried, centring)
        outside = np.any([np.zeros(len(tried)), *marks.values()], axis=0)
        if (share := share * outside.mean()) >= _REMARKABLE:
            example = described(Target.of(target.compiled).with_centring(centring), tried[outside.argmax()])
            return [
                f"Site {', '.join(map(repr, marks))} has {OUT_OF_RANGE}, {where.format(100 * share)}, for example at "
                f"{example}. The likelihood is zero there, and the prior is not renormalised. If that is not meant, "
                "keep the parameter in its range, as by jnp.exp or a truncated prior."
            ]
    return []
