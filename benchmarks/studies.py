"""What `effects`, `sequential` and a Bambi model cost, in units of one cold `estimate`. It needs the `bambi` extra.

Each measurement is the first call of a new process, after its imports.
"""

import argparse
import subprocess
import sys
import time
from functools import partial

import numpy as np
import numpyro.distributions as dist
from numpyro import sample

import evidencecv

RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=(600, 10)), np.arange(600) // 6
LEVELS = X @ np.linspace(0, 0.5, 10) + RNG.normal(0, 0.7, 100)[GROUP]
Y, PASSED = RNG.normal(LEVELS), 1 * (RNG.logistic(LEVELS) > 0)


def regression():
    sample("y", dist.Normal(X @ sample("b", dist.Normal().expand([10])), sample("noise", dist.HalfNormal())), obs=Y)


def logistic_mixed():
    groups = sample("spread", dist.HalfNormal()) * sample("z", dist.Normal().expand([100]))
    sample("y", dist.Bernoulli(logits=X @ sample("b", dist.Normal().expand([10])) + groups[GROUP]), obs=PASSED)


def as_a_formula():
    import bambi
    import pandas

    table, normal = pandas.DataFrame(X).add_prefix("x").assign(y=PASSED, g=GROUP), partial(bambi.Prior, "Normal", mu=0)
    priors = {"common": normal(sigma=1), "1|g": normal(sigma=bambi.Prior("HalfNormal", sigma=1))}
    return bambi.Model(f"y ~ 0 + {' + '.join(table.columns[:10])} + (1|g)", table, "bernoulli", priors)


CALLS = {
    "estimate": evidencecv.estimate,
    "effects": partial(evidencecv.effects, data=None, sites="b"),
    "sequential": evidencecv.sequential,
    "formula": evidencecv.estimate,
}
MODELS = {"regression": regression, "logistic_mixed": logistic_mixed}


def measure(call: str, name: str) -> float:
    model, started = as_a_formula() if call == "formula" else MODELS[name], time.perf_counter()
    outcome = CALLS[call](model, progress_bar=False)
    assert np.all(outcome.reliable)
    return time.perf_counter() - started


def main() -> None:
    for name in MODELS:
        seconds = {}
        for call in list(CALLS)[: 3 + (name == "logistic_mixed")]:
            command = [sys.executable, "-m", "benchmarks.studies", "--measure", call, name]
            seconds[call] = float(subprocess.run(command, capture_output=True, check=True).stdout)
            print(
                f"{name}, {call}: {seconds[call]:.1f} s ({seconds[call] / seconds['estimate']:.1f} times)", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    print(measure(*chosen)) if (chosen := parser.parse_args().measure) else main()
