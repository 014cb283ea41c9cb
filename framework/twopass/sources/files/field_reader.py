"""The one table reader: chosen columns of any table, as typed arrays."""

import datetime
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.dates import (
    day_first_evidence,
    is_bare_month,
    last_days,
    months_of_days,
    parse_date,
    plain_days,
    serial_evidence,
)
from twopass.sources.files.dialect import Dialect
from twopass.sources.files.fields import (
    NO_DATE,
    NO_LABEL,
    Category,
    Date,
    Field,
    Flag,
    Label,
    Ledger,
    Number,
    RowBatch,
)
from twopass.sources.files.label_rows import count_label_rows
from twopass.sources.files.names import fold, identifier, is_among
from twopass.sources.files.numbers import (
    MISSING_WORDS,
    SPREADSHEET_ERROR,
    BadCell,
    count_errors,
    decimal_evidence,
    is_compound,
    is_mostly_numbers,
    is_mostly_words,
    is_text,
    parse_numbers,
    plain_cells,
    proves_point,
)
from twopass.sources.files.table import SourceTable
from twopass.sources.files.time_zones import ambiguous_utc_time, in_zone

# SAS's B and E: from the beginning, and to the end.
_OPEN_ENDS = (*MISSING_WORDS, "b", ".b", "e", ".e", "nat")
# What pandas leaves of a missing value when a column is made text.
_PRINTED_GAPS = ("nan", "<NA>")
# Three zeros could be thousands.
_ZERO_DECIMALS = re.compile(r"(?<=\d)[.,](0{1,2}|0{4,})$")
_WHOLE_NUMBER = re.compile(r"'?(\d{1,3}([,.'\s]\d{3})+|\d{1,30})([.,]0+)?")
_ROWS_OF_A_FIRST_LOOK = 1000


