"""How the cold time and peak memory of a mixed model grow with ten times the rows, and with ten times the groups.

The model is `y ~ x + (x | subject) + (1 | item)`, with 20 items. Each measurement is the first call of a new process.
"""

import sys

from .markdown import RESULTS, publish, table
from .speed.store import measure

SUBJECTS, ROWS = 500, 10
MOST_GROWTH = {(SUBJECTS, ROWS): 1, (SUBJECTS, 10 * ROWS): 2, (10 * SUBJECTS, ROWS): 12}
HEADER = ["Subjects", "Rows of each", "Seconds", "Peak MB"]


def main() -> int:
    records = {}
    for subjects, rows in MOST_GROWTH:
        record = measure(sys.executable, "ours.crossed_slopes", {"subjects": subjects, "rows": rows}, 1800)
        if not record.get("reliable"):
            raise RuntimeError(f"{subjects} subjects of {rows} rows: {record}")
        records[subjects, rows] = record
    cells = [[*size, f"{record['seconds']:.1f}", f"{record['peak_mb']:,.0f}"] for size, record in records.items()]
    publish([table(HEADER, cells)], RESULTS / "latent_growth.md")
    first = records[SUBJECTS, ROWS]
    return int(
        any(
            records[size][cost] > most * first[cost]
            for size, most in MOST_GROWTH.items()
            for cost in ("seconds", "peak_mb")
        )
    )


if __name__ == "__main__":
    sys.exit(main())
