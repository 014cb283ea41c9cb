"""Rows of labels, codes or units between a header and its data."""

import re
from collections.abc import Sequence

import pyarrow as pa

from twopass.sources.files.names import fold
from twopass.sources.files.numbers import MISSING_WORDS, is_text

_MOST_ROWS = 10
_NUMBER = re.compile(r"[-+(\u2212$€£ ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[-)%€ ]*")


def count_label_rows(dates: pa.Array, numbers: Sequence[pa.Array]) -> int:
    """Count the first rows that hold no data, given the columns of dates and of numbers.

    Such a row has a word in place of its date, or else no date, no number and some text. A row
    of numbers that has lost its date is none of them, and is refused later.
    """
    if not is_text(dates):
        return 0
    count = 0
    for row in range(min(_MOST_ROWS, len(dates) - 1)):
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
