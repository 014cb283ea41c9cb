"""Headers of two rows, one of fields and one of tickers, as yfinance and Bloomberg write them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from twopass.sources.files.column_roles import names_dates, role_of
from twopass.sources.files.names import fold
from twopass.sources.files.numbers import is_blank

LINES_OF_A_STACK = 12
_TICKER_ROWS = {"ticker", "tickers", "symbol", "symbols"}
_PAIR = re.compile(r"""\((['"])(?P<upper>.*)\1, (['"])(?P<lower>.*)\3\)""")


@dataclass(frozen=True)
class StackedHeader:
    """A header that gives each column a field and a ticker. The dates have no ticker."""

    fields: list[str]
    tickers: list[str]

    def names(self, date: str) -> list[str]:
        """Name each column "Close AAPL", or "Close" if there is one ticker, or else `date`."""
        has_one_ticker = len(set(self.tickers) - {""}) == 1
        names = []
        for field, ticker in zip(self.fields, self.tickers, strict=True):
            name = field if has_one_ticker else f"{field} {ticker}".strip()
            names.append(name or date)
        return names

    def columns_of(self, field: str) -> dict[int, str]:
        """Return the ticker at each position that holds this field."""
        return {
            position: ticker
            for position, ticker in enumerate(self.tickers)
            if ticker and fold(self.fields[position]) == fold(field)
        }


class FoundStack(NamedTuple):
    """A stacked header, and the number of its last row in the file."""

    header: StackedHeader
    last_row: int


def find_stacked(rows: Sequence[Sequence[str]]) -> FoundStack | None:
    """Look for a stacked header among the top rows.

    The dates are in the first column, whatever the header's rows call it. A third row may hold
    nothing but that column's name.
    """
    filled = [number for number, row in enumerate(rows[:LINES_OF_A_STACK]) if any(row)]
    for i in range(len(filled) - 1):
        upper = rows[filled[i]]
        lower = rows[filled[i + 1]]
        has_date_row = i + 2 < len(filled) and _only_names_the_dates(rows[filled[i + 2]])
        last = i + 2 if has_date_row else i + 1
        below = rows[filled[last + 1]] if last + 1 < len(filled) else ["0"]
        if _has_digit(below[0]) and (header := _as_stacked(upper, lower, has_date_row)):
            return FoundStack(header, filled[last])
        if not has_date_row and any(cell[:1].isdigit() for cell in below):
            # A row that describes the fields may stand between them and the tickers.
            for above in reversed(filled[max(i - 1, 0) : i + 1]):
                if header := _under_tickers(rows[above], lower):
                    return FoundStack(header, filled[last])
    return None


def stacked_from_names(names: Sequence[str]) -> StackedHeader | None:
    """Return the header of a Parquet file in which pandas wrote names as "('Close', 'AAPL')"."""
    pairs = [_PAIR.fullmatch(name) for name in names]
    if pairs.count(None) > 1 or not any(pairs):
        return None
    fields = [pair["upper"] if pair else name for pair, name in zip(pairs, names, strict=True)]
    tickers = [pair["lower"] if pair else "" for pair in pairs]
    if _count_fields(tickers) > _count_fields(fields):
        # The tickers came first. The column of dates has only one name, which stays its field.
        for i in range(len(names)):
            if tickers[i]:
                fields[i], tickers[i] = tickers[i], fields[i]
    return StackedHeader(fields, tickers)


def stacked_from_pairs(names: Sequence[str], date: int) -> StackedHeader | None:
    """Return the header that names such as "A.Close" or "A(RI)" make, if tickers have several."""
    fields = [""] * len(names)
    tickers = [""] * len(names)
    for i, name in enumerate(names):
        if i != date and name and not is_blank(name):
            if role_of(name):
                return None
            tickers[i], fields[i] = _ticker_and_field(name)
    tickers_of = Counter(filter(None, fields))
    n_tickers = len({*tickers} - {""})
    # One ticker's fields are an ordinary table, if their names are known.
    is_one_unknown = n_tickers == 1 and not _count_fields(fields)
    is_regular = is_one_unknown or all(count > 1 for count in tickers_of.values())
    has_several = len(tickers_of) > 1 and n_tickers <= tickers_of.total() / 2
    return StackedHeader(fields, tickers) if is_regular and has_several else None


def _ticker_and_field(name: str) -> tuple[str, str]:
    """Split a column's name. A ticker alone stands for its price."""
    gaps = list(re.finditer(r"[\s._:|-]+", name))
    for gap in gaps:
        if role_of(name[gap.end() :]):
            return name[: gap.start()], name[gap.end() :]
    for gap in reversed(gaps):
        if role_of(name[: gap.start()]):
            return name[gap.end() :], name[: gap.start()]
    found = re.fullmatch(r"(.+?) ?\((.+)\)", name) or re.fullmatch(r"(.+) - (.+)", name)
    return (found[1], found[2]) if found else (name, "Price")


def _under_tickers(upper: Sequence[str], lower: Sequence[str]) -> StackedHeader | None:
    """Return the header in which each ticker stands once above its fields, or None.

    Each ticker's block may begin with dates of its own, which the ticker may stand above.
    """
    if _has_digit(lower[0]) or any(cell[:1].isdigit() for cell in lower):
        return None
    fields = ["", *("" if names_dates(cell) else cell for cell in lower[1:])]
    upper = [*upper, *[""] * (len(fields) - len(upper))]
    starts = [i for i, (cell, after) in enumerate(pairwise(fields)) if after and not cell]
    tickers = [""] * len(fields)
    for start, stop in pairwise([*starts, len(fields)]):
        ticker = next(filter(None, upper[start:stop]), "")
        for i in range(start, stop):
            ticker = upper[i] or ticker
            tickers[i] = ticker if fields[i] else ""
    pairs = [(ticker, field) for ticker, field in zip(tickers, fields, strict=True) if field]
    n_tickers = len({ticker for ticker, _ in pairs})
    fields_repeat = len({field for _, field in pairs}) < len(set(pairs))
    # Otherwise the lower row only labels the columns of an ordinary header.
    is_needed = n_tickers < len(set(pairs)) or names_dates(lower[0])
    is_regular = min(Counter(field for _, field in pairs).values(), default=0) == n_tickers
    are_fields = is_regular or names_dates(lower[0]) or _count_fields(lower[1:])
    if are_fields and fields_repeat and is_needed and all(ticker for ticker, _ in pairs):
        return StackedHeader(fields, tickers)
    return None


def _only_names_the_dates(row: Sequence[str]) -> bool:
    return bool(row[0]) and not any(row[1:]) and not _has_digit(row[0])


def _as_stacked(
    upper: Sequence[str], lower: Sequence[str], has_date_row: bool
) -> StackedHeader | None:
    """Return the header that two rows make, or None if they do not look like a stacked one."""
    if len(lower) < 2 or _has_digit(upper[0]) or _has_digit(lower[0]) or not lower[1]:
        return None
    width = max(i for row in (upper, lower) for i, cell in enumerate(row) if cell) + 1
    upper_names = _spread(upper, width)
    lower_names = _spread(lower, width)
    if not upper_names[1] or len([cell for cell in lower[1:] if cell]) < width - 1:
        return None
    upper_fields = _count_fields(upper_names)
    lower_fields = _count_fields(lower_names)
    has_fields = upper_fields > 0 or lower_fields > 0
    tickers_first = fold(upper[0]) in _TICKER_ROWS
    if has_date_row:
        is_stacked = has_fields or tickers_first or fold(lower[0]) in _TICKER_ROWS
    else:
        upper_repeats = len(set(upper_names[1:])) < width - 1
        pairs_differ = len(set(zip(upper_names, lower_names, strict=True))) == width
        is_stacked = has_fields and upper_repeats and pairs_differ and not lower[0]
    if not is_stacked:
        return None
    if tickers_first or lower_fields > upper_fields:
        return StackedHeader(fields=lower_names, tickers=upper_names)
    return StackedHeader(fields=upper_names, tickers=lower_names)


def _count_fields(cells: Sequence[str]) -> int:
    return len([cell for cell in cells if role_of(cell)])


def _spread(row: Sequence[str], width: int) -> list[str]:
    """Return a row without its title, and with each merged cell's text in all its columns."""
    cells = [""]
    for cell in [*row[1:width], *[""] * (width - len(row))]:
        cells.append(cell or cells[-1])
    return cells


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)
