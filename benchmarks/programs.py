"""How many programs does a first call compile, and how long do they take?

Programs compile on several threads, so their seconds may add up to more than the call's.
"""

from dataclasses import replace
from math import nan

import jax.monitoring

from .markdown import table
from .speed.plan import RACED
from .speed.problems import problem
from .trials import in_processes, run_trial


def row(name: str) -> list[object]:
    case, seconds = problem(name), []

    def note(event: str, duration: float, **_: object) -> None:
        if event.endswith("/backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(note)
    trial = run_trial(replace(case, truth=lambda: nan), seed=0)
    return [name, len(seconds), f"{sum(seconds):.1f}", f"{max(seconds):.1f}", f"{trial.seconds:.1f}"]


def main() -> None:
    rows = [each for _, each in in_processes(row, ["mixed", *RACED], workers=1)]
    print(table(["Model", "Programs", "Seconds compiling", "The longest", "Seconds of the call"], rows))


if __name__ == "__main__":
    main()
