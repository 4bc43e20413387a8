"""The benchmark's models."""

from dataclasses import replace

import numpy as np

from ..zoo import CASES, Case, mixed
from ..zoo.bundled import DIPPER, SONAR
from ..zoo.gallery import GALLERY
from ..zoo.latents import FAMILIES
from ..zoo.textbook import TEXTBOOK

_ZOO = {case.name: case for case in CASES + GALLERY}

PROBLEMS = {
    "dipper": DIPPER,
    "sonar": SONAR,
    "hierarchical": _ZOO["funnel-non-centred"],
    "modes": _ZOO["label-switching"],
    "mixed": mixed.CASE,
    "smooth": _ZOO["zero-inflated-counts"],
}


def problem(model: str, size: int | None = None) -> Case:
    """One of PROBLEMS or TEXTBOOK or, given a size, of the families with many latents."""
    if model in TEXTBOOK:
        return TEXTBOOK[model]()
    return PROBLEMS[model] if size is None else FAMILIES[model](np.random.default_rng(0), size)


def with_rows(rows: int) -> Case:
    """A logistic regression of any length, for timing only: its truth is unknown."""
    case = _ZOO["many-rows"]
    return replace(
        case, data={name: np.resize(column, rows) for name, column in case.data.items()}, truth=lambda: np.nan
    )


def alter_in_place(name: str) -> None:
    """Change one observation of dipper or sonar, keeping every shape."""
    data = PROBLEMS[name].data
    if name == "dipper":
        data["recaptured"][0, 0] += 3
    else:
        data["y"][0] = 1 - data["y"][0]
