"""Delimited text, parsed by Arrow a few megabytes at a time."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.csv

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.header import ROWS_ABOVE_HEADER, find_header, no_header
from twopass.sources.files.label_rows import MOST_ROWS, count_credit_rows
from twopass.sources.files.names import fold
from twopass.sources.files.stacked import LINES_OF_A_STACK, find_stacked
from twopass.sources.files.table import SourceTable, SurplusRows
from twopass.sources.files.unpack import File

DELIMITERS = ("\t", ";", "|", ",")
CHUNK_CHARACTERS = 1 << 23
_LINES_IN_A_CELL = 100
_ONLY_NUMBERS = re.compile(r"([0-9][-+0-9.,;:|/\s]*)?")


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line, or none if it cannot be split."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.replace("\ufeff", "").strip() for cell in cells]


def read_line(text: TextIO, file: File) -> str:
    """Read one line, and refuse one that is too long for a table."""
    line = text.readline(limits.LINE_LENGTH + 1)
    # To word the message for every line would take longer than to read it.
    if len(line) > limits.LINE_LENGTH:
        limits.check_limit(
            len(line), limits.LINE_LENGTH, f"Characters in a line of {file}", "Is it a table?"
        )
    return line


@dataclass(frozen=True)
class _Header:
    """The number of the header's last line, the delimiter that splits it, and its names."""

    last_line: int
    delimiter: str
    names: list[str]


class DelimitedTable(SourceTable):
    """A table in a text file, whose delimiter and header are found from its first lines."""

    has_excel_dates = True

    def __init__(self, file: File, header_names: Sequence[str]) -> None:
        self.file = file
        self.origin = str(file)
        with file.text() as text:
            lines = [read_line(text, file) for _ in range(ROWS_ABOVE_HEADER)]
        header = self._find_header(lines, header_names)
        self.names = header.names
        self._delimiter = header.delimiter
        self._lines_to_skip = header.last_line + 1
        if self._delimiter != ",":
            self.usual_decimal = None
        below = (split_line(line, self._delimiter) for line in lines[self._lines_to_skip :])
        first_row = next(filter(any, below), [])
        # Some programs end the rows with a delimiter but not the header, or the reverse.
        if len(first_row) > len(self.names) and not any(first_row[len(self.names) :]):
            self.names += [""] * (len(first_row) - len(self.names))
        elif any(first_row) and not any(self.names[len(first_row) :]):
            self.names = self.names[: len(first_row)]

    def _find_header(self, lines: Sequence[str], header_names: Sequence[str]) -> _Header:
        """Find the header and its delimiter among the first lines of the file."""
        # Splitting every line four ways would take longer than to read a small file.
        worded = [i for i, line in enumerate(lines) if not _ONLY_NUMBERS.fullmatch(line)]
        if len(worded) > 1:
            top = lines[:LINES_OF_A_STACK]
            for delimiter in DELIMITERS:
                if not any(delimiter in line for line in top):
                    continue
                if stack := find_stacked([split_line(line, delimiter) for line in top]):
                    self.stacked = stack.header
                    return _Header(stack.last_row, delimiter, stack.header.names(header_names[0]))
        words = [fold(name).split('"')[0] for name in header_names if name]
        if any(map(_ONLY_NUMBERS.fullmatch, words)):
            worded = list(range(len(lines)))
        candidates = []
        for i in worded:
            folded = fold(lines[i])
            starts_unnamed = "" in header_names and lines[i].lstrip(' "\ufeff').startswith(
                DELIMITERS
            )
            if starts_unnamed or any(word in folded for word in words):
                candidates += [
                    _Header(i, delimiter, split_line(lines[i], delimiter))
                    for delimiter in DELIMITERS
                ]
        found = find_header([candidate.names for candidate in candidates], header_names)
        if found is None:
            rows = [split_line(line, delimiter) for line in lines for delimiter in DELIMITERS]
            raise no_header(self.file, header_names, rows)
        return candidates[found]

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
            characters = 0
            self.surplus = SurplusRows()
            following = self._next_chunk(text)
            while chunk := following:
                characters += len(chunk)
                self.file.check_size(characters, streamed=True)
                following = self._next_chunk(text)
                # Old DOS programs end a file with Ctrl-Z.
                chunk = chunk.rstrip("\x1a")
                if self.may_have_credits and not following:
                    chunk = self._without_credits(chunk)
                if chunk:
                    table = self._parse(chunk, convert)
                    yield [table[str(position)].combine_chunks() for position in positions]

    def _without_credits(self, chunk: str) -> str:
        """Return the last chunk without the lines of words under its table, and record those."""
        if _ONLY_NUMBERS.fullmatch(chunk, chunk.rfind("\n", 0, -1) + 1) and chunk[-2:] != "\n\n":
            return chunk
        lines = chunk.rstrip().rsplit("\n", MOST_ROWS + 1)
        # The line above the first may be the rest of the chunk.
        rows = [[], *(split_line(line, self._delimiter) for line in lines[1:])]
        count = count_credit_rows(rows, lambda cell: chunk.count(f"\n{cell}") > 1)
        kept = lines[: len(lines) - count]
        # An odd number of quotes means that these lines end a cell of several lines.
        if not count or "".join(lines[-count:]).count('"') % 2:
            return chunk
        self.credits = [", ".join(filter(None, row)) for row in rows[-count:] if any(row)]
        return "\n".join([*kept, ""])

    def _next_chunk(self, text: TextIO) -> str:
        """Read some whole lines, and never stop inside a quoted cell."""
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

    def _with_even_rows(self, chunk: str) -> str:
        """Return the rows with empty cells added or removed beyond the last named column."""
        width = len(self.names)
        named = max(i for i, name in enumerate(self.names) if name) + 1
        result = io.StringIO()
        writer = csv.writer(result, delimiter=self._delimiter, lineterminator="\n")
        for row in csv.reader(io.StringIO(chunk), delimiter=self._delimiter):
            if len(row) != width and len(row) >= named and not "".join(row[named:]).strip():
                if len(row) > width and any(row):
                    first = self.surplus.first or self._delimiter.join(row)[:80]
                    self.surplus = SurplusRows(self.surplus.count + 1, first)
                row = row[:named] + [""] * (width - named)
            writer.writerow(row)
        return result.getvalue()

    def _parse(self, chunk: str, convert: Any) -> pa.Table:
        """Split a chunk into columns of text, and refuse a row with the wrong number of cells."""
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
            if (even := self._with_even_rows(chunk)) != chunk:
                return self._parse(even, convert)
            raise DataError(
                f"{self.file} has {len(self.names)} columns, but this row has "
                f"{ragged[0].actual_columns}: {ragged[0].text[:120]!r}. Is the file cut short, "
                "or does a cell hold the delimiter without quotes?"
            ) from None
