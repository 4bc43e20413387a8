"""The paper's synthetic study: four integrands, four methods, Halton and Sobol points."""

from functools import cache

import report
from integrands import f1, g3, g4, phi
from published import QUASI_MONTE_CARLO, SYNTHETIC
from runner import ESTIMATORS, parse_arguments, run_jobs

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.points import PointStream

# integrand, dimension, degree in each coordinate, draws
PROBLEMS = {"phi": (phi, 3, 12, 10_000), "g3": (g3, 5, 10, 2000), "f1": (f1, 5, 10, 5000), "g4": (g4, 8, 3, 2000)}
TOTAL_DEGREES = (1, 3, 5, 10, 12)
POINTS = {"MC": "iid", "Halton": "halton", "Sobol": "sobol"}


@cache
def controls(name: str, total_degree: int):
    _, dim, degree, _ = PROBLEMS[name]
    return Legendre(degree, total_degree=total_degree).bind(dim)


def jobs(runs: int):
    for run in range(runs):
        for name, (*_, draws) in PROBLEMS.items():
            yield name, 0, "average", run
            for total_degree in TOTAL_DEGREES:
                yield name, total_degree, "lasso", run
                # OLS with thousands of controls is slow, so it gets a fifth of the runs.
                size = controls(name, total_degree).size
                if size < min(draws, 2000) or ("OLS" in SYNTHETIC[name] and run < max(2, runs // 5)):
                    yield name, total_degree, "ols", run


def work(name: str, total_degree: int, family: str, run: int) -> dict[str, float]:
    integrand, dim, _, draws = PROBLEMS[name]
    if family == "average":
        return {label: integrand(PointStream(kind, dim, run).take(draws)).mean() for label, kind in POINTS.items()}
    points = PointStream("iid", dim, run).take(draws)
    return ESTIMATORS[family](controls(name, total_degree), points, [integrand(points)])[0]


def main() -> None:
    arguments = parse_arguments(__doc__, runs=100, quick_runs=10)
    results = run_jobs(jobs(arguments.runs), work, arguments.out / "synthetic.jsonl")
    figure, grid = report.panels(2, 2, "absolute error")
    signed, signed_grid = report.panels(2, 2, "signed ratios")
    sections, ratios = [], {}
    for axes, other, (name, (_, dim, _, draws)) in zip(grid.flat, signed_grid.flat, PROBLEMS.items(), strict=True):
        sizes = [controls(name, total_degree).size for total_degree in TOTAL_DEGREES]
        averages = {label: results[name, 0, "average", label] - 1 for label in POINTS}
        errors = {
            (controls(name, total_degree).size, method): estimates - 1
            for (problem, total_degree, family, method), estimates in results.items()
            if problem == name and family != "average"
        }
        title = f"{name}: d = {dim}, n = {draws:,}"
        report.box_plot(axes, title, sizes, errors, averages)
        estimates, plain = ({key: 1 + runs for key, runs in each.items()} for each in (errors, averages))
        report.ratio_plot(other, title, sizes, estimates, plain, "estimate / true integral")
        quasi = ", ".join(
            f"{label} {report.number(report.efficiency(averages[label], averages['MC']))} ({report.number(theirs)})"
            for label, theirs in QUASI_MONTE_CARLO[name].items()
        )
        table = report.efficiency_table(sizes, errors, averages["MC"], SYNTHETIC[name])
        sections += [f"### {title}", table, f"Without controls: {quasi}."]
        for (size, method), runs in errors.items():
            if method in SYNTHETIC[name] and (method != "OLS" or size < draws):
                theirs = SYNTHETIC[name][method][sizes.index(size)]
                ratios[f"{name}, {method}, m = {size:,}"] = report.efficiency(runs, averages["MC"]) / theirs
    lowest = sorted(ratios, key=ratios.get)[:3]
    sections.append(
        f"{arguments.runs} runs. {sum(ratio >= 1 / 3 for ratio in ratios.values())} of {len(ratios)} cells reach a "
        f"third of the paper's efficiency. Lowest ratios: {'; '.join(f'{ratios[c]:.2f} ({c})' for c in lowest)}."
    )
    figure.savefig(arguments.out / "paper-synthetic.png", dpi=90)
    signed.savefig(arguments.out / "paper-synthetic-ratios.png", dpi=90)
    report.publish(sections, arguments.out / "synthetic.md")


if __name__ == "__main__":
    main()
