"""Finding the row of a file that holds the names of its columns."""

from collections.abc import Iterable, Sequence

from twopass.errors import DataError, suggest
from twopass.sources.files.names import fold

ROWS_ABOVE_HEADER = 100


def find_header(rows: Sequence[Sequence[str]], landmarks: Sequence[str]) -> int | None:
    """The fullest row that names a landmark: a title such as "Date, 1 May" has fewer cells."""
    found = [i for i, cells in enumerate(rows) if _is_header(cells, landmarks)]
    return max(found, key=lambda i: sum(map(bool, rows[i])), default=None)


def _is_header(cells: Sequence[str], landmarks: Sequence[str]) -> bool:
    """Whether a row names one of the `landmarks`, and another column beside it."""
    names = [fold(cell) for cell in cells]
    if "" in landmarks and len(names) > 1 and not names[0] and names[1]:
        return True
    named = [name for name in names if name]
    return len(named) > 1 and any(fold(landmark) in named for landmark in landmarks)


def no_header(origin: object, landmarks: Sequence[str], rows: Iterable[Sequence[str]]) -> DataError:
    """The error offers the cells of the row that has the most words, and so is no row of data."""
    worded = (
        [c.strip()[:40] for c in row if c.isprintable() and any(map(str.isalpha, c))]
        for row in rows
    )
    names: list[str] = max(worded, key=len, default=[])
    wanted = " or ".join(map(repr, landmarks[:2]))
    return DataError(
        f"{origin} has no header row with the column {wanted}. {suggest(landmarks[0], names)}"
    )
