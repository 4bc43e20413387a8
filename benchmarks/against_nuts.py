"""Is a cold default call sooner than NumPyro's NUTS, with 1,000 warm-up and 1,000 kept draws, on mixed models?"""

import argparse
import sys
from pathlib import Path

from .latent_speed import cells, ours
from .markdown import RESULTS, publish, table
from .speed.problems import problem
from .speed.store import measure

FAMILIES = {  # each with its size and its outer parameters
    "two-levels": (600, 4),
    "summed-steps": (300, 4),
    "nested-binary": (400, 4),
    "crossed-counts": (300, 4),
    "partly-linear": (600, 4),
    "correlation-near-one": (600, 6),
    "six-outcomes": (400, 12),
    "wide-units": (400, 12),
    "fifteen-outcomes": (200, 30),
}
HEADER = ["Family", "Outer parameters", "Error", "Stated", "Seconds", "Peak MB", "NUTS: seconds"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--output", type=Path, default=RESULTS / "against_nuts.md")
    args = parser.parse_args()

    measured = {}
    for name in args.families:
        size = FAMILIES[name][0]
        record, nuts = ours(name, size), measure(sys.executable, "peers.nuts", {"model": name, "size": size}, 1800)
        if "failed" in nuts:
            raise RuntimeError(f"NUTS on {name}: {nuts['failed']}")
        measured[name] = record, nuts["seconds"]
        print(f"{name}: {record['seconds']:.1f} s against {nuts['seconds']:.1f}", file=sys.stderr, flush=True)
    rows, later = [], 0
    for name, (record, seconds) in measured.items():  # only now, since a child inherits this process's peak memory
        size, outer = FAMILIES[name]
        rows.append([name, outer, *cells(record, problem(name, size).truth()), f"{seconds:.0f}"])
        later += record["seconds"] > seconds or not record["reliable"]
    publish([table(HEADER, rows)], args.output)
    return int(later > 0)


if __name__ == "__main__":
    sys.exit(main())
