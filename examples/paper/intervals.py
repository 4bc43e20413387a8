"""How often the 95% interval of `integrate` covers the truth, with more controls than draws."""

import numpy as np
import report
from integrands import f1, g3
from runner import parse_arguments, run_jobs

from evidencecv.cubature.bases import Legendre
from evidencecv.cubature.integrate import integrate

INTEGRANDS = {"g3": g3, "f1": f1}
DIM, DRAWS, BASIS = 5, 2000, Legendre(10, total_degree=10)


def work(name: str, run: int) -> dict[str, float]:
    result = integrate(INTEGRANDS[name], DIM, DRAWS, controls=BASIS, seed=run)
    low, high = result.interval(0.95)
    return {"error": result.value - 1, "std_error": result.std_error, "covers": float(low <= 1 <= high)}


def main() -> None:
    arguments = parse_arguments(__doc__, runs=300, quick_runs=25)
    jobs = [(name, run) for run in range(arguments.runs) for name in INTEGRANDS]
    results = run_jobs(jobs, work, arguments.out / "intervals.jsonl")
    rows = [
        [
            name,
            f"{results[name, 'covers'].sum():.0f} of {arguments.runs} ({results[name, 'covers'].mean():.1%})",
            report.number(np.sqrt(np.mean(results[name, "error"] ** 2))),
            report.number(np.sqrt(np.mean(results[name, "std_error"] ** 2))),
            report.number(results[name, "error"].mean()),
        ]
        for name in INTEGRANDS
    ]
    table = report.markdown(["Integrand", "Covered", "RMS error", "RMS of `std_error`", "Mean error"], rows)
    setting = f"LSLASSO, d = {DIM}, n = {DRAWS:,}, m = {BASIS.size(DIM):,}."
    report.publish([setting, table], arguments.out / "intervals.md")


if __name__ == "__main__":
    main()