class FieldReader:
    """Reads fields from one table, and settles its decimal mark and order of day and month.

    `key` is the prefix of the recipe's keys in messages, and `ledger` counts the rows.
    """

    def __init__(self, table: SourceTable, source: Dialect, key: str, ledger: Ledger) -> None:
        self.table = table
        self.source = source
        self.key = key
        self.ledger = ledger
        self._mark = "."
        self._stated_missing = {fold(_as_text(code)) for code in source.missing}
        # For these two, None means that no date has shown it yet.
        self._day_first: bool | None = None
        self._serials: bool | None = None if table.has_excel_dates else False
        # The day of each text that has been parsed.
        self._days: dict[str, int] = {}
        self._date_columns: list[str] = []
        self._columns_with_numbers: set[str] = set()
        self._first_words: dict[str, BadCell] = {}  # of the columns that began as text

    def batches(
        self, fields: Mapping[Any, Field], where: Mapping[str, Sequence[Any]] | None = None
    ) -> Iterator[RowBatch]:
        """Yield the fields as typed arrays, without the empty rows and those that fail `where`."""
        filters = [Flag(name, tuple(map(str, texts))) for name, texts in (where or {}).items()]
        positions = self.table.positions([spec.column for spec in (*fields.values(), *filters)])
        self._date_columns = [spec.column for spec in fields.values() if isinstance(spec, Date)]
        for columns in self._cells(fields, positions):
            self.ledger.read += len(columns[0])
            keep = _has_content(columns)
            self.ledger.drop("empty", (~keep).sum())
            for flag, cells in zip(filters, columns[len(fields) :], strict=True):
                passes = _flags(cells, flag.texts) == 1
                rule = f"{flag.column} is not {' or '.join(flag.texts)}"
                self.ledger.drop(rule, (keep & ~passes).sum())
                keep &= passes
            if not keep.any():
                continue
            if not keep.all():
                columns = [cells.filter(keep) for cells in columns]
            batch: dict[Hashable, np.ndarray] = {}
            for (name, spec), cells in zip(fields.items(), columns, strict=False):
                with self._explaining_bad_cells(spec.column):
                    batch[name] = self._convert(spec, cells)
            yield batch
        surplus = self.table.surplus
        self.ledger.tally(
            "Rows with empty cells beyond the last column, which are ignored",
            surplus.count,
            f"{surplus.first!r} in {self.table.origin}",
        )

    def _cells(
        self, fields: Mapping[Any, Field], positions: Sequence[int]
    ) -> Iterator[list[pa.Array]]:
        """Yield the table's cells below any rows of labels, once the decimal mark is settled."""
        batches = ([plain_cells(cells) for cells in raw] for raw in self.table.batches(positions))
        if (first := next(batches, None)) is None:
            return
        specs = list(fields.values())
        dates = [i for i, spec in enumerate(specs) if isinstance(spec, Date) and not spec.optional]
        dates += [i for i, name in enumerate(fields) if name == "year"]
        numbers = [i for i, spec in enumerate(specs) if isinstance(spec, Number)]
        if dates and (count := count_label_rows(first[dates[0]], [first[i] for i in numbers])):
            shown = ", ".join(_as_text(cells[count - 1].as_py()) for cells in first[:4])
            self.ledger.read += count
            self.ledger.drop("labels or units under the header", count)
            self.ledger.tally(
                "Rows of labels or units, left out", count, f"{shown!r} in {self.table.origin}"
            )
            first = [cells[count:] for cells in first]
        self._settle_mark([specs[i].column for i in numbers], [first[i] for i in numbers])
        yield first
        del first  # Free the first batch before the next is read.
        yield from batches

    @contextmanager
    def _explaining_bad_cells(self, column: str) -> Iterator[None]:
        """Turn a `BadCell` into a message that names the table, the column and the remedy."""
        try:
            yield
        except BadCell as bad:
            cell = "an empty cell" if bad.cell == "" else repr(bad.cell)[:80]
            fix = f", set {self.key}{bad.key}." if bad.key else "."
            raise DataError(
                f"{self.table.origin}: the column {column!r} holds {cell}, {bad.problem}{fix}"
            ) from None

    def _convert(self, spec: Field, cells: pa.Array) -> np.ndarray:
        if isinstance(spec, Number):
            if spec.may_be_text:
                return self._numbers_unless_text(spec, cells)
            return self._numbers(spec, cells)
        if isinstance(spec, Flag):
            return _flags(cells, spec.texts)
        if isinstance(spec, Date):
            return self._dates(spec, cells)
        texts, codes = _distinct(cells)
        if isinstance(spec, Category):
            counts = np.bincount(codes)
            found = [self._category_code(spec, *pair) for pair in zip(texts, counts, strict=True)]
            return np.array(found)[codes]
        numbers = [_label_code(spec, text) for text in texts]
        limits.check_limit(
            len(spec.codes),
            limits.ASSETS,
            f"Identifiers in the column {spec.column!r} of {self.table.origin}",
            "Is that the column of the assets?",
        )
        return np.array(numbers, np.int32)[codes]

    def _category_code(self, spec: Category, text: str, n_rows: int) -> float:
        """Return a category's number, and tell the audit of a word that may or may not be one."""
        text = _ZERO_DECIMALS.sub("", text)
        if not text or fold(text) in self._stated_missing:
            return np.nan
        is_error = re.match(SPREADSHEET_ERROR, fold(text))
        if (is_error or fold(text) in MISSING_WORDS) and not is_among(text, *spec.labels):
            if not self.table.has_missing_values:
                what = f"Categories read as missing, unless {self.key}labels lists them"
                self.ledger.tally(what, n_rows, repr(text))
                return np.nan
            if is_error or text in _PRINTED_GAPS:
                self.ledger.tally("Categories read as missing", n_rows, repr(text))
                return np.nan
            what = f"Categories kept as labels, unless {self.key}missing lists them"
            self.ledger.tally(what, n_rows, repr(text))
        return float(spec.codes.setdefault(identifier(text), len(spec.codes)))

    def _numbers_unless_text(self, spec: Number, cells: pa.Array) -> np.ndarray:
        """Read a column that only a pattern asks for. A word among numbers is still an error."""
        if (word := self._first_words.get(spec.column)) is not None:
            if is_mostly_numbers(cells):
                raise word
            return np.full(len(cells), np.nan)
        try:
            values = self._numbers(spec, cells)
        except BadCell as bad:
            if spec.column in self._columns_with_numbers or not is_mostly_words(cells):
                raise
            self._first_words[spec.column] = bad
            self.ledger.text_columns.add(spec.column)
            return np.full(len(cells), np.nan)
        if not np.isnan(values).all():
            self._columns_with_numbers.add(spec.column)
        return values

    def _numbers(self, spec: Number, cells: pa.Array) -> np.ndarray:
        missing = [*self.source.missing, *spec.missing]
        values, has_percent_sign = parse_numbers(
            cells, mark=self._mark, missing=missing, letters=spec.letters
        )
        if np.isnan(values).sum() > cells.null_count:
            self.ledger.tally(
                "Spreadsheet errors such as #DIV/0!, read as missing",
                count_errors(cells),
                f"{spec.column} in {self.table.origin}",
            )
        if spec.units == "percent":
            values /= 100
        elif has_percent_sign is not None:
            if spec.units is None and (bare := ~has_percent_sign & (np.abs(values) > 0)).any():
                problem = "among cells with a percent sign. To say if it is percent or decimal"
                raise BadCell(cells[int(bare.argmax())].as_py(), problem, f"units.{spec.column}")
            values[has_percent_sign] /= 100
        return values

    def _settle_mark(self, columns: list[str], first: list[pa.Array]) -> None:
        """Find the decimal mark from the columns of numbers, or ask if they are ambiguous."""
        if self.source.decimal or not columns:
            self._mark = self.source.decimal or "."
            return
        first_ambiguous: dict[str, str] = {}
        # The table is read ahead only if its first batch leaves the mark open.
        for batch in chain([first], self.table.batches(self.table.positions(columns))):
            by_column = dict(zip(columns, map(plain_cells, batch), strict=True))
            texts = {name: cells for name, cells in by_column.items() if is_text(cells)}
            if not texts:
                return
            # A few cells nearly always settle it, and a folder may hold thousands of files.
            if self.table.usual_decimal == "." and proves_point(next(iter(texts.values()))):
                return
            for n_rows in (_ROWS_OF_A_FIRST_LOOK, None):
                for name, cells in texts.items():
                    mark, ambiguous = decimal_evidence(cells[:n_rows])
                    if mark:
                        self._mark = mark
                        return
                    usual = self.table.usual_decimal
                    if ambiguous and (usual is None or usual not in ambiguous):
                        first_ambiguous.setdefault(name, ambiguous)
        if first_ambiguous:
            name, cell = next(iter(first_ambiguous.items()))
            with self._explaining_bad_cells(name):
                problem = 'and no number shows whether the decimal mark is "." or ",". To choose'
                raise BadCell(cell, problem, "decimal")

    def _dates(self, spec: Date, cells: pa.Array) -> np.ndarray:
        if self.source.time_zone:
            cells = in_zone(cells, self.source.time_zone)
        elif example := ambiguous_utc_time(cells):
            self.ledger.tally(
                f"Check {self.key}time_zone: times late on a month's last day in UTC are taken "
                "as that month's, but may be the next month's first midnight in the market",
                len(cells),
                f"{example} in {self.table.origin}",
            )
        if self.source.date_format is None and (days := plain_days(cells)) is not None:
            self._serials = False
            return days
        texts, codes = _distinct(cells)
        days = np.array(self._parse_dates(spec, texts), np.int32)
        if spec.ends_month:
            is_month = np.array([is_bare_month(text, self.source.date_format) for text in texts])
            is_month &= days != NO_DATE
            days[is_month] = last_days(months_of_days(days[is_month]))
        return days[codes]

    def _parse_dates(self, spec: Date, texts: list[str]) -> list[int]:
        """Return the day of each text. An ambiguous one is settled by the table's other dates."""
        new = [text for text in texts if text not in self._days]
        if spec.optional:
            new = [text for text in new if fold(text) not in self._stated_missing]
        self._learn_dates(new)
        for text in new:
            if spec.optional and (fold(text) in _OPEN_ENDS or "9999" in text):
                continue
            if not text:
                raise BadCell(text, "in a row that has other values")
            try:
                self._days[text] = self._parse_date(text)
            except BadCell as bad:
                if spec.optional and (bad.key is None or not re.search("[1-9]", text)):
                    problem = "which cannot be read as a date. If it stands for none"
                    raise BadCell(text, problem, "missing") from None
                if bad.key is None:
                    raise
                # What settles this date may lie further down, or in another column.
                positions = [self.table.position(name) for name in self._date_columns]
                for batch in self.table.batches(positions):
                    for cells in batch:
                        other_texts, _ = _distinct(plain_cells(cells))
                        self._learn_dates(other_texts)
                    if self._day_first is not None or self._serials:
                        break
                self._days[text] = self._parse_date(text)
        return [self._days.get(text, NO_DATE) for text in texts]

    def _learn_dates(self, texts: list[str]) -> None:
        """Take from these dates what is still open about the table's way of writing them."""
        if self._day_first is None:
            self._day_first = day_first_evidence(texts)
        if self._serials is None:
            self._serials = serial_evidence(texts)

    def _parse_date(self, text: str) -> int:
        return parse_date(
            text,
            date_format=self.source.date_format,
            day_first=self._day_first,
            serials=bool(self._serials),
        )


