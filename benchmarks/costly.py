"""How many evaluations does a costly likelihood of three parameters get, and are its error bars right?

The cost is declared and not spent, so that many seeds take seconds. `--sleep` spends it, behind the callback.
"""

import argparse
import time
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import logsumexp

from evidencecv.density.timing import Timing

from .markdown import table
from .trials import run_trial
from .zoo import Case

SECONDS, BUDGET = 0.01, 2500
_rng = np.random.default_rng(7)
X, TIMES = _rng.normal(size=50), np.linspace(0, 5, 50)
LINE, DECAY = 1 + 2 * X + 0.7 * _rng.normal(size=50), 3 * np.exp(-0.8 * TIMES) + 0.1 * _rng.normal(size=50)
LABELS = _rng.logistic(size=50) < X - 0.5


def line(a, b, noise, np):
    return -0.5 * ((LINE - a - b * X) / noise) ** 2 - np.log(noise)


def decay(size, rate, noise, np):
    return -0.5 * ((DECAY - size * np.exp(-rate * TIMES)) / noise) ** 2 - np.log(noise)


def logistic(a, b, c, np):
    logits = a + b * X + c * X**2
    return LABELS * logits - np.logaddexp(0, logits)


# Each likelihood's priors, and a box that holds its posterior.
PROBLEMS = {
    line: ([dist.Normal(0, 5), dist.Normal(0, 5), dist.HalfNormal(2)], [(0, 2), (1, 3), (0.3, 1.5)]),
    decay: ([dist.LogNormal(0, 1), dist.Uniform(0, 5), dist.HalfCauchy(1)], [(2.5, 3.5), (0.6, 1.0), (0.04, 0.22)]),
    logistic: ([dist.Normal(0, 2.5)] * 3, [(-4, 3), (-2, 6), (-4, 3)]),
}


def truth(terms) -> float:
    """By the trapezoid rule, on a grid whose edges have no mass."""
    priors, box = PROBLEMS[terms]
    axes = [np.linspace(*ends, 70) for ends in box]
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    log_prior = sum(np.asarray(prior.log_prob(axis), float) for prior, axis in zip(priors, grid, strict=True))
    log_joint = log_prior + terms(*(axis[..., None] for axis in grid), np).sum(-1)
    return float(logsumexp(log_joint) + sum(np.log(axis[1] - axis[0]) for axis in axes))


def make_case(terms, callback: bool, sleep: float) -> Case:
    def outside(values):
        time.sleep(sleep)
        return terms(*np.asarray(values), np).sum()

    def model():
        values = jnp.stack([numpyro.sample(f"x{index}", prior) for index, prior in enumerate(PROBLEMS[terms][0])])
        shape = jax.ShapeDtypeStruct((), values.dtype)
        numpyro.factor("y", jax.pure_callback(outside, shape, values) if callback else terms(*values, jnp).sum())

    value = truth(terms)
    return Case(terms.__name__, "costly", model, {}, lambda: value, 1e-5)


def row(terms, callback: bool, seeds: int, sleep: bool) -> list[object]:
    case = make_case(terms, callback, SECONDS * sleep)
    with patch.object(Timing, "__call__", Timing.__call__ if sleep else lambda *_: np.array([SECONDS])):
        trials = [run_trial(case, seed) for seed in range(seeds)]
    evals = np.array([trial.num_evals for trial in trials])
    shares = (np.mean([t.reliable for t in trials]), np.mean([t.covered for t in trials]), np.mean(evals <= BUDGET))
    cells = [*(f"{share:.0%}" for share in shares), f"{np.median(evals):,.0f}", f"{evals.max():,}"]
    return [case.name, "callback" if callback else "JAX", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--sleep", action="store_true")
    args = parser.parse_args()
    kinds = [True] if args.sleep else [False, True]
    rows = [row(terms, callback, args.seeds, args.sleep) for terms in PROBLEMS for callback in kinds]
    print(table(["Likelihood", "In", "Reliable", "Coverage", f"Within {BUDGET:,}", "Median evaluations", "Most"], rows))


if __name__ == "__main__":
    main()
