"""Delimited text, parsed by Arrow a few megabytes at a time."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.csv

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.header import ROWS_ABOVE_HEADER, find_header, no_header
from twopass.sources.files.names import fold
from twopass.sources.files.stacked import LINES_OF_A_STACK, find_stacked
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File

DELIMITERS = ("\t", ";", "|", ",")
CHUNK_CHARACTERS = 1 << 23
_LINES_IN_A_CELL = 100
_ONLY_NUMBERS = re.compile(r"([0-9][-+0-9.,;:|/\s]*)?")


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.replace("\ufeff", "").strip() for cell in cells]


def read_line(text: TextIO, file: File) -> str:
    line = text.readline(limits.LINE_LENGTH + 1)
    limits.check_limit(
        len(line), limits.LINE_LENGTH, f"Characters in a line of {file}", "Is it a table?"
    )
    return line


class DelimitedTable(SourceTable):
    has_excel_dates = True

    def __init__(self, file: File, landmarks: Sequence[str]) -> None:
        self.file, self.origin = file, str(file)
        with file.text() as text:
            lines = [read_line(text, file) for _ in range(ROWS_ABOVE_HEADER)]
        number, self._delimiter, self.names = self._find_header(lines, landmarks)
        self._lines_to_skip = number + 1
        if self._delimiter != ",":
            self.usual_decimal = None
        below = (split_line(line, self._delimiter) for line in lines[number + 1 :])
        first_row = next(filter(any, below), [])
        # Some programs end the rows with a delimiter but not the header, or the reverse.
        if len(first_row) > len(self.names) and not any(first_row[len(self.names) :]):
            self.names += [""] * (len(first_row) - len(self.names))
        elif any(first_row) and not any(self.names[len(first_row) :]):
            self.names = self.names[: len(first_row)]

    def _find_header(
        self, lines: Sequence[str], landmarks: Sequence[str]
    ) -> tuple[int, str, list[str]]:
        """The number of the header's last line, the delimiter, and the names."""
        top = lines[:LINES_OF_A_STACK]
        # Splitting every line four ways would take longer than to read a small file.
        worded = [i for i, line in enumerate(lines) if not _ONLY_NUMBERS.fullmatch(line)]
        for delimiter in DELIMITERS if len(worded) > 1 else ():
            if any(delimiter in line for line in top) and (
                stack := find_stacked([split_line(line, delimiter) for line in top])
            ):
                self.stacked, number = stack
                return number, delimiter, self.stacked.names(landmarks[0])
        words = [fold(name).split('"')[0] for name in landmarks if name]
        starts = DELIMITERS if "" in landmarks else ()
        if any(map(_ONLY_NUMBERS.fullmatch, words)):
            worded = list(range(len(lines)))
        places = [
            (i, delimiter)
            for i, folded in ((i, fold(lines[i])) for i in worded)
            if any(word in folded for word in words)
            or lines[i].lstrip(' "\ufeff').startswith(starts)
            for delimiter in DELIMITERS
        ]
        rows = [split_line(lines[i], delimiter) for i, delimiter in places]
        if (found := find_header(rows, landmarks)) is None:
            rows = [split_line(line, delimiter) for line in lines for delimiter in DELIMITERS]
            raise no_header(self.file, landmarks, rows)
        return *places[found], rows[found]

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        wanted = [str(position) for position in dict.fromkeys(positions)]
        convert = pyarrow.csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        )
        with self.file.text() as text:
            for _ in range(self._lines_to_skip):
                read_line(text, self.file)
            characters, self.surplus = 0, (0, "")
            while chunk := self._next_chunk(text):
                characters += len(chunk)
                self.file.check_size(characters, streamed=True)
                if chunk := chunk.rstrip("\x1a"):
                    table = self._parse(chunk, convert)
                    yield [table[str(position)].combine_chunks() for position in positions]

    def _next_chunk(self, text: TextIO) -> str:
        """Whole lines that do not end inside a quoted cell."""
        chunk = text.read(CHUNK_CHARACTERS) + read_line(text, self.file)
        quotes = chunk.count('"') if '"' in chunk else 0
        more: list[str] = []
        while quotes % 2 and len(more) < _LINES_IN_A_CELL:
            more.append(read_line(text, self.file))
            quotes += more[-1].count('"')
        chunk += "".join(more)
        if quotes % 2:
            # An inch mark is harmless, but a quote left open would swallow the rows below it.
            try:
                for _ in csv.reader(io.StringIO(chunk), delimiter=self._delimiter, strict=True):
                    pass
            except csv.Error:
                raise DataError(f"{self.file} has a quotation mark that never closes.") from None
        return chunk

    def _evened(self, chunk: str) -> str:
        """The rows, with empty cells added or removed beyond the last column that has a name."""
        width = len(self.names)
        named = max(i for i, name in enumerate(self.names) if name) + 1
        result = io.StringIO()
        writer = csv.writer(result, delimiter=self._delimiter, lineterminator="\n")
        for row in csv.reader(io.StringIO(chunk), delimiter=self._delimiter):
            if len(row) != width and len(row) >= named and not "".join(row[named:]).strip():
                if len(row) > width and any(row):
                    count, first = self.surplus
                    self.surplus = count + 1, first or self._delimiter.join(row)[:80]
                row = row[:named] + [""] * (width - named)
            writer.writerow(row)
        return result.getvalue()

    def _parse(self, chunk: str, convert: Any) -> pa.Table:
        ragged: list[Any] = []

        def on_ragged_row(row: Any) -> str:
            if not any(split_line(row.text, self._delimiter) or [row.text.strip()]):
                return "skip"
            ragged.append(row)
            return "error"

        if '"' in chunk and f'{self._delimiter} "' in chunk:
            chunk = re.sub(f'{re.escape(self._delimiter)} +"', f'{self._delimiter}"', chunk)
        content = chunk.encode()
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(
                    column_names=[str(i) for i in range(len(self.names))],
                    block_size=len(content) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=on_ragged_row,
                ),
                convert,
            )
        except pa.ArrowInvalid:
            if not ragged:
                raise
            if (even := self._evened(chunk)) != chunk:
                return self._parse(even, convert)
            raise DataError(
                f"{self.file} has {len(self.names)} columns, but this row has "
                f"{ragged[0].actual_columns}: {ragged[0].text[:120]!r}. Is the file cut short, "
                "or does a cell hold the delimiter without quotes?"
            ) from None
