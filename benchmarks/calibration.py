"""Do the error bars tell the truth? Many seeds of `estimate` on models whose evidence is known."""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from .markdown import RESULTS, publish, table
from .trials import Trial, in_processes, run_trial
from .zoo import CASES
from .zoo.gallery import GALLERY
from .zoo.rugged import RUGGED

BY_NAME = {case.name: case for case in CASES + GALLERY + RUGGED}
EXACT = 1e-8
FAR = 5.0
HEADER = ["Model", "Runs", "Reliable", "Coverage", "Largest |z|", "Std. error", "Evaluations", "Seconds", "Route"]


@dataclass
class Study:
    """The runs of one model: those that returned, and the message of each that raised, by seed."""

    trials: list[Trial] = field(default_factory=list)
    raised: dict[int, str] = field(default_factory=dict)


def run_model(name: str, seeds: range, options: dict[str, Any]) -> Study:
    study = Study()
    for seed in seeds:
        try:
            study.trials.append(run_trial(BY_NAME[name], seed, **options))
        except Exception as error:  # one broken model must not cost the whole study; it is reported below
            study.raised[seed] = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    return study


def counted(trials: list[Trial]) -> list[Trial]:
    """The runs whose intervals count toward coverage."""
    return [trial for trial in trials if trial.sound and trial.std_error >= EXACT]


def far_off(trials: list[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.sound and not abs(trial.z) <= FAR]


def row(name: str, study: Study) -> list[object]:
    trials, runs = study.trials, len(study.trials) + len(study.raised)
    if not trials:
        return [name, runs, "0%", "", "", "", "", "", "raised an error"]
    sound = [trial for trial in trials if trial.sound]
    covered = [trial.covered for trial in counted(trials)]
    return [
        name,
        runs,
        f"{sum(trial.reliable for trial in trials) / runs:.0%}",
        f"{np.mean(covered):.0%}" if covered else "exact" if sound else "",
        f"{np.max([abs(trial.z) for trial in sound]):.1f}" if sound else "",
        f"{median(trial.std_error for trial in trials):.2g}",
        f"{median(trial.num_evals for trial in trials):,.0f}",
        f"{median(trial.seconds for trial in trials):.1f}",
        Counter(trial.route for trial in trials).most_common(1)[0][0],
    ]


def summary(studies: dict[str, Study]) -> str:
    trials = [trial for study in studies.values() for trial in study.trials]
    raised = sum(len(study.raised) for study in studies.values())
    verdicts = Counter(trial.verdict for trial in trials)
    text = (
        f"{len(trials) + raised} runs on {len(studies)} models: {verdicts['reliable']} reliable, "
        f"{verdicts['imprecise']} imprecise, {raised} raised an error. {len(far_off(trials))} were reliable or "
        f"imprecise, and more than {FAR:g} standard errors off."
    )
    if scored := counted(trials):
        z = np.array([trial.z for trial in scored])
        text += (
            f" Of the {len(scored)} such runs that were not exact, the 95% interval covered the truth in "
            f"{np.mean([trial.covered for trial in scored]):.1%}. Their z had mean {z.mean():.2f}, "
            f"root mean square {np.sqrt(np.mean(z**2)):.2f} and largest size {abs(z).max():.1f}."
        )
    return text


def findings(name: str, study: Study) -> list[str]:
    """Every confident miss, and the first unreliable run and first exception, with seeds to repeat them."""
    lines = [
        f"- {name}, seed {trial.seed}: **{trial.verdict} but {trial.error:+.3g} off**, stating {trial.std_error:.2g}"
        for trial in far_off(study.trials)
    ]
    if doubted := next((trial for trial in study.trials if not trial.sound), None):
        lines.append(
            f"- {name}, seed {doubted.seed}: unreliable, {doubted.error:+.3g} off. {' '.join(doubted.warnings)}"
        )
    return lines + [f"- {name}, seed {seed}: {message}" for seed, message in study.raised.items()][:1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models, or kinds: language, hard, size (the default), rugged")
    parser.add_argument("--gallery", action="store_true", help="run the gallery, alone or with the names given")
    parser.add_argument("--seeds", type=int, default=12, help="runs of each model (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--max-evals", type=int, help="passed to estimate")
    parser.add_argument("--tol", type=float, help="passed to estimate")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=RESULTS / "calibration.md")
    args = parser.parse_args()

    wanted = {*args.names, *["gallery"] * args.gallery} or {case.kind for case in CASES}
    if unknown := wanted - {word for case in BY_NAME.values() for word in (case.name, case.kind)}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}. The models are {', '.join(BY_NAME)}")
    names = [name for name, case in BY_NAME.items() if wanted & {name, case.kind}]
    options = {key: value for key in ("max_evals", "tol") if (value := getattr(args, key)) is not None}
    work = partial(run_model, seeds=range(args.first_seed, args.first_seed + args.seeds), options=options)

    studies = {}
    for name, study in in_processes(work, names, args.workers):
        studies[name] = study
        print("  ".join(map(str, row(name, study))), *findings(name, study), sep="\n", file=sys.stderr, flush=True)

    blocks = [
        f"`{' '.join(['python -m benchmarks.calibration', *sys.argv[1:]])}`",
        summary(studies),
        table(HEADER, (row(name, studies[name]) for name in names)),
        "Coverage and z leave out unreliable runs. The last four columns give the median or commonest value.",
        "\n".join(line for name in names for line in findings(name, studies[name])),
    ]
    publish(filter(None, blocks), args.output)
    return int(any(study.raised or far_off(study.trials) for study in studies.values()))


if __name__ == "__main__":
    sys.exit(main())
