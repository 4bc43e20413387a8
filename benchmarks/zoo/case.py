"""A model, its data and its true evidence."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from .reference import TOLERANCE

Model = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Case:
    """`truth()` is ln Z of `model(**data)`, to within a standard error of `truth_error`."""

    name: str
    kind: str
    model: Model
    data: dict[str, Any]
    truth: Callable[[], float]
    truth_error: float = TOLERANCE


def collector(kind: str, cases: list[Case]) -> Callable[..., Callable[[Model], Model]]:
    """A decorator `@case(truth, **data)` that adds a model to `cases`. `truth(**data)` runs once, when first needed."""

    def case(truth: Callable[..., float], truth_error: float = TOLERANCE, **data: Any) -> Callable[[Model], Model]:
        def add(model: Model) -> Model:
            name = model.__name__.replace("_", "-")
            cases.append(Case(name, kind, model, data, cache(lambda: float(truth(**data))), truth_error))
            return model

        return add

    return case
