"""A DataFrame that prints all its columns. pandas is slow to import, so this module is imported on first use."""

from __future__ import annotations

import copy
import shutil
from typing import Any

import pandas


class Table(pandas.DataFrame):
    """In a narrow terminal pandas would hide the middle columns; these wrap. It is pickled as a plain DataFrame."""

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def __repr__(self) -> str:
        rows = {name: pandas.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        return self.to_string(line_width=shutil.get_terminal_size().columns, show_dimensions="truncate", **rows)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        plain = pandas.DataFrame(self)
        plain.attrs = self.attrs
        return copy.copy, (plain,)