def _has_content(columns: list[pa.Array]) -> np.ndarray:
    """Mark the rows in which some cell is not empty."""
    found = np.zeros(len(columns[0]), bool)
    for cells in columns:
        if is_text(cells):
            filled = pc.not_equal(pc.utf8_trim_whitespace(cells), "").fill_null(False)
        else:
            filled = pc.invert(pc.is_null(cells, nan_is_null=True))
        found |= filled.to_numpy(zero_copy_only=False)
        if found.all():
            break
    return found


def _distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """Return each different cell as text, and every row's place among them."""
    if is_compound(cells):
        return _distinct(pa.array([str(cell or "") for cell in cells.to_pylist()]))
    if pa.types.is_timestamp(cells.type):
        if cells.type.tz:
            cells = pc.local_timestamp(cells)
        cells = cells.cast(pa.date32(), safe=False)
    encoded = cells.dictionary_encode(null_encoding="encode")
    return [_as_text(value) for value in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def _as_text(value: object) -> str:
    if value is None or value != value:  # Only NaN differs from itself.
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()


def _flags(cells: pa.Array, wanted: tuple[str, ...]) -> np.ndarray:
    """Return 1 where a cell is one of `wanted`, NaN where it is empty, and else 0."""
    texts, codes = _distinct(cells)
    folded = {fold(text) for text in wanted}
    found = [fold(text) in folded or _ZERO_DECIMALS.sub("", text) in folded for text in texts]
    return np.where([text == "" for text in texts], np.nan, found)[codes]


def _label_code(spec: Label, text: str) -> int:
    """Return an identifier's number, and give a new identifier the next one."""
    if spec.optional and fold(text) in MISSING_WORDS:
        return NO_LABEL
    if not text:
        raise BadCell(text, "in a row that has other values")
    if spec.numeric:
        if not (found := _WHOLE_NUMBER.fullmatch(text)):
            raise BadCell(text, "which is not a whole number")
        text = str(int(re.sub(r"\D", "", found[1])))
    return spec.codes.setdefault(identifier(text), len(spec.codes))
