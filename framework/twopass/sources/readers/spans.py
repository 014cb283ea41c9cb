"""Rows that hold from one date to another: intervals such as an index's members, and filings."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError, SettingsError
from twopass.sources.files.dates import (
    LAST_DAY,
    day_text,
    last_days,
    last_whole_months,
    month_text,
    months_of_days,
    parse_date,
)
from twopass.sources.files.fields import NO_DATE, Date, Field, Label, RowBatch, concatenate
from twopass.sources.files.names import is_among
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.rows import Column, Rows, keep_rows, pack_months
from twopass.sources.readers.source import Source
from twopass.sources.wording import counted, first_few

MEMBER = "member"


class SpanReader(Reader):
    """Reads a long table in which each row holds for a span of days.

    A row stands in every month on whose last day it holds, and is lagged like any other. The dates
    themselves are no columns of formulas, since an end lies in the future while its row holds.

    Attributes:
        codes: The number of each identifier that has been read.
    """

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        super().__init__(name, source, folder)
        self._asset = source.asset or ""
        self.header_names = [self._asset]
        self.header_key = "asset"
        self.codes: dict[str, int] = {}

    @abstractmethod
    def date_fields(self) -> dict[str, Date]:
        """Return the two columns of dates, by their keys in a batch."""

    @abstractmethod
    def find_spans(self, rows: RowBatch) -> None:
        """Check the rows, and give each its "start" and "end", the days on which it holds.

        Sort them by "asset" and "start". A row gives way to its asset's next, whatever its end.
        """

    def names(self) -> list[str]:
        table = self.tables[0]
        keys = table.positions([self._asset, *(day.column for day in self.date_fields().values())])
        return [name for i, name in enumerate(table.names) if name and i not in keys]

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        if outcomes:
            raise SettingsError(
                f"A row of {self.origin} holds for many months, so it cannot supply returns."
            )
        stated = self.source.units
        units = self.by_column(stated, "units") if isinstance(stated, dict) else {}
        self.in_percent = {column.name for column in columns if units.get(column.name) == "percent"}
        fields: dict[Any, Field] = {"asset": Label(self._asset, self.codes), **self.date_fields()}
        fields |= {column: field_of(column, units.get(column.name)) for column in columns}
        rows = concatenate(self.batches(fields, self.source.where), self.origin)
        self.find_spans(rows)
        ends = np.minimum(rows["end"], _of_next_row(rows, "start") - 1)
        rows["first"] = months_of_days(rows["start"])
        rows["last"] = last_whole_months(np.minimum(ends, LAST_DAY))
        self.keep(rows, rows["first"] <= rows["last"], "holds on no month's last day")
        values = {column: rows[column] for column in columns}
        return Rows(list(self.codes), rows["asset"], rows["first"], values, until=rows["last"])

    def label(self, rows: RowBatch, row: int | np.integer) -> str:
        """Return a row's identifier, as a message shows it."""
        return repr(list(self.codes)[rows["asset"][row]])

    def keep(self, rows: RowBatch, kept: np.ndarray, rule: str) -> None:
        """Keep the marked rows, and count the others under the `rule` that drops them."""
        self.ledger.drop(rule, (~kept).sum())
        if not kept.any():
            raise DataError(f"No row of {self.origin} is left ({self.ledger.describe_dropped()}).")
        keep_rows(rows, kept)

    def drop_equal_rows(self, rows: RowBatch) -> None:
        """Let rows that agree in all that was read count once."""
        is_repeat = pd.DataFrame(dict(enumerate(rows.values()))).duplicated()
        self.keep(rows, ~is_repeat.to_numpy(), "repeated")


