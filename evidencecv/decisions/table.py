"""A DataFrame that prints all its columns. pandas is slow to import, so this module is imported on first use."""

from __future__ import annotations

import copy
import shutil
from html import escape
from typing import Any

import pandas

from evidencecv.results.plots import imprecise_rows


class Table(pandas.DataFrame):
    """A DataFrame whose columns wrap in a narrow terminal, where pandas would hide the middle ones.

    A footnote names the imprecise rows. It is pickled as a plain DataFrame.
    """

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def __repr__(self) -> str:
        rows = {name: pandas.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        text = self.to_string(line_width=shutil.get_terminal_size().columns, show_dimensions="truncate", **rows)
        return "\n".join([text, *self._footnote()])

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and html + "".join(f"<p>{escape(line)}</p>" for line in self._footnote())

    def _footnote(self) -> list[str]:
        names = ", ".join(map(repr, self.index[imprecise_rows(self)]))
        return [f"Only imprecise, so that the value and its error hold: {names}"] if names else []

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        plain = pandas.DataFrame(self)
        plain.attrs = self.attrs
        return copy.copy, (plain,)
