"""Cold time and peak memory where many latents are integrated out, beside NUTS with bridge sampling."""

import argparse
import sys
from itertools import pairwise
from pathlib import Path

from .markdown import RESULTS, publish, table
from .speed.child import Record
from .speed.problems import problem
from .speed.store import measure

COMPARED = {
    "binary-rows": 300,
    "exponential-rates": 1000,
    "three-slopes": 180,
    "crossed": 200,
    "random-walk": 1000,
    "count-series": 300,
}
GROWING, SIZES, MOST_GROWTH = "binary-rows", (2000, 20_000, 200_000), 12
COLUMNS = ["Error", "Stated", "Seconds", "Peak MB"]
_PATIENCE = 1800  # seconds


def ours(name: str, size: int) -> Record:
    record = measure(sys.executable, "ours.estimate", {"model": name, "size": size}, _PATIENCE)
    if "failed" in record:
        raise RuntimeError(f"{name} of size {size}: {record['failed']}")
    return record["calls"][0]


def peer(name: str, size: int, cap: float) -> Record:
    return measure(sys.executable, "peers.nuts_bridge", {"model": name, "size": size, "seed": 0, "cap": cap}, 2 * cap)


def cells(record: Record, truth: float) -> list[str]:
    if "failed" in record:
        print(record["failed"], file=sys.stderr)
        return ["no number", "", "", ""]
    costs = [f"{record['seconds']:.0f}", f"{record['peak_mb']:,.0f}"]
    if "capped_at" in record:
        return ["unfinished", "", *(f"over {cost}" for cost in costs)]
    verdict = "" if record.get("reliable", True) else ", unreliable"
    return [f"{record['log_evidence'] - truth:+.4f}", f"{record['std_error']:.4f}{verdict}", *costs]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", choices=list(COMPARED), default=list(COMPARED))
    parser.add_argument("--sizes", nargs="*", type=int, default=SIZES, help="groups, each ten times the last")
    parser.add_argument("--cap", type=float, default=120, help="seconds for each run of NUTS")
    parser.add_argument("--output", type=Path, default=RESULTS / "latent_speed.md")
    args = parser.parse_args()

    compared = []
    for name in args.families:
        size, truth = COMPARED[name], problem(name, COMPARED[name]).truth()
        compared.append([name, size, *cells(ours(name, size), truth), *cells(peer(name, size, args.cap), truth)])
        print(*compared[-1], sep="  ", file=sys.stderr, flush=True)
    records, grown = [], []
    for size in args.sizes:
        records.append(ours(GROWING, size))
        grown.append([f"{size:,}", *cells(records[-1], problem(GROWING, size).truth())])
        print(*grown[-1], sep="  ", file=sys.stderr, flush=True)
    header = ["Family", "Size", *COLUMNS, "NUTS + bridge: error", *COLUMNS[1:]]
    publish([table(header, compared), table([f"Groups of {GROWING}", *COLUMNS], grown)], args.output)
    steps = [after[cost] / before[cost] for before, after in pairwise(records) for cost in ("seconds", "peak_mb")]
    return int(max(steps, default=0) > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
