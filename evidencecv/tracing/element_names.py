"""The names of single elements of a site, as ArviZ writes them: "b[1]", or "level[west]" where there are labels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import combinations, pairwise, product
from typing import Any

from evidencecv.errors import ModelError
from evidencecv.tracing.plates import Labelled

Index = tuple[int, ...]

_POSITIONS = re.compile(r"\s*\d+(\s*,\s*\d+)*\s*")


def element_name(site: str, index: Index, labels: Labelled | None = None) -> str:
    """Return the name of an element, with its label along each axis that has labels, and otherwise its position."""
    axes = dict(enumerate(_axes(site, labels))) if labels else {}
    words = [str(axes[axis][at]) if at < len(axes.get(axis, ())) else str(at) for axis, at in enumerate(index)]
    return f"{site}[{', '.join(words)}]" if index else site


def parsed_element(name: Any, sites: Iterable[str], labels: Labelled) -> tuple[str, Index] | None:
    """Return the site and the index that `name` stands for, or None if it names an element of none of the `sites`.

    What is in the brackets is read as labels if it can be, and otherwise as positions.
    """
    owners = [site for site in sites if isinstance(name, str) and name.startswith(f"{site}[") and name.endswith("]")]
    if not owners:
        return None
    site = max(owners, key=len)
    inside, axes = name[len(site) + 1 : -1], _axes(site, labels)
    readings = set(_by_labels(inside, axes))
    if len(readings) > 1:
        raise ModelError(f"{name} fits several elements of site '{site}'. Give each of them a label of its own.")
    if readings:
        return site, readings.pop()
    if _POSITIONS.fullmatch(inside):
        return site, tuple(map(int, inside.split(",")))
    example = element_name(site, (0,) * max(len(axes), 1), labels)
    raise ModelError(f"{name} is no element of site '{site}'. Name one as in {example}.")


def _axes(site: str, labels: Labelled) -> list[list[Any]]:
    """Return the labels along each named axis of a site. The list is empty for an axis that has none."""
    return [labels.coords.get(dim or "", []) for dim in labels.dims.get(site, ())]


def _by_labels(text: str, axes: list[list[Any]]) -> Iterator[Index]:
    """Yield each index whose labels, with commas between, make up `text`. A label may hold commas too."""
    commas = [at for at, letter in enumerate(text) if letter == ","]
    for cuts in combinations(commas, len(axes) - 1) if axes else ():
        words = [text[start + 1 : end].strip() for start, end in pairwise((-1, *cuts, len(text)))]
        yield from product(*map(_places, words, axes))


def _places(word: str, labels: list[Any]) -> list[int]:
    """Return the positions along an axis that `word` stands for. Failing an exact label, "1" fits the label 1.0."""
    if not labels:
        return [int(word)] if word.isdecimal() else []
    texts = [str(label).strip() for label in labels]
    exact = [at for at, text in enumerate(texts) if text == word]
    return exact or [at for at, text in enumerate(texts) if _number(text) == _number(word)]


def _number(text: str) -> float:
    """Return the number that `text` spells, or else NaN, which equals nothing."""
    with suppress(ValueError):
        return float(text)
    return float("nan")
