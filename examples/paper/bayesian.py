"""The paper's dipper and sonar studies, each with three integrands on the same points.

likelihood      at prior draws, as the paper writes it; its integral is the evidence Z
log-likelihood  at prior draws; its integral is the prior mean of the log-likelihood, not an evidence
transport       likelihood x prior / proposal after the fitted transport; its integral is Z
"""

from functools import cache, lru_cache

import numpy as np
import report
from published import BAYESIAN
from runner import ESTIMATORS, parse_arguments, run_jobs

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.points import PointStream
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.models import dipper, sonar
from evidencecv.sampling.proposal import fit_proposal
from evidencecv.search.findings import Goal

MODELS = {"dipper": dipper, "sonar": sonar}
LOG_EVIDENCE = {"dipper": -348.648927, "sonar": -125.99858}
BASES = {
    "dipper": [Legendre(10, interactions=2, total_degree=total) for total in (2, 4, 6, 10, 15)],
    "sonar": [Legendre(degree, interactions=1) for degree in (1, 3, 5, 10, 20)],
}
WAYS = ("likelihood", "log-likelihood", "transport")
SCRAMBLES = 32  # of 32,768 Sobol points each, for the prior mean of the log-likelihood


@cache
def log_weight(name: str, proposal: str):
    """The log-integrand on the cube, and the dimension. The transport is fitted once, for all runs."""
    compiled = CompiledModel(MODELS[name].model, MODELS[name].load_data(), exact=proposal == "prior")
    weights = fit_proposal(Joint.of(compiled).problem(), Goal()).candidate.integrand
    return lambda cube: weights(cube)[0], weights.dim


def dimension(name: str) -> int:
    return log_weight(name, "prior")[1]


@cache
def controls(name: str, column: int):
    return BASES[name][column].bind(dimension(name))


def jobs(runs: int, sample_sizes: tuple[int, ...]):
    for name in MODELS:
        yield from ((name, 0, 0, "reference", scramble) for scramble in range(SCRAMBLES))
        for run in range(runs):
            for draws in sample_sizes:
                yield name, draws, 0, "average", run
                for column in range(len(BASES[name])):
                    yield name, draws, column, "lasso", run
                    # OLS with thousands of controls is slow, so it gets two fifths of the runs.
                    if controls(name, column).size < 2000 or run < max(2, 2 * runs // 5):
                        yield name, draws, column, "ols", run


@lru_cache(maxsize=1)
def sample(name: str, draws: int, run: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Points, and the three integrands there. Those whose integral is Z are divided by it."""
    points = PointStream("iid", dimension(name), run).take(draws)
    log_likelihood, transported = (log_weight(name, proposal)[0](points) for proposal in ("prior", "auto"))
    truth = LOG_EVIDENCE[name]
    return points, [np.exp(log_likelihood - truth), log_likelihood, np.exp(transported - truth)]


def work(name: str, draws: int, column: int, family: str, run: int) -> dict[str, float]:
    if family == "reference":
        return {"mean": log_weight(name, "prior")[0](PointStream("sobol", dimension(name), run).take(2**15)).mean()}
    points, integrands = sample(name, draws, run)
    if family == "average":
        return {f"{way} MC": values.mean() for way, values in zip(WAYS, integrands, strict=True)}
    estimates = ESTIMATORS[family](controls(name, column), points, integrands)
    return {f"{way} {method}": z for way, row in zip(WAYS, estimates, strict=True) for method, z in row.items()}


def describe(results: dict, name: str, draws: int, way: str, truth: float, axes, signed) -> list[str]:
    """Return one table with its caption, and draw its box plots: of errors on `axes`, and of ratios on `signed`."""
    sizes = [controls(name, column).size for column in range(len(BASES[name]))]
    plain = results[name, draws, 0, "average", f"{way} MC"]
    estimates = {
        (size, method): results[name, draws, column, "ols" if method == "OLS" else "lasso", f"{way} {method}"]
        for column, size in enumerate(sizes)
        for method in report.METHODS
    }
    errors = {cell: runs - truth for cell, runs in estimates.items()}
    ratios = {cell: runs / truth for cell, runs in estimates.items()}
    label = "estimate / true prior mean" if way == "log-likelihood" else "estimate / true evidence"
    report.ratio_plot(signed, f"{name}, n = {draws:,}: {way}", sizes, ratios, {"MC": plain / truth}, label)
    caption = f"**{way.capitalize()}, n = {draws:,}.** "
    if way == "likelihood":
        signed.set_yscale("symlog", linthresh=1e-8, linscale=1)  # most ratios are tiny, and some are negative
        signed.yaxis.get_major_locator().set_params(numticks=9)
        pooled = np.concatenate(list(estimates.values()))
        caption += (
            f"Median estimate / Z: {report.number(np.median(plain))} for the plain average and "
            f"{report.number(np.median(pooled))} with controls, which made {np.mean(pooled < 0):.0%} negative. "
            f"The plain average's largest was {report.number(plain.max())}."
        )
        report.box_plot(axes, f"{name}, n = {draws:,}: likelihood, |estimate| / Z", sizes, estimates, {"MC": plain})
    else:
        error = report.number(np.sqrt(np.mean((plain - truth) ** 2)))
        caption += f"RMS error of the plain average: {error}{' Z' * (way == 'transport')}."
        title = f"n = {draws:,}: {way}, |error|{' / Z' * (way == 'transport')}"
        report.box_plot(axes, title, sizes, errors, {"MC": plain - truth})
    return [caption, report.efficiency_table(sizes, errors, plain - truth, BAYESIAN[name, draws])]


def main() -> None:
    arguments = parse_arguments(__doc__.splitlines()[0], runs=50, quick_runs=4)
    sample_sizes = (2000, 5000) if arguments.full else (2000,)
    results = run_jobs(jobs(arguments.runs, sample_sizes), work, arguments.out / "bayesian.jsonl")
    sections = []
    for name in MODELS:
        means = results[name, 0, 0, "reference", "mean"]
        sections += [
            f"### {name}",
            f"{arguments.runs} runs. ln Z = {LOG_EVIDENCE[name]}. The prior mean of the log-likelihood is "
            f"{means.mean():.3f} (standard error {means.std(ddof=1) / np.sqrt(SCRAMBLES):.3f}).",
        ]
        figure, grid = report.panels(len(sample_sizes), len(WAYS), "as in each title")
        signed, signed_grid = report.panels(len(sample_sizes), len(WAYS), "signed ratios")
        for column, (way, truth) in enumerate(zip(WAYS, (1.0, means.mean(), 1.0), strict=True)):
            for row, draws in enumerate(sample_sizes):
                sections += describe(results, name, draws, way, truth, grid[row, column], signed_grid[row, column])
        signed.savefig(arguments.out / f"paper-{name}-ratios.png", dpi=90)
        figure.savefig(arguments.out / f"paper-{name}.png", dpi=90)
    report.publish(sections, arguments.out / "bayesian.md")


if __name__ == "__main__":
    main()
