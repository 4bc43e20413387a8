"""Whether a process slows down or grows over 1,000 calls of `estimate`. It exits with 1 if so.

    python -m benchmarks.long_loop

Each model gets a process of its own. Twenty calls come first, which compile and are not counted.
"""

import argparse
import gc
import resource
import subprocess
import sys
import time

import numpy as np
import numpyro.distributions as dist
from numpyro import sample

import evidencecv

CALLS, WARM_UP = 1000, 20
MOST_SLOWDOWN, MOST_GROWTH = 1.1, 100  # of the last hundred calls over the first hundred; in MB
X = np.random.default_rng(0).normal(size=(30, 3))


def t_test(y):
    noise = sample("noise", dist.LogUniform(0.01, 100))
    sample("y", dist.Normal(sample("effect", dist.Cauchy(0, 0.707)) * noise, noise), obs=y)


def covariance_matrix(y):
    slopes = sample("slopes", dist.MultivariateNormal(np.zeros(3), covariance_matrix=np.eye(3) + 0.5))
    sample("y", dist.Normal(X @ slopes), obs=y)


MODELS = {model.__name__: model for model in (t_test, covariance_matrix)}


def peak_megabytes() -> float:
    gc.collect()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(name: str) -> bool:
    def seconds_of(y):
        started = time.perf_counter()
        assert evidencecv.estimate(MODELS[name], y, progress_bar=False).reliable
        return time.perf_counter() - started

    rng = np.random.default_rng(1)
    list(map(seconds_of, rng.normal(0.4, 1, (WARM_UP, 30))))
    before = peak_megabytes()
    seconds = list(map(seconds_of, rng.normal(0.4, 1, (CALLS, 30))))
    first, last, growth = sum(seconds[:100]), sum(seconds[-100:]), peak_megabytes() - before
    print(f"{name}: first hundred {first:.1f} s, last {last:.1f} s ({last / first:.2f} times); {growth:+.0f} MB")
    return last <= MOST_SLOWDOWN * first and growth < MOST_GROWTH


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MODELS, help="measure this one alone, in this process")
    if name := parser.parse_args().model:
        sys.exit(not measure(name))
    sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks.long_loop", "--model", name]) for name in MODELS))
