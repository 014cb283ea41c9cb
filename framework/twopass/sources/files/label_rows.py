"""Rows that hold no data: labels or units under a header, and lines of credit under a table."""

import re
from collections.abc import Callable, Sequence

import pyarrow as pa

from twopass.sources.files.names import fold
from twopass.sources.files.numbers import MISSING_WORDS, is_text

MOST_ROWS = 10
_WORD = re.compile(r"[^\W\d_]{2,}")
_NUMBER = re.compile(r"[-+(\u2212$€£ ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[-)%€ ]*")


def count_label_rows(dates: pa.Array, numbers: Sequence[pa.Array]) -> int:
    """Count the first rows that hold no data, given the columns of dates and of numbers.

    Such a row has a word in place of its date, or else no date, no number and some text. A row
    of numbers that has lost its date is none of them, and is refused later.
    """
    if not is_text(dates):
        return 0
    count = 0
    for row in range(min(MOST_ROWS, len(dates) - 1)):
        date = fold(dates[row].as_py() or "")
        if any(map(str.isdigit, date)):
            break
        cells = [fold(column[row].as_py()) for column in numbers if column[row].is_valid]
        cells = [cell for cell in cells if cell not in MISSING_WORDS]
        if date in MISSING_WORDS and any(map(_NUMBER.fullmatch, cells)):
            break
        if date not in MISSING_WORDS or cells:
            count = row + 1
    return count


def count_credit_rows(
    last_rows: Sequence[Sequence[str]], starts_a_row: Callable[[str], bool]
) -> int:
    """Count the rows at a table's end that are empty or hold mere words, such as its source.

    A row is not counted if `starts_a_row` finds its first cell above, since it may be cut short.
    """
    count = 0
    for number, row in enumerate(reversed(last_rows[1:]), 1):
        if cells := [cell for cell in row if cell]:
            is_text_line = _WORD.search(cells[0]) or "©" in cells[0]
            if not is_text_line or any(map(_is_value, cells)) or starts_a_row(cells[0]):
                break
            count = number
    # So many rows of words are the table itself.
    return count if count < MOST_ROWS else 0


def _is_value(cell: str) -> bool:
    """Return whether a cell could be a number or a date, but for a year within a sentence."""
    if re.fullmatch(r"(19|20)\d\d[.]?", cell) or not any(map(str.isdigit, cell)):
        return False
    return len(_WORD.findall(cell)) < 2 and not re.match(r"[^\W\d_]{2,} ?[:\uff1a]|©", cell)
