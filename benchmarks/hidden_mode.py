"""How narrow can a second mode be, holding half the mass, and still be found? And is a miss flagged?"""

import argparse
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from .markdown import RESULTS, publish, table
from .trials import Trial, in_processes, run_trial
from .zoo import Case

BROAD = 0.5


def two_modes(centres: np.ndarray, widths: np.ndarray, log_heights: np.ndarray) -> None:
    x = numpyro.sample("x", dist.Normal(0.0, 1.0).expand(centres.shape[1:]).to_event(1))
    modes = dist.Normal(centres, widths).log_prob(x).sum(1) + log_heights
    numpyro.factor("modes", jnp.logaddexp(modes[0], modes[1]))


def make_case(dim: int, width: float, seed: int) -> Case:
    """Z = 1, half of it in a broad mode at the origin and half in a narrow one at a draw from the prior."""
    centres = np.stack([np.zeros(dim), np.random.default_rng([dim, seed]).normal(size=dim)])
    widths = np.array([[BROAD], [width]])
    log_heights = np.log(0.5) - stats.norm.logpdf(centres, 0, np.hypot(1, widths)).sum(1)
    data = {"centres": centres, "widths": widths, "log_heights": log_heights}
    return Case("two-modes", "hard", two_modes, data, lambda: 0.0)


def outcome(trial: Trial) -> str:
    if not trial.reliable:
        return "flagged"
    return "found" if abs(trial.z) <= 5 else "**missed**"


def run_dimension(dim: int, widths: list[float], seeds: int) -> list[str]:
    """One cell of the table for each width."""
    cells = []
    for width in widths:
        counts = Counter(outcome(run_trial(make_case(dim, width, seed), seed)) for seed in range(seeds))
        cells.append(", ".join(f"{count} {word}" for word, count in counts.most_common()))
        print(f"dimension {dim}, width {width:g}: {cells[-1]}", file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[1, 2, 5, 10])
    parser.add_argument("--widths", type=float, nargs="+", default=[0.3, 0.1, 0.03, 0.003, 0.0003])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=RESULTS / "hidden_mode.md")
    args = parser.parse_args()

    work = partial(run_dimension, widths=args.widths, seeds=args.seeds)
    cells = dict(in_processes(work, sorted(args.dims, reverse=True), args.workers))
    legend = (
        f"The prior is a standard normal. Half the mass lies in a mode of width {BROAD} at the origin, and half in a "
        "narrow mode at a draw from the prior. *Found*: reliable and within 5 standard errors. *Flagged*: marked "
        "unreliable. *Missed*: reliable and further off; overlooking the mode lowers ln Z by 0.69."
    )
    header = ["Dimension", *(f"Width {width:g}" for width in args.widths)]
    publish([legend, table(header, ([dim, *cells[dim]] for dim in args.dims))], args.output)


if __name__ == "__main__":
    main()
