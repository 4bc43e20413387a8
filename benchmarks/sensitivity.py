"""The cost and the accuracy of a sensitivity table of 20 values on a mixed model, against one `estimate`.

    python -m benchmarks.sensitivity

Each measurement is the first call of a new process, and then a second call in that process.
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import evidencecv

GROUPS, TRIALS = 150, 8
SCALES = np.geomspace(0.1, 2.0, 20)
_rng = np.random.default_rng(0)
GROUP, CUE = np.repeat(np.arange(GROUPS), TRIALS), np.tile([-0.5, 0.5], GROUPS * TRIALS // 2)
Y = _rng.binomial(1, special.expit(_rng.normal(0.4, 1.0, GROUPS)[GROUP] + 0.5 * CUE))


def model(effect_scale=0.5, spread_scale=1.0):
    mean = numpyro.sample("mean", dist.Normal(0, 1.5))
    effect = numpyro.sample("effect", dist.Normal(0, effect_scale))
    spread = numpyro.sample("spread", dist.HalfNormal(spread_scale))
    with numpyro.plate("groups", GROUPS):
        skill = numpyro.sample("skill", dist.Normal(mean, spread))
    numpyro.sample("y", dist.Bernoulli(logits=skill[GROUP] + effect * CUE), obs=Y)


def truths(argument):
    """Gauss-Hermite nodes in each group, and a grid of the three parameters."""
    axes = np.linspace(-0.3, 1.2, 41), np.linspace(-0.4, 1.4, 49), np.linspace(0.1, 1.8, 69)
    (mean, effect, spread), (nodes, weights) = np.meshgrid(*axes, indexing="ij"), special.roots_hermitenorm(40)
    counts, repeats = np.unique(Y.reshape(GROUPS, -1, 2).sum(axis=1), axis=0, return_counts=True)
    skill, total = mean[..., None] + spread[..., None] * nodes, stats.norm.logpdf(mean, 0, 1.5)
    logits = [skill + cue * effect[..., None] for cue in (-0.5, 0.5)]
    for pair, times in zip(counts, repeats, strict=True):
        terms = sum(k * x + TRIALS / 2 * special.log_expit(-x) for k, x in zip(pair, logits, strict=True))
        total += times * special.logsumexp(terms, axis=-1, b=weights / weights.sum())

    def evidence(effect_scale=0.5, spread_scale=1.0):
        prior = stats.norm.logpdf(effect, 0, effect_scale) + stats.halfnorm.logpdf(spread, 0, spread_scale)
        return special.logsumexp(total + prior) + sum(np.log(axis[1] - axis[0]) for axis in axes)

    return np.array([evidence(**{argument: scale}) for scale in SCALES])


def measure(argument):
    seconds, rows = [], []
    for seed in range(2):
        started, options = time.perf_counter(), {"seed": seed, "progress_bar": False}
        if argument == "estimate":
            evidencecv.estimate(model, **options)
        else:
            table = evidencecv.sensitivity(model, vary={argument: SCALES}, **options)
            rows.append(table[["log_evidence", "std_error", "reliable"]].to_numpy(float).tolist())
        seconds.append(time.perf_counter() - started)
    return seconds, rows


def main():
    def apart(argument):
        command = [sys.executable, "-m", "benchmarks.sensitivity", "--measure", argument]
        return map(np.array, json.loads(subprocess.run(command, capture_output=True, check=True).stdout))

    single, _ = apart("estimate")
    print(f"one estimate: {single[0]:.1f} s at first, {single[1]:.1f} s later")
    for argument in ("effect_scale", "spread_scale"):
        seconds, rows = apart(argument)
        errors, ratios = rows[..., 0] - truths(argument), seconds / single
        print(
            f"{argument}: {seconds[0]:.1f} s at first ({ratios[0]:.1f} times), {seconds[1]:.1f} s later "
            f"({ratios[1]:.1f} times); largest error {np.abs(errors).max():.4f}, or "
            f"{np.abs(errors / rows[..., 1]).max():.1f} standard errors; {rows[..., 2].mean():.0%} reliable"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    print(json.dumps(measure(chosen))) if (chosen := parser.parse_args().measure) else main()