class IntervalReader(SpanReader):
    """Reads rows with a first and a last day, such as the spells of stocks in an index.

    Its column `member` is 1 where a row holds, and 0 elsewhere.
    """

    def date_fields(self) -> dict[str, Date]:
        return {
            "start": Date(str(self.source.start_date), optional=True),
            "end": Date(str(self.source.end_date), optional=True, ends_month=True),
        }

    def names(self) -> list[str]:
        return [MEMBER, *(name for name in super().names() if not is_among(name, MEMBER))]

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        members = [column for column in columns if column.name == MEMBER]
        if members and is_among(MEMBER, *super().names()):
            raise DataError(
                f"{self.origin} has a column {MEMBER!r}, but in formulas that name says whether a "
                "row holds. Rename the file's column."
            )
        others = [column for column in columns if column not in members]
        rows = super().read(others, outcomes)
        for column in members:
            column.refuse_comparison_with_text()
            rows.values[column] = np.ones(len(rows.assets))
            rows.elsewhere[column] = 0.0
        if others:
            self.ledger.notes.append(
                f"Taken as known from each row's start: {', '.join(c.name for c in others)}. "
                "A column that describes the row's end would show the future."
            )
        return rows

    def find_spans(self, rows: RowBatch) -> None:
        self._fill_starts(rows)
        self.drop_equal_rows(rows)
        keep_rows(rows, np.lexsort((rows["end"], rows["start"], rows["asset"])))
        if (backward := np.flatnonzero(rows["end"] < rows["start"])).size:
            raise DataError(
                f"{self.origin} has {counted(backward.size, 'row')} with an end before the start, "
                f"such as {self.label(rows, backward[0])} {_interval(rows, backward[0])}. Correct "
                f"the file, or check {self.key}start_date and {self.key}end_date."
            )
        next_start = _of_next_row(rows, "start")
        if (overlapping := np.flatnonzero(_is_followed(rows) & (next_start < rows["end"]))).size:
            row = overlapping[0]
            raise DataError(
                f"{self.origin} has {counted(overlapping.size, 'row')} that the asset's next row "
                f"overlaps, such as {self.label(rows, row)} {_interval(rows, row)} and "
                f"{_interval(rows, row + 1)}. Correct the file or, if it holds several indices, "
                f"choose one with {self.key}where."
            )
        self._describe(rows, n_touching=(_is_followed(rows) & (next_start == rows["end"])).sum())

    def _fill_starts(self, rows: RowBatch) -> None:
        """Start the rows without a start on the recipe's day, or ask for one."""
        empty = np.flatnonzero(rows["start"] == NO_DATE)
        if not empty.size:
            return
        found = f"{counted(empty.size, 'row')} without a start"
        if (day := self.source.default_start) is None:
            raise DataError(
                f"{self.origin} has {found} in the column {self.source.start_date!r}, such as "
                f"that of {self.label(rows, empty[0])}. If such a row held when the file's record "
                f'began, set {self.key}default_start to that day, as "1996-01-02".'
            )
        rows["start"][empty] = parse_date(day)
        self.ledger.notes.append(f"{found}, taken to hold from {day}.")

    def _describe(self, rows: RowBatch, n_touching: int) -> None:
        """Tell the audit how the intervals were read."""
        is_open = rows["end"] == NO_DATE
        days = np.append(rows["start"], rows["end"][~is_open])
        self.details["last"] = month_text(months_of_days(days).max())
        self.ledger.notes += [
            f"A row of {self._asset!r} holds from {self.source.start_date!r} to "
            f"{self.source.end_date!r}, both days included.",
            f"Assets: {len(self.codes):,}, of which {len(set(rows['asset'][_is_followed(rows)])):,}"
            f" have several rows. Rows without an end, which hold to the panel's last month: "
            f"{is_open.sum():,}.",
        ]
        if n_touching:
            self.ledger.notes.append(
                f"Rows that end on the day on which the next starts, and give it that day: "
                f"{n_touching:,}."
            )
        if is_open.all():
            self.ledger.notes.append(
                "Check the file: no row ever ends. A list of today's members leaves out those "
                "that failed, which uses hindsight."
            )


