"""Measurements of evidencecv. The first call in each function is the cold one."""

import warnings
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import evidencecv

from .child import Record, measured
from .problems import PROBLEMS, alter_in_place, problem, with_rows

VARIANTS: dict[str, dict[str, str]] = {
    "prior draws": {"proposal": "prior", "method": "mc", "points": "iid"},
    "transport": {"method": "mc", "points": "iid"},
    "with controls": {"points": "iid"},
    "with Sobol": {"method": "mc"},
    "with both": {},
}


def call(model: Any, data: Any, **options: Any) -> Record:
    """One call of `estimate`, with its costs and the number of programs that XLA compiled for it."""
    compiling: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    with warnings.catch_warnings(action="ignore", category=evidencecv.EvidenceWarning), measured() as record:
        result = evidencecv.estimate(model, data, progress_bar=False, **options)
    jax.monitoring.unregister_event_duration_listener(listen)
    return record | {
        "log_evidence": result.log_evidence,
        "std_error": result.std_error,
        "reliable": bool(result.reliable),
        "evals": result.num_evals,
        "programs": len(compiling),
        "compile_seconds": sum(compiling),
    }


def estimate(model: str, seed: int = 0, calls: int = 1, size: int | None = None, **options: Any) -> Record:
    """Calls with consecutive seeds."""
    case = problem(model, size)
    return {"calls": [call(case.model, case.data, seed=seed + i, **options) for i in range(calls)]}


def reuse(model: str) -> Record:
    case = PROBLEMS[model]
    first, new_seed = call(case.model, case.data, seed=0), call(case.model, case.data, seed=1)
    alter_in_place(model)
    return {"first call": first, "another seed": new_seed, "new data": call(case.model, case.data, seed=0)}


def simulation(studies: int) -> Record:
    """A regression of three parameters, on fresh data each time."""

    def model(x: np.ndarray, y: np.ndarray) -> None:
        intercept, slope = (numpyro.sample(name, dist.Normal(0, 2)) for name in ("intercept", "slope"))
        numpyro.sample("y", dist.Normal(intercept + slope * x, numpyro.sample("noise", dist.HalfNormal(2))), obs=y)

    draws = np.random.default_rng(0).normal(size=(1 + studies, 2, 50))
    return {"calls": [call(model, {"x": x, "y": 1 + 0.5 * x + noise}) for x, noise in draws]}


def changed_data() -> Record:
    """The error after each way of changing the data behind a compiled model, against the closed form."""
    passed, enclosed, rebound = np.array([0.3]), np.array([-0.5]), 1.0

    def model(y: np.ndarray) -> None:
        for name, value in (("passed", y), ("enclosed", enclosed), ("rebound", rebound)):
            mean = numpyro.sample(f"{name}_mean", dist.Normal(0.0, 1.0))
            numpyro.sample(name, dist.Normal(mean, 1.0), obs=value)

    def check() -> Record:
        record = call(model, {"y": passed})
        truth = stats.norm.logpdf([passed[0], enclosed[0], rebound], 0, np.sqrt(2)).sum()
        return record | {"error": record["log_evidence"] - truth}

    steps = {"first call": check()}
    passed[0] = 2.0
    steps["argument changed in place"] = check()
    enclosed[0] = -2.5
    steps["array in a closure changed in place"] = check()
    rebound = 2.2
    steps["variable in a closure rebound"] = check()
    return steps


def rows(rows: int) -> Record:
    case = with_rows(rows)
    return {"calls": [call(case.model, case.data, seed=seed) for seed in range(2)]}


def crossed_slopes(subjects: int, rows: int) -> Record:
    """`y ~ x + (x | subject) + (1 | item)`, with 20 items and `rows` rows for each subject."""
    rng, subject = np.random.default_rng(0), np.arange(subjects).repeat(rows)
    item = rng.integers(20, size=len(subject))
    design = np.column_stack([np.ones(len(subject)), rng.normal(size=len(subject))])
    y = rng.normal((rng.normal(0.5, 0.4, (subjects, 2))[subject] * design).sum(-1) + rng.normal(0, 0.5, 20)[item])

    def model(subject: np.ndarray, item: np.ndarray, design: np.ndarray, y: np.ndarray) -> None:
        sd = numpyro.sample("sd", dist.HalfNormal().expand([4]))
        each = dist.MultivariateNormal(scale_tril=sd[:2, None] * numpyro.sample("correlation", dist.LKJCholesky(2, 2)))
        slopes = numpyro.sample("b", dist.Normal().expand([2])) + numpyro.sample("subjects", each.expand([subjects]))
        items = numpyro.sample("items", dist.Normal(0, sd[2]).expand([20]))
        numpyro.sample("y", dist.Normal((slopes[subject] * design).sum(-1) + items[item], sd[3]), obs=y)

    return call(model, {"subject": subject, "item": item, "design": design, "y": y}, seed=0)


def bare_density(model: str, points: int) -> Record:
    """Seconds for the float64 log-density alone, at the best of three batch sizes, with and without compilation."""
    jax.config.update("jax_enable_x64", True)
    case = PROBLEMS[model]
    trace = numpyro.handlers.trace(numpyro.handlers.seed(case.model, 0)).get_trace(**case.data)
    latents = [name for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]]
    draws = Predictive(case.model, num_samples=16384, return_sites=latents)(jax.random.key(0), **case.data)
    density = jax.jit(jax.vmap(lambda point: log_density(case.model, (), case.data, point)[0]))
    timings = []
    for size in (4096, 1024, 16384):
        batch, batches = {name: values[:size] for name, values in draws.items()}, -(-points // size)
        with measured() as first:
            density(batch).block_until_ready()
        with measured() as rest:
            for _ in range(batches):
                density(batch).block_until_ready()
        timings.append((rest["seconds"] * points / (batches * size), first["seconds"]))
    warm = min(seconds for seconds, _ in timings)
    return {"cold": warm + timings[0][1], "warm": warm}


def ablation(model: str, seeds: int, num_samples: int) -> Record:
    case = PROBLEMS[model]
    return {
        name: [call(case.model, case.data, seed=seed, num_samples=num_samples, **options) for seed in range(seeds)]
        for name, options in VARIANTS.items()
    }
