"""The rows of one file of prices, whatever its layout was, and which of them can be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import day_text
from twopass.sources.files.fields import Ledger, RowBatch
from twopass.sources.readers.rows import keep_rows, pack_days

# About half of all daily returns are negative.
_MOST_NEGATIVE = 1 / 3


@dataclass
class DailyPrices:
    """A file's rows, and how they were read.

    Attributes:
        rows: The fields "asset" (into `tickers`), "day", "close", "adjusted" and any further ones.
            Both closes are positive. Where the flag "unadjusted" is set, "adjusted" is the close.
        unadjusted: The tickers whose returns may lack dividends.
        columns: The names of the columns that served in each role, or were "passed over".
        code: The stock's code, if the ticker is the file's name and an unused column holds one.
    """

    tickers: list[str]
    rows: RowBatch
    unadjusted: list[str]
    ledger: Ledger
    columns: dict[str, list[str]]
    code: str | None = None

    def rename(self, ticker: str) -> None:
        """Give the file's only ticker another label."""
        self.tickers = [ticker]
        self.unadjusted = [ticker] if self.unadjusted else []


def settle_prices(
    rows: RowBatch, tickers: Sequence[str], further: Sequence[str], origin: str, ledger: Ledger
) -> list[str]:
    """Let either price stand in for a ticker that lacks the other, and drop unusable rows.

    The result lists the tickers with neither an adjusted close nor a column of dividends.
    """
    if "adjusted_close" in rows:
        rows["adjusted"] = rows.pop("adjusted_close")
    for name in ("adjusted", "close", *further):
        if name not in rows:
            rows[name] = np.full(len(rows["day"]), np.nan)
    lacks = {}
    for name, other in (("adjusted", "close"), ("close", "adjusted")):
        with_price = rows["asset"][~np.isnan(rows[name])]
        lacks[name] = np.bincount(with_price, minlength=len(tickers)) == 0
        if lacks[name].any():
            np.copyto(rows[name], rows[other], where=lacks[name][rows["asset"]])
    rows["unadjusted"] = lacks["adjusted"][rows["asset"]]
    _keep_prices(rows, tickers, origin, ledger)
    return [] if "dividend" in rows else list(compress(tickers, lacks["adjusted"]))


def _keep_prices(rows: RowBatch, tickers: Sequence[str], origin: str, ledger: Ledger) -> None:
    """Drop the rows without a positive price, and refuse a table that seems to hold returns."""
    close = rows["close"]
    adjusted = rows["adjusted"]
    is_bad = (close <= 0) | (adjusted <= 0) | np.isinf(close) | np.isinf(adjusted)
    if (close < 0).sum() > _MOST_NEGATIVE * (~np.isnan(close)).sum():
        raise DataError(
            f"{origin}: {(close < 0).sum():,} of its prices are negative. If they "
            'are returns, read them with kind = "table" and monthly = "compound".'
        )
    is_absent = np.isnan(adjusted) & ~is_bad
    ledger.drop("no price", is_absent.sum())
    ledger.drop("a price that is zero, negative or infinite", is_bad.sum())
    if not (unusable := is_bad | is_absent).any():
        return
    bad = np.flatnonzero(is_bad)
    assets, firsts, counts = np.unique(rows["asset"][bad], return_index=True, return_counts=True)
    for asset, first, count in zip(assets, firsts, counts, strict=True):
        ledger.tally(
            "Check the prices that are zero, negative or infinite. They are left out, so a "
            "total loss that is written as 0 is missed",
            count,
            f"{tickers[asset]}: {count:,}, first on {day_text(rows['day'][bad[first]])}",
        )
    _move_events_on(rows, unusable)
    keep_rows(rows, ~unusable)


def _move_events_on(rows: RowBatch, unusable: np.ndarray) -> None:
    """Give the splits and dividends of rows without a price to their ticker's next price."""
    events = [name for name in ("split", "dividend") if name in rows]
    if not events:
        return
    keys = pack_days(rows["asset"], rows["day"])
    usable = np.flatnonzero(~unusable)
    usable = usable[np.argsort(keys[usable], stable=True)]
    for name in events:
        values = rows[name]
        nothing = (0, 1) if name == "split" else (0,)
        has_event = ~np.isnan(values) & ~np.isin(values, nothing)
        if name == "split" and has_event[usable].sum() > len(usable) / 10:
            continue  # A running factor is in the next row anyway.
        lost = np.flatnonzero(unusable & has_event)
        for row, place in zip(lost, np.searchsorted(keys[usable], keys[lost]), strict=True):
            if place < len(usable):
                heir = usable[place]
                if rows["asset"][heir] == rows["asset"][row] and not has_event[heir]:
                    values[heir] = values[row]
