"""Rows of labels, codes or units between a header and its data."""

import re
from collections.abc import Sequence

import pyarrow as pa

from twopass.sources.files.names import fold
from twopass.sources.files.numbers import MISSING_WORDS, is_text

_MOST_ROWS = 10
_NUMBER = re.compile(r"[-+(\u2212$€£ ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[-)%€ ]*")


def count_label_rows(dates: pa.Array, numbers: Sequence[pa.Array]) -> int:
    """How many of the first rows hold no data, given the column of dates and those of numbers.

    Such a row has a word in place of its date, or else no date, no number and some text. A row
    of numbers that has lost its date is none of them, and is refused later.
    """
    count = 0
    for row in range(min(_MOST_ROWS, len(dates) - 1) if is_text(dates) else 0):
        date = fold(dates[row].as_py() or "")
        if any(map(str.isdigit, date)):
            break
        cells = [fold(c[row].as_py()) for c in numbers if c[row].is_valid]
        cells = [cell for cell in cells if cell not in MISSING_WORDS]
        if date in MISSING_WORDS and any(map(_NUMBER.fullmatch, cells)):
            break
        if date not in MISSING_WORDS or cells:
            count = row + 1
    return count
