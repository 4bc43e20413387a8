"""Measure speed and memory beside other estimators. Finished rows are kept, so a run can be split or resumed."""

import argparse
import shutil
import sys
from pathlib import Path
from time import perf_counter

from ..markdown import IMAGES, RESULTS
from .plan import MODELS, PEERS, SECTIONS, USUAL_PEERS
from .store import Store, measure


def parse() -> argparse.Namespace:
    steps = "\n".join(f"  {name:11}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        epilog=f"sections:\n{steps}\n  {'report':11}Tables and plots of all the rows kept so far.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", help="default: all, then the report")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=USUAL_PEERS)
    parser.add_argument("--fresh", action="store_true", help="discard the kept rows of what is asked for")
    parser.add_argument("--jaxns-python", default=sys.executable, help="an interpreter that has jaxns below 3")
    for name, default, meaning in [
        ("cap", 600.0, "seconds allowed to a peer"),
        ("timeout", 300.0, "seconds allowed to any other process"),
        ("chain-seeds", 5, "runs of NUTS with a bridge, and of SMC, on each model with few latents"),
        ("seeds", 5, "runs of evidencecv on each model, and of each variant of the ablation"),
        ("draws", 1_000_000, "draws in the scaling section"),
        ("rows", 1_000_000, "rows of data in the scaling section"),
        ("ablation-draws", 16_384, "draws for each variant of the ablation"),
    ]:
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"{meaning} (default: {default})")
    parser.add_argument("--store", type=Path, default=RESULTS / "speed.json", help="the report goes beside it, as .md")
    parser.add_argument("--images", type=Path, default=IMAGES)
    args = parser.parse_args()
    if unknown := set(args.sections) - {*SECTIONS, "report"}:
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}. Choose from {', '.join(SECTIONS)}, report")
    if not shutil.which(args.jaxns_python):
        parser.error(f"--jaxns-python: {args.jaxns_python} cannot be run. Give the path of a Python interpreter")
    return args


def run_section(name: str, args: argparse.Namespace, store: Store) -> int:
    """Measure the rows that the store lacks, and return how many failed."""
    tasks = [task for task in SECTIONS[name](args) if task[1].get("model") in (None, *args.models)]
    if args.fresh:
        store.forget(name, tasks)
    failures = 0
    for task, arguments in tasks:
        if store.has(name, task, arguments):
            continue
        print(f"{name}: {task} {arguments}", end=" ", file=sys.stderr, flush=True)
        python = args.jaxns_python if task == "peers.jaxns" else sys.executable
        start = perf_counter()
        result = measure(python, task, arguments, arguments["cap"] + 60 if "cap" in arguments else args.timeout)
        store.add(name, task, arguments, result)
        state = f"FAILED\n{result['failed']}" if "failed" in result else "capped" if "capped_at" in result else "done"
        print(f"[{perf_counter() - start:.0f} s] {state}", file=sys.stderr)
        failures += "failed" in result
    return failures


def main() -> int:
    args = parse()
    store = Store(args.store)
    sections = args.sections or [*SECTIONS, "report"]
    failures = sum(run_section(name, args, store) for name in sections if name != "report")
    if "report" in sections:
        # Imported last: on Linux a child's peak memory starts from its parent's.
        from .report import write_report

        write_report(store, args.images)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
