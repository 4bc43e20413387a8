"""What does a call take on JAX's default device? Set JAX_PLATFORMS=cpu to time the CPU of a machine with a GPU.

Each model gets a new process, and two calls with different seeds.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

from .markdown import table
from .speed.ours import call
from .speed.problems import problem
from .trials import in_processes
from .zoo.gallery import GALLERY

Problem = tuple[Callable[..., None], dict[str, Any]]


def logistic_regression(rows: int = 500_000, predictors: int = 8) -> Problem:
    def model(x: np.ndarray, y: np.ndarray) -> None:
        slopes = numpyro.sample("slopes", dist.Normal().expand([predictors]))
        numpyro.sample("y", dist.Bernoulli(logits=numpyro.sample("intercept", dist.Normal(0, 2)) + x @ slopes), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, predictors))
    return model, {"x": x, "y": rng.binomial(1, special.expit(x @ rng.normal(0, 0.5, predictors) - 0.5))}


def gaussian_process(points: int = 1000) -> Problem:
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-2, 2, points))
    (model,) = (case.model for case in GALLERY if case.name == "gaussian-process")
    return model, {"x": x, "y": np.sin(2 * x) + 0.3 * x + rng.normal(0, 0.2, points)}


def named(name: str) -> Callable[[], Problem]:
    return lambda: (problem(name).model, problem(name).data)


MODELS: dict[str, Callable[[], Problem]] = {
    "dipper": named("dipper"),
    "mixed": named("mixed"),
    "logistic-regression": logistic_regression,
    "gaussian-process": gaussian_process,
}


def row(name: str) -> list[object]:
    model, data = MODELS[name]()
    first, second = (call(model, data, seed=seed) for seed in range(2))
    evidence = f"{second['log_evidence']:.4f} +/- {second['std_error']:.4f}"
    seconds = [f"{each['seconds']:.2f}" for each in (first, second)]
    return [name, jax.devices()[0].device_kind, *seconds, second["evals"], evidence, second["reliable"]]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    rows = [each for _, each in in_processes(row, parser.parse_args().models, workers=1)]
    print(table(["Model", "Device", "First call, seconds", "Second call", "Evaluations", "ln Z", "Reliable"], rows))


if __name__ == "__main__":
    main()
