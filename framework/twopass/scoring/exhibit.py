"""How a table is shown: its title, its note, and each column's heading and format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

_ROWS_SHOWN = 200  # of a long table, such as the tests between the many pairs of a sweep
_UNIT_FORMS = {"text": "", "flag": "", "count": ".0f", "return": ".3%", "percent": ".2f"}
_UNIT_HEADINGS = {"return": " (% a month)", "percent": " (%)"}
_PLAIN_UNITS = ("text", "flag", "count", "ratio")


class Column(NamedTuple):
    """How one column is shown.

    Attributes:
        form: A number format, or "" for text. One that ends in "%" shows a decimal in percent.
        csv_name: Its name in the CSV file, where that is not the heading.
    """

    heading: str
    form: str = ""
    csv_name: str | None = None

    @classmethod
    def declared(cls, name: str, unit: str) -> "Column":
        """How a column is shown if only its name and its unit are known."""
        suffix = "" if unit in _PLAIN_UNITS else _UNIT_HEADINGS.get(unit, f" ({unit})")
        return cls(heading_of(name) + suffix, _UNIT_FORMS.get(unit, ".4g"), name)


STRATEGY = {"strategy": Column("Strategy")}


@dataclass(frozen=True)
class Topic:
    """One of the folded parts of the report's detail.

    Attributes:
        key: Its anchor in the page.
        has_time_axis: Whether its figures run over time, and so may show recessions.
    """

    key: str
    heading: str
    introduction: str
    has_time_axis: bool = False


@dataclass(frozen=True)
class Exhibit:
    """A table of the report. `frame` is what its CSV file holds.

    Attributes:
        formats: Each column's `Column.form`.
        folded: Whether the page hides it behind its title.
        headings: For the page and LaTeX. By default, the frame's.
        shown: The positions of the rows that the page and LaTeX show. By default, all.
    """

    name: str
    title: str
    note: str
    frame: pd.DataFrame
    formats: Sequence[str]
    folded: bool = False
    headings: Sequence[str] | None = None
    shown: Sequence[int] | None = None

    @property
    def headers(self) -> list[str]:
        return [str(name) for name in self.headings or self.frame.columns]

    @cached_property
    def cells(self) -> list[list[str]]:
        """The text of each row that is shown."""
        rows = self.frame if self.shown is None else self.frame.iloc[list(self.shown)]
        return [
            [_formatted(value, form) for value, form in zip(row, self.formats, strict=True)]
            for row in rows.to_numpy(dtype=object)
        ]

    def capped(self) -> "Exhibit":
        """The exhibit with only its first rows shown, if it is long."""
        if len(self.frame) <= _ROWS_SHOWN:
            return self
        note = f"{self.note} The first {_ROWS_SHOWN} of {len(self.frame):,} rows; see the CSV."
        return replace(self, note=note, shown=range(_ROWS_SHOWN))


def table(
    name: str,
    title: str,
    note: str,
    rows: pd.DataFrame,
    columns: Mapping[str, Column],
    *,
    folded: bool = False,
) -> Exhibit:
    """An exhibit of some columns of the rows."""
    csv_names = [column.csv_name or column.heading for column in columns.values()]
    return Exhibit(
        name=name,
        title=title,
        note=note,
        frame=rows[list(columns)].set_axis(csv_names, axis=1),
        formats=[column.form for column in columns.values()],
        folded=folded,
        headings=[column.heading for column in columns.values()],
    )


def pivot(
    name: str,
    title: str,
    note: str,
    rows: pd.DataFrame,
    *,
    index: Sequence[str],
    across: str,
    value: str,
    form: str,
) -> Exhibit:
    """A folded exhibit of one value, with a column for each label in the column `across`.

    Unlike pandas' pivot, it keeps the rows' order and allows any label.
    """
    cells: dict[tuple, dict[object, object]] = {}
    for *key, column, number in rows[[*index, across, value]].to_numpy(dtype=object):
        cells.setdefault(tuple(key), {})[column] = number
    columns = list(dict.fromkeys(rows[across]))
    body = [[*key, *(found.get(column) for column in columns)] for key, found in cells.items()]
    frame = pd.DataFrame(body, columns=[*map(heading_of, index), *columns])
    formats = [""] * len(index) + [form] * len(columns)
    return Exhibit(name, title, note, frame, formats, folded=True)


def heading_of(name: str) -> str:
    """A column's or a table's name as words."""
    return name[:1].upper() + name[1:].replace("_", " ")


def _formatted(value: object, form: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return "–"
    if not form:
        return str(value)
    number = float(str(value))
    if form.endswith("%"):
        number *= 100
        form = f"{form[:-1]}f"
    return format(number, f"z{form}" if abs(number) < 1e10 else ".2e")
