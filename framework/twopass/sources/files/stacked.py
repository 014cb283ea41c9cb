"""Headers of two rows, one of fields and one of tickers, as yfinance and pandas write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from twopass.sources.files.names import fold

LINES_OF_A_STACK = 12
_FIELDS = {"open", "high", "low", "close", "adj close", "volume"}
_TICKER_ROWS = {"ticker", "tickers", "symbol", "symbols"}
_PAIR = re.compile(r"""\((['"])(.*)\1, (['"])(.*)\3\)""")


@dataclass(frozen=True)
class StackedHeader:
    """The field and the ticker of each column; the dates have no ticker."""

    fields: list[str]
    tickers: list[str]

    def names(self, date: str) -> list[str]:
        """A name for each column: "Close AAPL", or "Close" if there is one ticker."""
        alone = len(set(self.tickers) - {""}) == 1
        pairs = zip(self.fields, self.tickers, strict=True)
        return [
            (field if alone else f"{field} {ticker}".strip()) or date for field, ticker in pairs
        ]

    def columns_of(self, field: str) -> dict[int, str]:
        """The ticker at each position that holds this field."""
        pairs = enumerate(zip(self.fields, self.tickers, strict=True))
        return {i: ticker for i, (own, ticker) in pairs if ticker and fold(own) == fold(field)}


def find_stacked(rows: Sequence[Sequence[str]]) -> tuple[StackedHeader, int] | None:
    """A stacked header among the top rows, and the number of its last row.

    The dates are in the first column, whatever the header's rows call it.
    """
    filled = [(number, row) for number, row in enumerate(rows[:LINES_OF_A_STACK]) if any(row)]
    for i, ((_, upper), (last, lower)) in enumerate(pairwise(filled)):
        if len(lower) < 2 or _has_digit(upper[0]) or _has_digit(lower[0]) or not lower[1]:
            continue
        number, below = filled[i + 2] if i + 2 < len(filled) else (last, [""])
        names_dates = bool(below[0]) and not any(below[1:]) and not _has_digit(below[0])
        width = max(j for row in (upper, lower) for j, cell in enumerate(row) if cell) + 1
        one, other = _spread(upper, width), _spread(lower, width)
        repeats = len(set(one[1:])) < width - 1 and len({*zip(one, other, strict=True)}) == width
        has_fields = any(fold(cell) in _FIELDS for cell in (*one, *other))
        is_marked = bool({fold(upper[0]), fold(lower[0])} & _TICKER_ROWS) and names_dates
        fits = is_marked or (has_fields and (names_dates or (repeats and not lower[0])))
        after = filled[i + 2 + names_dates :]
        fits = fits and (not after or _has_digit(after[0][1][0]))
        if fits and one[1] and sum(map(bool, lower[1:])) == width - 1:
            header = _oriented(one, other, fold(upper[0]) in _TICKER_ROWS)
            return header, number if names_dates else last
    return None


def stacked_from_names(names: Sequence[str]) -> StackedHeader | None:
    """The header of a Parquet file in which pandas wrote each name as "('Close', 'AAPL')"."""
    pairs = [_PAIR.fullmatch(name) for name in names]
    if sum(pair is None for pair in pairs) > 1 or not any(pairs):
        return None
    one = [pair[2] if pair else name for pair, name in zip(pairs, names, strict=True)]
    other = [pair[4] if pair else "" for pair in pairs]
    if sum(fold(cell) in _FIELDS for cell in other) > sum(fold(cell) in _FIELDS for cell in one):
        swapped = [(b, a) if b else (a, b) for a, b in zip(one, other, strict=True)]
        return StackedHeader([a for a, _ in swapped], [b for _, b in swapped])
    return StackedHeader(one, other)


def _oriented(upper: list[str], lower: list[str], tickers_first: bool) -> StackedHeader:
    above, below = (sum(fold(cell) in _FIELDS for cell in row) for row in (upper, lower))
    if tickers_first or below > above:
        return StackedHeader(lower, upper)
    return StackedHeader(upper, lower)


def _spread(row: Sequence[str], width: int) -> list[str]:
    """A row without its title, and with each merged cell's text in all its columns."""
    cells = [""]
    for cell in [*row[1:width], *[""] * (width - len(row))]:
        cells.append(cell or cells[-1])
    return cells


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)