class FilingReader(SpanReader):
    """Reads accounts with the end of their period and the day on which they were filed.

    On any day, the row that holds is the latest filing for the latest period filed so far.
    """

    def date_fields(self) -> dict[str, Date]:
        return {
            "period": Date(str(self.source.period_end), ends_month=True),
            "start": Date(str(self.source.filed), optional=True, ends_month=True),
        }

    def find_spans(self, rows: RowBatch) -> None:
        self._drop_undated(rows)
        if (early := np.flatnonzero(rows["start"] < rows["period"])).size:
            raise DataError(
                f"{self.origin} has {counted(early.size, 'row')} filed before the period's end, "
                f"such as {self._filing(rows, early[0])}. Correct the file, or check "
                f"{self.key}filed and {self.key}period_end."
            )
        self.drop_equal_rows(rows)
        # Vendors round a period's last day in different ways, so its month identifies it.
        rows["month"] = months_of_days(rows["period"])
        keep_rows(rows, np.lexsort((rows["month"], rows["start"], rows["asset"])))
        self._settle_conflicts(rows)
        self._describe(rows)
        periods = pack_months(rows["asset"], rows["month"])
        is_latest = periods == np.maximum.accumulate(periods)
        self.keep(rows, is_latest, "a later period had been filed before")
        rows["end"] = last_days(rows["month"] + self.source.max_age)
        self.keep(rows, rows["start"] <= rows["end"], "older than max_age when it was filed")

    def _filing(self, rows: RowBatch, row: int | np.integer) -> str:
        return (
            f"{self.label(rows, row)} for the period to {day_text(rows['period'][row])}, filed on "
            f"{day_text(rows['start'][row])}"
        )

    def _drop_undated(self, rows: RowBatch) -> None:
        """Leave out the rows of which nobody can say when they became known."""
        is_dated = rows["start"] != NO_DATE
        labels = list(self.codes)
        if names := [repr(labels[asset]) for asset in np.unique(rows["asset"][~is_dated])]:
            self.ledger.notes.append(
                f"Check the rows without a day in {self.source.filed!r}, which are not used. "
                f"They belong to {first_few(names)}."
            )
        self.keep(rows, is_dated, "no day of filing")

    def _settle_conflicts(self, rows: RowBatch) -> None:
        """Leave one of the sorted rows for each asset, period and day of filing."""
        has_twin = _of_next_row(rows, "start") == rows["start"]
        has_twin &= _of_next_row(rows, "month") == rows["month"]
        choice = self.source.duplicates
        if has_twin.any() and choice == "refuse":
            raise DataError(
                f"{self.origin} has two different rows of {self._filing(rows, has_twin.argmax())}. "
                "If it mixes kinds of report, such as quarters and years, choose one with "
                f'{self.key}where. Otherwise set {self.key}duplicates to "first" or "last".'
            )
        is_dropped = has_twin if choice == "last" else np.roll(has_twin, 1)
        self.keep(rows, ~is_dropped, f"not the {choice} of its period and day")

    def _describe(self, rows: RowBatch) -> None:
        """Tell the audit how the filings were read."""
        _, originals = np.unique(pack_months(rows["asset"], rows["month"]), return_index=True)
        delays = (rows["start"] - rows["period"])[originals]
        self.ledger.notes += [
            f"A row of {self._asset!r} holds from {self.source.filed!r} until a later filing "
            f"replaces it, and at most {counted(self.source.max_age, 'month')} after "
            f"{self.source.period_end!r}.",
            f"Periods: {len(originals):,}, first filed {delays.min():,} to {delays.max():,} days "
            f"after their end (median {np.median(delays):,.0f}). "
            f"Restatements: {len(rows['asset']) - len(originals):,}.",
        ]
        if n_instant := int((delays == 0).sum()):
            self.ledger.notes.append(
                f"Check {self.key}filed: accounts that are filed on their period's last day may "
                f"show the future, and the file has {counted(n_instant, 'such period')}."
            )


def _is_followed(rows: RowBatch) -> np.ndarray:
    """Mark the rows whose next row belongs to the same asset."""
    return np.diff(rows["asset"], append=-1) == 0


def _of_next_row(rows: RowBatch, name: str) -> np.ndarray:
    """Return a date of the same asset's next row, or `NO_DATE` in an asset's last row."""
    return np.where(_is_followed(rows), np.roll(rows[name], -1), NO_DATE)


def _interval(rows: RowBatch, row: int | np.integer) -> str:
    end = "without an end" if rows["end"][row] == NO_DATE else f"to {day_text(rows['end'][row])}"
    return f"from {day_text(rows['start'][row])} {end}"
