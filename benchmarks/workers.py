"""How much faster two workers are than one, on a likelihood that computes for about a millisecond.

    python -m benchmarks.workers [--executor dask|processes] [--draws 16384]

Each time is that of a whole `estimate`, with its fitting and compiling, on workers that have already imported the
library. It needs two idle cores.
"""

import argparse
import multiprocessing
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import evidencecv

TIMES = np.linspace(0.5, 5, 10)
OBSERVED = np.array([0.18, 0.22, 0.41, 0.49, 0.68, 0.74, 0.91, 0.89, 0.99, 0.95])


def log_likelihood(parameters, steps):
    """Logistic growth by Euler's method in plain Python, as a stand-in for a simulator outside JAX."""
    rate, capacity = np.exp(np.asarray(parameters)).tolist()
    size, step, sizes = 0.1, 0.5 / steps, []
    for _ in TIMES:
        for _ in range(steps):
            size += step * rate * size * (1.0 - size / capacity)
        sizes.append(size)
    return -0.5 * np.sum(((OBSERVED - sizes) / 0.1) ** 2)


def model(steps):
    parameters = numpyro.sample("parameters", dist.Uniform(-np.ones(2), 1.0).to_event())
    output = jax.ShapeDtypeStruct((), parameters.dtype)
    numpyro.factor("sizes", jax.pure_callback(lambda values: log_likelihood(values, steps), output, parameters))


def seconds_per_call(steps):
    return np.median(timeit.repeat(lambda: log_likelihood(np.zeros(2), steps), number=1, repeat=300))


@contextmanager
def start(kind, workers):
    if kind == "dask":
        from distributed import Client

        with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
            yield client
    else:
        with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as processes:
            yield processes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--executor", choices=["dask", "processes"], default="dask")
    parser.add_argument("--draws", type=int, default=16384)
    arguments = parser.parse_args()
    steps = round(1000 * 1e-3 / seconds_per_call(1000))
    print(f"likelihood: {1e3 * seconds_per_call(steps):.2f} ms")
    seconds, answers = [], set()
    for workers in (1, 2):
        with start(arguments.executor, workers) as executor:
            evidencecv.estimate(model, 10, executor=executor, progress_bar=False)  # the workers' imports
            started = time.perf_counter()
            result = evidencecv.estimate(
                model, steps, num_samples=arguments.draws, executor=executor, progress_bar=False
            )
            seconds.append(time.perf_counter() - started)
        answers.add(result.log_evidence)
        print(f"{workers} worker(s): {seconds[-1]:.1f} s, {result.num_evals:,} evaluations, ln Z {result.log_evidence}")
    print(f"speed-up: {seconds[0] / seconds[1]:.2f}; answers {'identical' if len(answers) == 1 else 'DIFFERENT'}")


if __name__ == "__main__":
    main()
