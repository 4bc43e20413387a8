"""How much faster two workers are than one, on a likelihood that computes for about a millisecond.

    python -m benchmarks.workers [--executor dask|processes] [--draws 8192] [--wait]

Each time is that of a whole `estimate`, with its fitting and compiling, on workers that have already imported the
library. It needs two idle cores, and prints the speed-up of the bare likelihood on them, which is the most to expect.
With --wait the likelihood sleeps instead, as for an outside program, so that the cores are no limit.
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


def log_likelihood(parameters, steps, pause=0.0):
    """Logistic growth by Euler's method in plain Python, as a stand-in for a simulator outside JAX."""
    if pause:
        time.sleep(pause)
    rate, capacity = np.exp(np.asarray(parameters)).tolist()
    size, step, sizes = 0.1, 0.5 / steps, []
    for _ in TIMES:
        for _ in range(steps):
            size += step * rate * size * (1.0 - size / capacity)
        sizes.append(size)
    return -0.5 * np.sum(((OBSERVED - sizes) / 0.1) ** 2)


def model(*cost):
    parameters = numpyro.sample("parameters", dist.Uniform(-np.ones(2), 1.0).to_event())
    output = jax.ShapeDtypeStruct((), parameters.dtype)
    numpyro.factor("sizes", jax.pure_callback(lambda values: log_likelihood(values, *cost), output, parameters))


def seconds_per_call(*cost):
    return np.median(timeit.repeat(lambda: log_likelihood(np.zeros(2), *cost), number=1, repeat=500))


def calls_per_second(cost, worker):
    """`worker` only keeps Dask from merging equal calls."""
    return 2000 / timeit.timeit(lambda: log_likelihood(np.zeros(2), *cost), number=2000)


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
    parser.add_argument("--draws", type=int, default=8192)
    parser.add_argument("--wait", action="store_true")
    arguments = parser.parse_args()
    cost = (10, 1e-3) if arguments.wait else (round(1000 * 1e-3 / seconds_per_call(1000)), 0.0)
    print(f"likelihood: {1e3 * seconds_per_call(*cost):.2f} ms")
    seconds, bare_rates, answers = [], [], set()
    for workers in (1, 2):
        with start(arguments.executor, workers) as executor:
            evidencecv.estimate(model, 10, executor=executor, progress_bar=False)  # the workers' imports
            started = time.perf_counter()
            result = evidencecv.estimate(
                model, cost, num_samples=arguments.draws, executor=executor, progress_bar=False
            )
            seconds.append(time.perf_counter() - started)
            bare = [executor.submit(calls_per_second, cost, worker) for worker in range(workers)]
            bare_rates.append(sum(future.result() for future in bare))
        answers.add(result.log_evidence)
        print(f"{workers} worker(s): {seconds[-1]:.1f} s, {result.num_evals:,} evaluations, ln Z {result.log_evidence}")
    print(f"speed-up: {seconds[0] / seconds[1]:.2f}; answers {'identical' if len(answers) == 1 else 'DIFFERENT'}")
    print(f"speed-up of the bare likelihood: {bare_rates[1] / bare_rates[0]:.2f}")


if __name__ == "__main__":
    main()
