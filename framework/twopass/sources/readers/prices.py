"""Daily prices, in a file for each ticker or in one table, as monthly returns and more."""

from collections.abc import Collection, Sequence
from itertools import compress
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import FIRST_DAY, LAST_DAY, day_text
from twopass.sources.files.fields import RowBatch, concatenate
from twopass.sources.readers import price_months
from twopass.sources.readers.base import Reader
from twopass.sources.readers.price_adjustments import adjust_closes, find_splits
from twopass.sources.readers.price_coverage import monthly_returns
from twopass.sources.readers.price_days import PriceDays
from twopass.sources.readers.price_files import joint_digest
from twopass.sources.readers.rows import Column, Rows, keep_rows, run_starts
from twopass.sources.readers.spreads import PRICES_NEEDED, outside_range
from twopass.sources.readers.suspect_prices import describe_suspects, find_padding, find_suspects
from twopass.sources.readers.trading_days import TradingDays
from twopass.sources.wording import first_few

_SUSPECTS_KEPT = 2_000
_NAMES_KEPT = 100


class PricesReader(Reader):
    """Reads daily prices into monthly columns.

    A file with one ticker is made monthly at once, so memory follows months and not days.
    """

    def names(self) -> list[str]:
        return list(price_months.COLUMNS)

    def names_that_give_way(self) -> list[str]:
        return ["spread"]

    def is_excess(self, name: str) -> bool | None:
        return False if name == "ret" else None

    def power_of_price(self, name: str) -> int:
        return int(name in ("close", "high_close"))

    def digests(self) -> list[dict[str, Any]]:
        return [file.digest() if file.path.is_file() else joint_digest(file) for file in self.files]

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        for column in columns:
            column.refuse_comparison_with_text()
        months = self._read_months(columns)
        if self._days.scattered:
            months = self._read_months(columns, to_join=self._days.scattered)
        self.ledger.add(self._days.ledger)
        if not months:
            raise self._nothing_read()
        first, last = np.flatnonzero(self._rows_a_day)[[0, -1]]
        calendar = TradingDays(FIRST_DAY + first, self._rows_a_day[first : last + 1])
        tickers = self._days.tickers
        self._note_dividends()
        if "spread" in months:
            self._check_spreads(months["spread"])
        months["ret"] = monthly_returns(months, calendar, tickers, self.ledger, self.origin)
        self._suspects.sort(key=lambda move: -abs(np.log(move["price"] / move["before"])))
        self.details = {
            "files": self._days.files,
            "columns": {
                role: [name for name, _ in names.most_common(_NAMES_KEPT)]
                for role, names in self._days.columns.items()
                if names
            },
            "suspect_prices": {
                "count": len(self._suspects),
                "largest": self._suspects[:_SUSPECTS_KEPT],
            },
        }
        return Rows(
            tickers,
            months["asset"],
            months["month"],
            {column: months[_key(column)].copy() for column in columns},
        )

    def _read_months(self, columns: Sequence[Column], to_join: Collection[str] = ()) -> RowBatch:
        """Make one pass over the files, with new records, and return the monthly rows."""
        wanted = {column.name for column in columns}
        has_ratios = any(column.is_split_free for column in columns)
        self._days = PriceDays(self, price_months.daily_fields(wanted), to_join)
        self._without_ranges: list[str] = []
        self._suspects: list[dict[str, Any]] = []
        self._rows_a_day = np.zeros(LAST_DAY - FIRST_DAY + 1, np.int32)
        summaries = (self._summary(days, wanted, has_ratios) for days in self._days.batches())
        return concatenate(summaries, self.origin, allow_none=True)

    def _summary(self, days: RowBatch, wanted: Collection[str], has_ratios: bool) -> RowBatch:
        """Return the monthly rows of some whole tickers, and record their days and suspects."""
        first = days["day"].min()
        counts = np.bincount(days["day"] - first)
        offset = first - FIRST_DAY
        self._rows_a_day[offset : offset + len(counts)] += counts
        self._settle_padding(days)
        adjust_closes(days)
        if has_ratios:
            days["shares"] = self._shares(days)
        returns = price_months.returns_since_last_price(days)
        suspects = find_suspects(days, returns)
        self._suspects += describe_suspects(days, suspects, self._days.tickers)
        if "spread" in wanted:
            self._record_faults_of_ranges(days)
        suspect_rows = np.array(list(suspects), int)
        return price_months.summarise(days, returns, suspect_rows, wanted, self.source)

    def _place(self, days: RowBatch, row: int) -> str:
        return f"{self._days.tickers[days['asset'][row]]} on {day_text(days['day'][row])}"

    def _settle_padding(self, days: RowBatch) -> None:
        """Drop the final runs of equal prices if the recipe says so, and otherwise warn of them."""
        ledger = self._days.ledger
        runs = find_padding(days)
        if runs and self.source.padded:
            keep = np.ones(len(days["day"]), bool)
            for run in runs:
                keep[run] = False
            ledger.drop("repeating a ticker's last price", (~keep).sum())
            keep_rows(days, keep)
            return
        for run in runs:
            ledger.tally(
                "Check the tickers whose price never changes after some day, and whose returns "
                f"are then 0. If they were delisted, set {self.key}padded = true to end them there",
                1,
                self._place(days, run.start - 1),
            )

    def _shares(self, days: RowBatch) -> np.ndarray:
        """Return what one share of each ticker's first day has become, and note the splits."""
        splits = find_splits(days)
        notes = {
            "Splits in the close, of which ratios of prices are freed": splits.rows,
            "Check the large steps between the close and the adjusted close that are not taken "
            f"for splits. If they are splits, name a column of those in {self.key}split": (
                splits.doubtful
            ),
        }
        for note, rows in notes.items():
            for row in rows:
                self._days.ledger.tally(note, 1, self._place(days, row))
        return splits.shares

    def _record_faults_of_ranges(self, days: RowBatch) -> None:
        """Record the tickers without opens, highs or lows, and the prices that contradict them."""
        starts = run_starts(days["asset"])
        tickers = [self._days.tickers[code] for code in days["asset"][starts]]
        lacks = [~np.logical_or.reduceat(days[name] > 0, starts) for name in PRICES_NEEDED]
        self._without_ranges += compress(tickers, np.any(lacks, axis=0))
        is_outside = outside_range(days, "open") | outside_range(days, "close")
        for ticker, count in zip(tickers, np.add.reduceat(is_outside, starts), strict=True):
            self._days.ledger.tally(
                "Days whose open or close lies outside their range, and is not used for spread",
                count,
                f"{ticker}: {count:,}",
            )

    def _nothing_read(self) -> DataError:
        """Return the error for a source that gave no prices."""
        faults = list(self._days.files["unreadable"].values())
        empty = self._days.files["empty"]
        if len(faults) == 1 and not empty:
            return DataError(faults[0])
        if faults:
            return DataError(f"No file of {self.origin} can be read. The first fault: {faults[0]}")
        if dropped := self.ledger.describe_dropped():
            return DataError(f"{self.origin} holds no prices ({dropped}).")
        return DataError(f"{self.origin} holds no prices.")

    def _check_spreads(self, spreads: np.ndarray) -> None:
        """Refuse a source that gives no spread at all, and note the tickers that cannot."""
        tickers = self._without_ranges
        if len(tickers) == len(self._days.tickers):
            raise DataError(
                f"{self.origin}: spread needs each day's open, high and low, and no ticker has all "
                f"three. If the columns have unusual names, set {self.key}open, {self.key}high and "
                f"{self.key}low. If there are only closes, do without spread."
            )
        if np.isnan(spreads).all():
            raise DataError(
                f"{self.origin} gives no spread. A month needs {self.source.min_days} days "
                f"({self.key}min_days) with a close between their low and high, and prices that "
                "move within the day. If only the close is adjusted, name the close as it was "
                f"traded in {self.key}close."
            )
        if tickers:
            self.ledger.notes.append(
                f"There is no spread for {len(tickers):,} of {len(self._days.tickers):,} tickers "
                f"({first_few(tickers)}), which lack the open, the high or the low."
            )

    def _note_dividends(self) -> None:
        """Tell the audit which tickers have no adjusted close, and so may lack dividends."""
        if tickers := list(dict.fromkeys(self._days.unadjusted)):
            whose = (
                f"{len(tickers):,} of {len(self._days.tickers):,} tickers ({first_few(tickers)})"
            )
            factor = next(iter(self._days.columns.get("split", ())), None)
            held = f"the column {factor} holds them or " if factor else ""
            self.ledger.notes.append(
                f"There is no adjusted close for {whose}, so dividends are missing from their "
                f"returns, unless {held}"
                "the close is adjusted already, as by Stooq and by yfinance's "
                f"auto_adjust. If it is, name it in {self.key}adjusted_close, or for a wide table "
                f'set {self.key}wide to "adjusted_close".'
            )


def _key(column: Column) -> str | tuple[str, str]:
    """Return the field of the monthly rows that holds a formula's column."""
    return (column.name, "split-free") if column.is_split_free else column.name
