"""Finding the row of a file that holds the names of its columns."""

from collections.abc import Iterable, Sequence

from twopass.errors import DataError, suggest
from twopass.sources.files.names import fold
from twopass.sources.files.unpack import File

ROWS_ABOVE_HEADER = 100


def find_header(rows: Sequence[Sequence[str]], header_names: Sequence[str]) -> int | None:
    """Return the number of the fullest row that holds one of `header_names`, or None.

    The fullest is taken because a title such as "Date, 1 May" has fewer cells than the header.
    """
    found = [i for i, cells in enumerate(rows) if _is_header(cells, header_names)]
    return max(found, key=lambda i: sum(map(bool, rows[i])), default=None)


def _is_header(cells: Sequence[str], header_names: Sequence[str]) -> bool:
    """Return whether a row holds one of `header_names`, and another name beside it.

    The name "" stands for an unnamed first column.
    """
    names = [fold(cell) for cell in cells]
    if "" in header_names and len(names) > 1 and not names[0] and names[1]:
        return True
    named = [name for name in names if name]
    return len(named) > 1 and any(fold(header_name) in named for header_name in header_names)


class NoHeaderError(DataError):
    """The error for a file in which no row has any of the expected names.

    `rows` holds the file's first rows, split in each way that was tried.
    """

    rows: Sequence[Sequence[str]] = ()


def encoding_advice(file: File) -> str:
    """Return a sentence on the key `encoding` if the file's had to be assumed, or else ""."""
    if not file.has_assumed_encoding():
        return ""
    return (
        f" The file is not UTF-8, and was read as Windows-1252. If its names are garbled, set "
        f'{file.key}encoding, such as "gbk", "big5", "cp932", "cp949" or "cp1251".'
    )


def no_header(
    file: File, header_names: Sequence[str], rows: Iterable[Sequence[str]]
) -> NoHeaderError:
    """Return the error for a file without the expected header.

    It suggests names from the row that has the most words, which is likeliest to be the header.
    """
    rows = list(rows)
    worded = (
        [cell.strip()[:40] for cell in row if cell.isprintable() and any(map(str.isalpha, cell))]
        for row in rows
    )
    names: list[str] = max(worded, key=len, default=[])
    wanted = " or ".join(map(repr, header_names[:2]))
    error = NoHeaderError(
        f"{file} has no header row with the column {wanted}. {suggest(header_names[0], names)}"
        + encoding_advice(file)
    )
    error.rows = rows
    return error
