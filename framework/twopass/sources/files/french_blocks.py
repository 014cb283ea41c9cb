"""The blocks of a file from Ken French's library, found by their content."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from twopass.errors import DataError
from twopass.sources.files.dates import parse_date
from twopass.sources.files.delimited import DELIMITERS, read_line, split_line
from twopass.sources.files.formats import read_sheets
from twopass.sources.files.names import fold
from twopass.sources.files.numbers import BadCell
from twopass.sources.files.unpack import File
from twopass.sources.limits import check_limit

_MOST_CHARACTERS = 200_000_000
_NUMBER = re.compile(r"[-+(\u2212]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?\)?-? ?%?")
# A date and then a number, with only spaces between them.
_ALIGNED_DATA = re.compile(r" *\d{4,8} +-?\d")


@dataclass
class FrenchBlock:
    """A table under its title. Each row holds its date and then a cell for each name."""

    title: str
    names: list[str]
    rows: list[list[str]] = field(default_factory=list)

    @property
    def is_annual(self) -> bool:
        return all(re.fullmatch(r"(19|20)\d\d([.,]0+)?", row[0], re.ASCII) for row in self.rows)


def read_blocks(file: File) -> list[FrenchBlock]:
    """Return the blocks of one of French's files, as text or as a workbook."""
    if file.format() == "excel":
        rows = [row for sheet in read_sheets(file).values() for row in sheet]
        return find_blocks(rows, str(file))
    lines = []
    size = 0
    with file.text() as text:
        while line := read_line(text, file):
            size += len(line)
            check_limit(size, _MOST_CHARACTERS, f"Characters in {file}", "Is it French's file?")
            lines.append(line.rstrip("\n\x1a"))
    return parse_blocks(lines, str(file))


def parse_blocks(lines: Sequence[str], origin: str) -> list[FrenchBlock]:
    """Return the blocks of a text with any delimiter, or with columns lined up by spaces."""
    sample = lines[:: len(lines) // 200 + 1]
    rows_of_data = {
        delimiter: sum(_is_data(split_line(line, delimiter)) for line in sample)
        for delimiter in DELIMITERS
    }
    delimiter = max(DELIMITERS, key=lambda delimiter: rows_of_data[delimiter])
    if rows_of_data[delimiter] > sum(bool(_ALIGNED_DATA.match(line)) for line in sample):
        return find_blocks([split_line(line, delimiter) for line in lines], origin)
    return find_blocks(_split_aligned(lines), origin)


def _split_aligned(lines: Sequence[str]) -> list[list[str]]:
    """Split lines whose columns are lined up by spaces. A line of prose stays one cell."""
    rows = [line.split() if _ALIGNED_DATA.match(line) else [line.strip()] for line in lines]
    filled = [i for i, line in enumerate(lines) if line.strip()]
    for two_above, above, here in zip([-1, *filled], filled, filled[1:], strict=False):
        if len(rows[here]) == 1 or _ALIGNED_DATA.match(lines[above]):
            continue
        width = len(rows[here]) - 1
        names = lines[above].split()
        if len(names) != width:
            # Names hold spaces, as in "Lo 30"; each ends where its numbers end.
            ends = [found.end() for found in re.finditer(r"\S+", lines[here])]
            names = [
                lines[above][start:end].strip()
                for start, end in zip([0, *ends[1:]], ends[1:], strict=False)
            ]
            if " ".join(names).split() != lines[above].split():
                names = re.split(r"\s{2,}", lines[above].strip())
        elif len(set(names)) < width and two_above >= 0:
            # A double sort has a line of groups above the names that it repeats.
            groups = lines[two_above].split()
            if len(groups) * len(set(names)) == width:
                group_size = len(set(names))
                names = [f"{groups[i // group_size]} {name}" for i, name in enumerate(names)]
                rows[two_above] = []
        rows[above] = ["", *names]
    return rows


def _is_data(cells: Sequence[str]) -> bool:
    """Return whether a row holds a date and then some number."""
    if len(cells) < 2 or not any(_NUMBER.fullmatch(cell) for cell in cells[1:]):
        return False
    if re.fullmatch(r"[\d][-\d/.,: T]*|\d*[- ]?[A-Za-z]{3}[- ]\d\d", cells[0]):
        return True
    try:
        parse_date(cells[0], day_first=True)
    except BadCell:
        return False
    return True


def find_blocks(rows: Sequence[Sequence[str]], origin: str) -> list[FrenchBlock]:
    """Group rows of cells into blocks. A row of data below any other text starts a new one."""
    blocks: list[FrenchBlock] = []
    above: list[list[str]] = []
    for number, row in enumerate(rows, 1):
        cells = list(row)
        while cells and not cells[-1]:
            cells.pop()
        in_block = bool(blocks) and not any(above)
        if not (_is_data(cells) or (in_block and cells and cells[0].isdecimal())):
            above.append(cells)
            continue
        if not in_block:
            blocks.append(_start_block(above, f"{origin}, line {number}"))
        above = []
        block = blocks[-1]
        if not len(cells) <= len(block.names) + 1 <= len(row):
            raise DataError(
                f"{origin}, line {number}: {len(cells) - 1} values stand under "
                f"{len(block.names)} names. Is the file cut short?"
            )
        block.rows.append(cells)
    if not blocks:
        raise DataError(f"{origin} holds no table with dates in its first column.")
    return blocks


def _start_block(above: list[list[str]], place: str) -> FrenchBlock:
    """Start a block from the rows `above` its data: its names, and above them its title."""
    while above and not above[-1]:
        above.pop()
    header = above.pop() if above else []
    names = header[1:]
    if not names or not all(names) or (header[0] and all(map(_NUMBER.fullmatch, names))):
        raise DataError(
            f"{place}: the row above these numbers, {','.join(header)[:60]!r}, is neither "
            "column names nor a row with a date."
        )
    while above and not above[-1]:
        above.pop()
    title: list[str] = []
    while above and above[-1]:
        title.insert(0, " ".join(above.pop()))
    return FrenchBlock(" ".join(" ".join(title).split()), names)


def with_title(blocks: Sequence[FrenchBlock], words: str) -> list[FrenchBlock]:
    """Return the blocks whose title is `words`, or else those whose title contains them."""
    wanted = _words_of(words)
    exact = [block for block in blocks if _words_of(block.title) == wanted]
    return exact or [block for block in blocks if wanted in _words_of(block.title)]


def _words_of(title: str) -> str:
    return " ".join(re.findall(r"\w+", fold(title)))
