"""The columns of a wide table of prices: whose each is, and which dates it goes with."""

import re
from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.column_roles import names_dates
from twopass.sources.files.dates import day_text, looks_like_date
from twopass.sources.files.fields import NO_DATE, RowBatch
from twopass.sources.files.table import SourceTable

_MAY_HOLD_DATES = re.compile(r"(?i)^$|dat(e|um)|time|^unnamed|^column ?\d|^[.]{3}\d")
_NO_NAME = re.compile(r"(?i)(unnamed: \d+)?")
# More columns than this are no single stock's fields.
MOST_FIELDS = 12
_DAYS_TO_SHOW_A_VOLUME = 5
_DAYS_TO_SHOW_ONE_PRICE = 40
# The usual size of a day's change in the log of a volume is well above this, and a price's below.
_JUMP_OF_A_VOLUME = 0.15
_LEAST_VOLUME = 1000


@dataclass(frozen=True)
class WideColumn:
    """A column of one ticker's values: its position, and that of its column of dates."""

    role: str
    ticker: str
    position: int
    dates: int


def wide_columns(
    table: SourceTable, tickers: Mapping[str, Mapping[int, str]], date: int, date_format: str | None
) -> list[WideColumn]:
    """Give each column the nearest dates to its left, as in blocks that stand side by side.

    `tickers` holds, for each role, the ticker at each position. The first dates are at `date`.
    """
    stacked = table.stacked
    names = stacked.tickers if stacked else table.names
    doubtful = [
        i
        for i, name in enumerate(names)
        if i != date and (_MAY_HOLD_DATES.search(name) or names_dates(name))
    ]
    dates = [date]
    unnamed = []
    if doubtful:
        first, *others = (_with_digits(cells) for cells in table.first_cells([date, *doubtful]))
        filled = {i: cells for i, cells in zip(doubtful, others, strict=True) if cells}
        further = [i for i, cells in filled.items() if _are_dates(cells, first, date_format)]
        # The first block may have failed, and have no dates.
        dates = sorted([date, *further]) if first or not further else further
        unnamed = [
            i for i in filled if i > date and i not in dates and _NO_NAME.fullmatch(names[i])
        ]
    columns = [
        WideColumn(role, ticker, position, dates[max(bisect(dates, position) - 1, 0)])
        for role, own in tickers.items()
        for position, ticker in own.items()
        if position not in dates and not _NO_NAME.fullmatch(ticker) and ticker != names[date]
    ]
    if unnamed and not stacked and 2 * len(unnamed) >= len(columns):
        raise DataError(
            f"{table.origin} has {len(unnamed)} columns of numbers without a name, the first of "
            f"which is column {unnamed[0] + 1}. If each ticker has several fields, write their "
            "names, such as Close and Volume, in a row under the tickers."
        )
    return columns


def by_dates(columns: Sequence[WideColumn]) -> dict[int, list[WideColumn]]:
    """Group the columns by the position of their dates."""
    blocks: dict[int, list[WideColumn]] = {}
    for column in columns:
        blocks.setdefault(column.dates, []).append(column)
    return blocks


def melt(
    batch: RowBatch,
    days: np.ndarray,
    columns: Sequence[WideColumn],
    roles: Sequence[str],
    codes: Mapping[str, int],
    origin: str,
) -> RowBatch:
    """Take columns that share their `days` out of a batch, as a row for each ticker and day."""
    places = {ticker: i for i, ticker in enumerate(dict.fromkeys(each.ticker for each in columns))}
    cells = {role: np.full((len(places), len(days)), np.nan) for role in roles}
    for column in columns:
        values = batch.pop(column)
        known = ~np.isnan(values)
        own = cells[column.role][places[column.ticker]]
        if (known & (days == NO_DATE)).any():
            raise DataError(
                f"{origin}: {column.ticker} has the value {values[known & (days == NO_DATE)][0]:g} "
                f"in a row where its dates, in column {column.dates + 1}, have none."
            )
        if (differs := np.abs(own - values) > 0).any():
            raise DataError(
                f"{origin} has two columns headed {column.ticker!r} that differ on "
                f"{day_text(days[differs][0])}. The second is column {column.position + 1}. "
                "Rename it if it is another stock, and otherwise remove one."
            )
        own[known] = values[known]
    place, row = np.nonzero(~np.all([np.isnan(values) for values in cells.values()], axis=0))
    assets = np.array([codes[ticker] for ticker in places], np.int32)
    keys = {"asset": assets[place], "day": days[row]}
    return keys | {role: values[place, row] for role, values in cells.items()}


def _with_digits(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if any(map(str.isdigit, cell))]


def _are_dates(cells: Sequence[str], dates: Sequence[str], date_format: str | None) -> bool:
    """Return whether some cells are dates, or counts of time like the `dates` of their table."""
    if all(looks_like_date(cell, date_format) for cell in cells):
        return True
    are_counts = all(cell.isdecimal() and len(cell) == len(cells[0]) for cell in [*cells, *dates])
    is_ordered = list(cells) in (sorted(set(cells)), sorted(set(cells), reverse=True))
    return bool(dates) and are_counts and is_ordered


def signs_of_one_stock(rows: RowBatch, tickers: Sequence[str]) -> list[str]:
    """Return the reasons, if any, to take a wide table's columns for the fields of one stock."""
    if not 1 < len(tickers) <= MOST_FIELDS:
        return []
    days, row = np.unique(rows["day"], return_inverse=True)
    values = np.full((len(tickers), len(days)), np.nan)
    values[rows["asset"], row] = rows["close"] if "close" in rows else rows["adjusted_close"]
    values[values <= 0] = np.nan
    volumes = [i for i, own in enumerate(values) if _is_volume(own[~np.isnan(own)])]
    alike = [
        (one, other)
        for one, other in combinations(range(len(tickers)), 2)
        if _are_one_price(np.log(values[one]), np.log(values[other]))
    ]
    signs = [f"{tickers[i]} jumps about like a volume" for i in volumes[:1]]
    # Two classes of one firm's shares are alike too, but are few among a table's stocks.
    if alike and len({*volumes, *np.ravel(alike)}) > len(tickers) / 2:
        signs.append(f"{tickers[alike[0][0]]} and {tickers[alike[0][1]]} are nearly one price")
    return signs


def _is_volume(values: np.ndarray) -> bool:
    if len(values) < _DAYS_TO_SHOW_A_VOLUME or (values % 1).any():
        return False
    jump = np.median(np.abs(np.diff(np.log(values))))
    return bool(jump > _JUMP_OF_A_VOLUME and np.median(values) >= _LEAST_VOLUME)


def _are_one_price(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two log prices stay within two days' moves of each other."""
    both = ~np.isnan(one + other)
    if both.sum() < _DAYS_TO_SHOW_ONE_PRICE:
        return False
    gap = np.quantile(np.abs(one - other)[both], 0.9)
    return bool(gap < 2 * np.quantile(np.abs(np.diff(one[both])), 0.9))
