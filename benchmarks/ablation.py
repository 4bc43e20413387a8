"""Does each mechanism earn its place? Turn it off, and run a model that should need it.

A mechanism is needed if the answer is then lost, wrong, or takes three times the seconds or the evaluations. The exit
status is 1 if one is not. The answer with it stands for the truth, to which `tests/test_ablation.py` holds it.
"""

import argparse
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing import get_context
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from evidencecv import EvidenceWarning, ModelError, estimate
from evidencecv.search import driver

from .markdown import RESULTS, publish, table
from .zoo import CASES, Case
from .zoo.bundled import SONAR
from .zoo.gallery import GALLERY
from .zoo.latents import FAMILIES
from .zoo.needs import NEEDLE_DRAWS, NEEDS
from .zoo.rugged import RUGGED

SLOWER = 3.0
FAR = 4.0  # standard errors
MODELS = {case.name: case for case in (*CASES, *GALLERY, *RUGGED, *NEEDS, SONAR)}


@dataclass(frozen=True)
class Mechanism:
    """`off` holds the stand-ins that turn it off, by their names in `evidencecv`. `size` is that of a family."""

    off: dict[str, Any]
    model: str
    size: int = 0
    options: dict[str, Any] = field(default_factory=dict)

    def case(self) -> Case:
        return FAMILIES[self.model](np.random.default_rng(0), self.size) if self.size else MODELS[self.model]

    @contextmanager
    def turned_off(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, stand_in in self.off.items():
                stack.enter_context(patch(f"evidencecv.{name}", stand_in))
            yield


def skipped(found):
    yield from ()
    return found


def without_step(step: Callable[..., Any]) -> dict[str, Any]:
    lists = {name: getattr(driver, name) for name in ("FIT", "CHECK")}
    off = {name: [each for each in steps if each is not step] for name, steps in lists.items()}
    return {f"search.driver.{name}": value for name, value in (off | {step.__name__: skipped}).items()}


def without_methods(unwanted: Callable[[Any], bool]) -> dict[str, Any]:
    from evidencecv.latents.marginal import _methods_on

    return {"latents.marginal._methods_on": lambda *args: [own for own in _methods_on(*args) if not unwanted(own)]}


def nothing(*_: Any, **__: Any) -> None:
    return None


REDUCER = "reduction.choice.Reducer"
MECHANISMS = {
    "far points": Mechanism({"search.steps.locate.with_outlying_modes": lambda _, modes, *__: modes}, "far-cluster"),
    "a wider prior": Mechanism({"search.steps.locate.with_far_modes": lambda _, modes: modes}, "far-from-a-unit-prior"),
    "given draws": Mechanism(without_step(driver.from_given_draws), "needle", options={"posterior": NEEDLE_DRAWS}),
    "Gaussians at the modes": Mechanism(without_step(driver.at_the_modes), "sonar"),
    "recentring": Mechanism({"density.joint.Joint.hierarchical": False}, "precise-groups"),
    "folding": Mechanism(without_step(driver.fold), "many-lost-signs"),
    "variational fits": Mechanism(without_step(driver.match_gradients), "skewed-rotation"),
    "a fit from the centre": Mechanism(without_step(driver.from_the_centre), "admissions"),
    "tables": Mechanism({"density.programs.tables_of": lambda _: []}, "abundance"),
    "layers": Mechanism(without_step(driver.add_layers), "only-when-sorted"),
    "the tail check": Mechanism(without_step(driver.check_tails), "one-shoulder"),
    "populations": Mechanism(without_step(driver.run_populations), "thin-shell"),
    "annealing": Mechanism(without_step(driver.anneal), "soft-walls", options={"tol": 0.05}),
    "a population for a long tail": Mechanism({"pipeline.has_long_tail": nothing}, "abundance"),
    "the exact integral": Mechanism({"reduction.exact.linear_of": nothing}, "two-levels", 2000),
    "units": Mechanism(without_methods(lambda method: method.split.has_small_groups), "binary-groups", 600),
    "fields": Mechanism(without_methods(lambda method: not method.split.has_small_groups), "nested-binary", 120),
    "chains": Mechanism({"latents.marginal.steps_of": nothing}, "count-series", 120),
    "walks": Mechanism({"latents.marginal.walks_of": lambda _: {}}, "summed-steps", 600),
    "states summed inside units": Mechanism({"latents.marginal._MOST_SEPARATE_STATES": np.inf}, "marked-animals", 120),
    "structure before any map": Mechanism({f"{REDUCER}.comes_first": nothing}, "binary-groups", 600),
    "joint maps before a dear integral": Mechanism({"reduction.choice._WORTH_A_TRIAL": np.inf}, "sparse-means"),
    "structure after the maps": Mechanism({f"{REDUCER}.cheapest": nothing}, "two-modes", 40),
    "the ridge": Mechanism({f"{REDUCER}.across_a_ridge": nothing}, "measured-ratio"),
    "holding a noisy latent": Mechanism(
        {"density.noise._limits": nothing}, "student-by-hand", options={"num_samples": 2**16}
    ),
}


class OutOfTime(BaseException):
    pass


class Run(NamedTuple):
    log_evidence: float
    std_error: float
    verdict: str
    num_evals: int
    seconds: float


def run(name: str, seed: int, off: bool, seconds: float = 0.0) -> Run | None:
    """One run, or None if it is refused or takes over `seconds`."""

    def stop(*_: Any) -> None:
        raise OutOfTime

    mechanism = MECHANISMS[name]
    case, started = mechanism.case(), perf_counter()
    warnings.simplefilter("ignore", EvidenceWarning)
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    with suppress(OutOfTime, ModelError), mechanism.turned_off() if off else ExitStack():
        found = estimate(case.model, case.data, seed=seed, progress_bar=False, **mechanism.options)
        signal.setitimer(signal.ITIMER_REAL, 0)
        return Run(found.log_evidence, found.std_error, found.verdict, found.num_evals, perf_counter() - started)
    return None


def harm(whole: Run, without: Run | None) -> str:
    """What turning a mechanism off did, or "" if it did no harm."""
    if without is None:
        return f"no answer in {SLOWER:g} times the time"
    if without.verdict != "reliable":
        return without.verdict
    error = without.log_evidence - whole.log_evidence
    if abs(error) > FAR * np.hypot(whole.std_error, without.std_error):
        return f"wrong by {error:+.2g}"
    ratio = without.num_evals / whole.num_evals
    return f"{ratio:.1f} times the evaluations" if ratio > SLOWER else ""


def row(name: str, seed: int) -> list[object]:
    """Each run has a new process, so both pay for their own compilation."""
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        whole = pool.apply(run, (name, seed, False))
        assert whole and whole.verdict == "reliable", (name, whole)
        without = pool.apply(run, (name, seed, True, SLOWER * whole.seconds))
    costs = (f"{each.seconds:.1f} s, {each.num_evals:,}" if each else "" for each in (whole, without))
    return [name, MECHANISMS[name].model, *costs, harm(whole, without) or "NOT NEEDED"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="mechanisms (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    arguments, rows = parser.parse_args(), []
    for name in arguments.names or MECHANISMS:
        rows.append(row(name, arguments.seed))
        print(*rows[-1], sep=" | ", file=sys.stderr)
    header = ["Mechanism", "Model", "With it: time, evaluations", "Without it", "Then the result is"]
    publish([table(header, rows)], RESULTS / "ablation.md")
    return int(any(own[-1] == "NOT NEEDED" for own in rows))


if __name__ == "__main__":
    sys.exit(main())
