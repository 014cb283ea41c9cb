"""Tables in workbooks, Parquet, Stata and SAS files and pandas frames, and the choice of reader."""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from twopass.errors import DataError, suggest
from twopass.sources.files.delimited import DelimitedTable
from twopass.sources.files.header import ROWS_ABOVE_HEADER, find_header, no_header
from twopass.sources.files.names import matches
from twopass.sources.files.stacked import find_stacked, stacked_from_names
from twopass.sources.files.table import BATCH_ROWS, SourceTable
from twopass.sources.files.unpack import File

_CELLS_IN_A_BATCH = 4_000_000
_XPORT_CARD = 80
_SAS_DATE_FORMATS = ("DATE", "YYMM", "MMDDYY", "DDMMYY", "MONYY", "E8601DA")


def open_table(file: File, landmarks: Sequence[str]) -> SourceTable:
    """Open any table. Its header is the first row that names one of the `landmarks`."""
    match file.format():
        case "text":
            return DelimitedTable(file, landmarks)
        case "excel":
            return _workbook_table(file, landmarks)
        case "parquet":
            return ParquetTable(file)
        case package:
            return StatisticsTable(file, package)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class CellTable(SourceTable):
    """Rows of text that are already in memory."""

    has_excel_dates = True

    def __init__(self, origin: str, names: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self.origin, self.names, self._rows = origin, list(names), rows

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        yield [
            pa.array([(row[i] or None) if i < len(row) else None for row in self._rows], "string")
            for i in positions
        ]


def read_sheets(file: File, max_rows: int | None = None, only: str | None = None) -> dict[str, Any]:
    """A workbook's cells as rows of text, by sheet."""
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
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float):
        shown = cell.number_format or ""
        if "%" in shown and '"%"' not in shown and "\\%" not in shown:
            return f"{Decimal(repr(value)).scaleb(2):f}%"
        if isinstance(value, int) and set(shown) == {"0"}:
            return str(value).zfill(len(shown))
        # A fourth decimal keeps 1.234 from ever passing for 1234.
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(value).strip()


def _workbook_table(file: File, landmarks: Sequence[str]) -> SourceTable:
    tops = read_sheets(file, ROWS_ABOVE_HEADER)
    stacks = {name: stack for name, rows in tops.items() if (stack := find_stacked(rows))}
    if len(stacks) == 1 == sum(any(map(any, rows)) for rows in tops.values()):
        ((name, (stacked, last)),) = stacks.items()
        rows = read_sheets(file, only=name)[name][last + 1 :]
        table = CellTable(str(file), stacked.names(landmarks[0]), rows)
        table.stacked = stacked
        return table
    for landmark in landmarks:
        found = {name: find_header(rows, [landmark]) for name, rows in tops.items()}
        if headers := {name: row for name, row in found.items() if row is not None}:
            break
    else:
        raise no_header(file, landmarks, (row for rows in tops.values() for row in rows))
    if len(headers) > 1:
        raise DataError(
            f"{file} has a table on each of the sheets {', '.join(headers)}. "
            f"Name one with {file.key}sheet."
        )
    ((name, header),) = headers.items()
    rows = read_sheets(file, only=name)[name]
    return CellTable(str(file), rows[header], rows[header + 1 :])


class ParquetTable(SourceTable):
    def __init__(self, file: File) -> None:
        self.file, self.origin = file, str(file)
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
            self.stacked, self.names = stacked, stacked.names("")

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        names = [self._stored[i] for i in positions]
        with self.file.seekable() as stream:
            parquet = pyarrow.parquet.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
            columns = list(dict.fromkeys(names))
            for batch in parquet.iter_batches(BATCH_ROWS, columns=columns, use_threads=False):
                yield [self._cells(name, batch.column(name)) for name in names]

    def _cells(self, name: str, cells: pa.Array) -> pa.Array:
        if name not in self._periods:
            return cells
        counts = getattr(cells, "storage", cells).fill_null(pd.NaT.value).to_numpy()
        return _to_arrow(pd.Series(pd.arrays.PeriodArray(counts, dtype=self._periods[name])))


class StatisticsTable(SourceTable):
    """A Stata or SAS file. These store whole rows, so batches are short when rows are long."""

    def __init__(self, file: File, package: str) -> None:
        self.file, self.origin, self._package = file, str(file), package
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
        with self.file.seekable() as stream:
            with _quietly():
                if self._package == "stata":
                    reader = pd.read_stata(stream, chunksize=rows, convert_categoricals=False)
                else:
                    encoding = self.file.encoding or "latin-1"
                    reader = pd.read_sas(
                        stream, format=self._package, chunksize=rows, encoding=encoding
                    )
            if self._package == "xport":
                reader.nobs = _count_xport_rows(stream, reader, self.file)
            with reader:
                while True:
                    with _quietly():
                        frame = next(reader, None)
                    if frame is None:
                        return
                    yield _mend_xport(frame, reader.fields) if self._package == "xport" else frame


def _count_xport_rows(stream: IO[bytes], reader: Any, file: File) -> int:
    """pandas passes over a cut file, and takes blank text in the last rows for padding."""
    length, size = reader.record_length, stream.seek(0, 2) - reader.record_start
    # Blanks fill up the last card of 80 bytes, so no row can end before that card.
    stream.seek(reader.record_start + max(size - _XPORT_CARD, 0))
    last_card = stream.read()
    used = size - len(last_card) + max(len(last_card.rstrip(b" ")), 1)
    rows = -(-used // length) if size else 0
    if size % _XPORT_CARD or rows * length > size:
        raise DataError(f"{file} ends in the middle of a row: it is cut short. Copy it again.")
    stream.seek(reader.record_start)
    return int(rows)


def _mend_xport(frame: pd.DataFrame, fields: list[dict[str, Any]]) -> pd.DataFrame:
    """pandas reads a transport file's zero as 5e-79, and leaves its dates as day counts."""
    for name, field in zip(frame.columns, fields, strict=True):
        if field["ntype"] == "numeric":
            frame[name] = frame[name].mask(frame[name].abs() < 1e-78, 0.0)
            shown = field["nform"].decode().upper()
            if shown.startswith(_SAS_DATE_FORMATS):
                unit = "s" if shown.startswith("DATETIME") else "D"
                frame[name] = pd.to_datetime(frame[name], unit=unit, origin="1960-01-01")
    return frame


class FrameTable(SourceTable):
    def __init__(self, origin: str, frame: pd.DataFrame) -> None:
        self.origin, self._frame = origin, frame
        self.names = [
            str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()
            for name in frame.columns
        ]

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for start in range(0, len(self._frame), BATCH_ROWS):
            rows = self._frame.iloc[start : start + BATCH_ROWS]
            yield [_to_arrow(rows.iloc[:, i]) for i in positions]


def _is_best_as_text(column: pd.Series) -> bool:
    """Arrow has no plain type for intervals, and would move times of several zones into one."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if isinstance(values.dtype, pd.IntervalDtype):
        return True
    first = values.dropna().array[:1] if values.dtype == object else ()
    return any(isinstance(v, pd.Interval) or getattr(v, "tzinfo", None) for v in first)


def _to_arrow(column: pd.Series) -> pa.Array:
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
