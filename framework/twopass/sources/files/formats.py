"""Tables in workbooks, Parquet, Stata and SAS files and pandas frames, and the choice of reader."""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from twopass.errors import DataError, suggest
from twopass.sources.files.delimited import DelimitedTable
from twopass.sources.files.header import ROWS_ABOVE_HEADER, find_header, no_header
from twopass.sources.files.names import matches
from twopass.sources.files.sas_transport import TransportFile
from twopass.sources.files.stacked import find_stacked, stacked_from_names
from twopass.sources.files.table import BATCH_ROWS, SourceTable
from twopass.sources.files.unpack import File

_CELLS_IN_A_BATCH = 4_000_000


def open_table(file: File, header_names: Sequence[str]) -> SourceTable:
    """Open a table in any format. Its header is a row that holds one of `header_names`."""
    match file.format():
        case "text":
            return DelimitedTable(file, header_names)
        case "excel":
            return _workbook_table(file, header_names)
        case "parquet":
            return ParquetTable(file)
        case package:
            return StatisticsTable(file, package)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the warnings of another library's parser."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class CellTable(SourceTable):
    """A table whose rows are already in memory, as text."""

    has_excel_dates = True

    def __init__(self, origin: str, names: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.origin = origin
        self.names = list(names)
        self._rows = rows

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        yield [
            pa.array([(row[i] or None) if i < len(row) else None for row in self._rows], "string")
            for i in positions
        ]


def read_sheets(file: File, max_rows: int | None = None, only: str | None = None) -> dict[str, Any]:
    """Return a workbook's cells as rows of text, by sheet."""
    import openpyxl

    with file.seekable() as stream, _quietly():
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        names = [sheet.title for sheet in book.worksheets]
        if (wanted := only or file.sheet) is not None:
            if not matches(wanted, names):
                raise DataError(f"{file} has no sheet {wanted!r}. {suggest(wanted, names)}")
            names = matches(wanted, names)
        sheets = {}
        for name in names:
            # The size that a sheet declares can be too small, which would cut off rows.
            book[name].reset_dimensions()
            rows = islice(book[name].iter_rows(), max_rows)
            sheets[name] = [[_cell_text(cell) for cell in row] for row in rows]
        book.close()
    return sheets


def _cell_text(cell: Any) -> str:
    """Return a workbook's cell as text, with the percent sign or leading zeros that it shows."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float):
        shown = cell.number_format or ""
        # A percent sign in quotes or after a backslash is mere text, and scales nothing.
        if "%" in shown and '"%"' not in shown and "\\%" not in shown:
            return f"{Decimal(repr(value)).scaleb(2):f}%"
        if isinstance(value, int) and set(shown) == {"0"}:
            return str(value).zfill(len(shown))
        # A fourth decimal keeps 1.234 from ever passing for 1234.
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(value).strip()


def _workbook_table(file: File, header_names: Sequence[str]) -> SourceTable:
    """Return the table on the one sheet that has the expected header."""
    tops = read_sheets(file, ROWS_ABOVE_HEADER)
    filled = [name for name, rows in tops.items() if any(map(any, rows))]
    if len(filled) == 1 and (stack := find_stacked(tops[filled[0]])):
        name = filled[0]
        rows = read_sheets(file, only=name)[name][stack.last_row + 1 :]
        table = CellTable(str(file), stack.header.names(header_names[0]), rows)
        table.stacked = stack.header
        return table
    for header_name in header_names:
        found = {name: find_header(rows, [header_name]) for name, rows in tops.items()}
        if headers := {name: row for name, row in found.items() if row is not None}:
            break
    else:
        raise no_header(file, header_names, (row for rows in tops.values() for row in rows))
    if len(headers) > 1:
        raise DataError(
            f"{file} has a table on each of the sheets {', '.join(headers)}. "
            f"Name one with {file.key}sheet."
        )
    name, header = headers.popitem()
    rows = read_sheets(file, only=name)[name]
    return CellTable(str(file), rows[header], rows[header + 1 :])


class ParquetTable(SourceTable):
    """A table in a Parquet file, of which only the wanted columns are read."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.origin = str(file)
        with file.seekable() as stream:
            schema = pyarrow.parquet.ParquetFile(stream).schema_arrow
            # pandas stores a period as a count, and its kind beside the table.
            self._periods = {
                column["field_name"]: column["numpy_type"]
                for column in (schema.pandas_metadata or {}).get("columns", [])
                if str(column.get("numpy_type")).startswith("period[")
            }
        self._stored = schema.names
        self.names = [name.strip() for name in self._stored]
        if stacked := stacked_from_names(self.names):
            self.stacked = stacked
            self.names = stacked.names("")

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        names = [self._stored[i] for i in positions]
        with self.file.seekable() as stream:
            parquet = pyarrow.parquet.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
            columns = list(dict.fromkeys(names))
            rows = min(BATCH_ROWS, _CELLS_IN_A_BATCH // len(columns))
            for batch in parquet.iter_batches(rows, columns=columns, use_threads=False):
                yield [self._cells(name, batch.column(name)) for name in names]

    def _cells(self, name: str, cells: pa.Array) -> pa.Array:
        """Return a column's cells, with pandas' periods turned into dates."""
        if name not in self._periods:
            return cells
        counts = getattr(cells, "storage", cells).fill_null(pd.NaT.value).to_numpy()
        return _to_arrow(pd.Series(pd.arrays.PeriodArray(counts, dtype=self._periods[name])))


class StatisticsTable(SourceTable):
    """A Stata or SAS file. These store whole rows, so batches are short when rows are long."""

    def __init__(self, file: File, package: str) -> None:
        self.file = file
        self.origin = str(file)
        self._package = package
        self.names = []
        for frame in self._frames(1):
            self.names = [str(name) for name in frame.columns]
            break
        if not self.names:
            raise DataError(f"{file} has no rows.")

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for frame in self._frames(min(BATCH_ROWS, _CELLS_IN_A_BATCH // len(self.names))):
            yield [_to_arrow(frame.iloc[:, i]) for i in positions]

    def _frames(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield the file as frames of so many rows."""
        encoding = self.file.encoding or "latin-1"
        with self.file.seekable() as stream:
            with _quietly():
                if self._package == "stata":
                    reader = pd.read_stata(stream, chunksize=rows, convert_categoricals=False)
                elif self._package == "xport":
                    reader = TransportFile(stream, self.origin, rows, encoding)
                else:
                    reader = pd.read_sas(
                        stream, format="sas7bdat", chunksize=rows, encoding=encoding
                    )
            with reader:
                while True:
                    with _quietly():
                        frame = next(reader, None)
                    if frame is None:
                        return
                    yield frame


class FrameTable(SourceTable):
    """A table in a pandas frame."""

    has_missing_values = True

    def __init__(self, origin: str, frame: pd.DataFrame) -> None:
        self.origin = origin
        self._frame = frame
        self.names = [
            str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()
            for name in frame.columns
        ]

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for start in range(0, len(self._frame), BATCH_ROWS):
            rows = self._frame.iloc[start : start + BATCH_ROWS]
            yield [_to_arrow(rows.iloc[:, i]) for i in positions]


def _is_best_as_text(column: pd.Series) -> bool:
    """Return whether a column should go to Arrow as text.

    Arrow has no plain type for intervals, and would move times of several zones into one.
    """
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if isinstance(values.dtype, pd.IntervalDtype):
        return True
    first = values.dropna().array[:1] if values.dtype == object else ()
    return any(isinstance(value, pd.Interval) or getattr(value, "tzinfo", None) for value in first)


def _to_arrow(column: pd.Series) -> pa.Array:
    """Convert a pandas column to Arrow, as text if its values have no common type."""
    if isinstance(getattr(column.dtype, "categories", None), pd.PeriodIndex):
        column = column.astype(column.cat.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        # A quarter or a year is not over until its last day.
        column = column.dt.asfreq("D", how="end").dt.to_timestamp()
    try:
        array = None if _is_best_as_text(column) else pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is None:
        cells = [
            None if gap else str(cell) for cell, gap in zip(column, column.isna(), strict=True)
        ]
        array = pa.array(cells, "string")
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
