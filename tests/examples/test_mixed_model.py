"""The mixed-model script, run as a reader would run it."""

import runpy
from pathlib import Path

import numpy as np
from scipy import special, stats

from benchmarks.zoo.reference import log_integral


def test_the_bayes_factor_is_that_of_a_quadrature():
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mixed_model.py"))
    counts = found["data"].pivot_table("correct", "subject", "cue", "sum").to_numpy()
    patterns, repeats = np.unique(counts, axis=0, return_counts=True)
    nodes, weights = special.roots_hermitenorm(40)

    def log_joint(mean, spread, effect=0.0):
        logits = (mean + 0 * spread + 0 * effect)[..., None] + spread[..., None] * nodes
        low, high = (special.expit(logits + cue * np.asarray(effect)[..., None]) for cue in (-0.5, 0.5))
        total = stats.norm.logpdf(mean, 0, 1.5) + stats.halfnorm.logpdf(spread)
        for (first, second), count in zip(patterns, repeats, strict=True):
            chances = low**first * (1 - low) ** (4 - first) * high**second * (1 - high) ** (4 - second)
            total = total + count * np.log(chances @ weights / weights.sum())
        return total

    axes = [-0.4, 1.2], [0.3, 1.9]
    cued = log_integral(lambda *point: log_joint(*point) + stats.norm.logpdf(point[2], 0, 0.5), *axes, [-0.4, 1.4])
    factor = found["factor"]
    assert factor.reliable
    assert abs(factor.log_bayes_factor - (cued - log_integral(log_joint, *axes))) < 4 * factor.std_error
    assert found["cued"].diagnostics.integrated_out == {"skill": "units"}
