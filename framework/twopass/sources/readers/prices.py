"""Daily prices, in a file for each ticker or in one table, as monthly returns and more."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.dates import FIRST_DAY, LAST_DAY
from twopass.sources.files.fields import RowBatch, concatenate
from twopass.sources.readers import price_months
from twopass.sources.readers.base import Reader
from twopass.sources.readers.price_coverage import monthly_returns
from twopass.sources.readers.price_files import PriceFile, PriceFiles, joint_digest
from twopass.sources.readers.price_layouts import DailyPrices, PriceTable
from twopass.sources.readers.repeats import drop_repeated_days
from twopass.sources.readers.rows import Column, Rows, run_starts
from twopass.sources.readers.source import Source
from twopass.sources.readers.spreads import PRICES_NEEDED, outside_range
from twopass.sources.readers.suspect_prices import describe_suspects, find_suspects
from twopass.sources.readers.trading_days import TradingDays
from twopass.sources.wording import first_few

# Arrow parses outside Python's lock, so a second file can be read meanwhile.
_THREADS = 2
_ROWS_AT_ONCE = 500_000
_SUSPECTS_KEPT = 2_000


class PricesReader(Reader):
    """Reads daily prices into monthly columns.

    A file with one ticker is made monthly at once, so memory follows months and not days.
    """

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        super().__init__(name, source, folder)
        self._codes: dict[str, int] = {}
        self._tickers: list[str] = []
        # The name of the file of each ticker that has one to itself.
        self._own_files: dict[str, str] = {}
        self._unadjusted: list[str] = []
        self._without_ranges: list[str] = []
        self._suspects: list[dict[str, Any]] = []
        self._rows_a_day = np.zeros(LAST_DAY - FIRST_DAY + 1, np.int32)
        self._files: dict[str, Any] = {"read": 0, "empty": [], "unreadable": {}, "ignored": []}

    def names(self) -> list[str]:
        return list(price_months.COLUMNS)

    def names_that_give_way(self) -> list[str]:
        return ["spread"]

    def is_excess(self, name: str) -> bool | None:
        return False if name == "ret" else None

    def digests(self) -> list[dict[str, Any]]:
        return [file.digest() if file.path.is_file() else joint_digest(file) for file in self.files]

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        for column in columns:
            column.refuse_comparison_with_text()
        wanted = {column.name for column in columns}
        summaries = (self._summary(days, wanted) for days in self._whole_tickers(wanted))
        months = concatenate(summaries, self.origin, allow_none=True)
        if not months:
            raise self._nothing_read()
        first, last = np.flatnonzero(self._rows_a_day)[[0, -1]]
        calendar = TradingDays(FIRST_DAY + first, self._rows_a_day[first : last + 1])
        tickers = self._tickers
        self._note_dividends()
        if "spread" in wanted:
            self._check_spreads(months["spread"])
        months["ret"] = monthly_returns(months, calendar, tickers, self.ledger, self.origin)
        self._suspects.sort(key=lambda move: -abs(np.log(move["price"] / move["before"])))
        self.details = {
            "files": self._files,
            "suspect_prices": {
                "count": len(self._suspects),
                "largest": self._suspects[:_SUSPECTS_KEPT],
            },
        }
        return Rows(
            tickers,
            months["asset"],
            months["month"],
            {column: months[column.name].copy() for column in columns},
        )

    def _summary(self, days: RowBatch, wanted: Collection[str]) -> RowBatch:
        """Return the monthly rows of some whole tickers, and record their days and suspects."""
        returns = price_months.returns_since_last_price(days)
        suspects = find_suspects(days, returns)
        self._suspects += describe_suspects(days, suspects, self._tickers)
        first = days["day"].min()
        counts = np.bincount(days["day"] - first)
        offset = first - FIRST_DAY
        self._rows_a_day[offset : offset + len(counts)] += counts
        if "spread" in wanted:
            self._record_faults_of_ranges(days)
        suspect_rows = np.array(list(suspects), int)
        return price_months.summarise(days, returns, suspect_rows, wanted, self.source)

    def _record_faults_of_ranges(self, days: RowBatch) -> None:
        """Record the tickers without opens, highs or lows, and the prices that contradict them."""
        starts = run_starts(days["asset"])
        tickers = [self._tickers[code] for code in days["asset"][starts]]
        lacks = [~np.logical_or.reduceat(days[name] > 0, starts) for name in PRICES_NEEDED]
        self._without_ranges += compress(tickers, np.any(lacks, axis=0))
        is_outside = outside_range(days, "open") | outside_range(days, "close")
        for ticker, count in zip(tickers, np.add.reduceat(is_outside, starts), strict=True):
            self.ledger.tally(
                "Days whose open or close lies outside their range, and is not used for spread",
                count,
                f"{ticker}: {count:,}",
            )

    def _whole_tickers(self, wanted: Collection[str]) -> Iterator[RowBatch]:
        """Yield batches sorted by ticker and day, none of which shares a ticker with another."""
        tables = []
        for file, prices in self._readable_files(price_months.daily_fields(wanted)):
            has_rows = np.bincount(prices.rows["asset"], minlength=len(prices.tickers)) > 0
            tickers = list(compress(prices.tickers, has_rows))
            for ticker in sorted({*prices.tickers} - {*tickers}):
                prices.ledger.tally("Tickers without any price", 1, f"{ticker} in {file}")
            if not self._register_tickers(tickers, file, has_one_ticker=len(prices.tickers) == 1):
                prices.ledger.drop("in another file for the same ticker", len(prices.rows["day"]))
            else:
                codes = np.array(
                    [self._codes.get(ticker, -1) for ticker in prices.tickers], np.int32
                )
                prices.rows["asset"] = codes[prices.rows["asset"]]
                self._unadjusted += [
                    ticker for ticker in prices.unadjusted if ticker in self._codes
                ]
                if len(prices.tickers) == 1:
                    yield prices.rows
                else:
                    tables.append(prices.rows)
            self.ledger.add(prices.ledger)
        if tables:
            # Back in the order of their names, in which the last file's rows win.
            if self.source.duplicates == "last":
                tables.reverse()
            yield from self._pooled(tables)

    def _pooled(self, tables: list[RowBatch]) -> Iterator[RowBatch]:
        """Join tables of several tickers, and yield them in batches of whole tickers.

        Such tables, as one for each year or day, may continue each other.
        """
        # Each table leaves the list as it is used, so that no row is held twice.
        if len(tables) == 1:
            days = tables.pop()
        else:
            days = concatenate((tables.pop(0) for _ in range(len(tables))), self.origin)
        drop_repeated_days(self, days, self._tickers, self.ledger)
        cuts = np.searchsorted(days["asset"], days["asset"][::_ROWS_AT_ONCE])
        for start, stop in pairwise([*np.unique(cuts), len(days["asset"])]):
            yield {name: values[start:stop] for name, values in days.items()}

    def _register_tickers(self, tickers: Sequence[str], file: str, *, has_one_ticker: bool) -> bool:
        """Number a file's tickers. Return False if the file gives way to another for its ticker."""
        for ticker in tickers:
            if ticker in self._own_files or (has_one_ticker and ticker in self._codes):
                other = self._own_files.get(ticker, "a table of several tickers")
                if self.source.duplicates == "refuse" or not has_one_ticker:
                    raise DataError(
                        f"{self.origin} has two files for the ticker {ticker!r}: {other} and "
                        f"{file}. Remove one, or join them. To keep the first or the last by "
                        f'name, set {self.key}duplicates to "first" or "last".'
                    )
                self.ledger.tally("Second files for a ticker, left out", 1, f"{file} for {other}")
                return False
            if ticker not in self._codes:
                self._codes[ticker] = len(self._tickers)
                self._tickers.append(ticker)
        if has_one_ticker:
            self._own_files[tickers[0]] = file
        limits.check_limit(
            len(self._codes), limits.ASSETS, f"Tickers in {self.origin}", "Split it."
        )
        return True

    def _readable_files(self, fields: Sequence[str]) -> Iterator[tuple[str, DailyPrices]]:
        """Yield the name and prices of each file that has any, and record the others' faults."""
        with ExitStack() as stack:
            listing = PriceFiles(stack)
            for place in self.files:
                listing.add(place)
            files = listing.found
            self._files["ignored"] = listing.ignored
            if self.source.duplicates == "last" and len(files) > 1:
                files.reverse()
            pool = stack.enter_context(ThreadPoolExecutor(_THREADS))
            total = sum(file.size + 1 for file in files)
            waiting: deque[Future[DailyPrices | None]] = deque()
            for i, file in enumerate(files):
                for ahead in files[i + len(waiting) : i + 2 * _THREADS]:
                    waiting.append(pool.submit(self._read_file, ahead, len(files), total, fields))
                try:
                    prices = waiting.popleft().result()
                except DataError as error:
                    name = str(file.file)
                    fault = str(error)
                    self._files["unreadable"][name] = fault if name in fault else f"{name}: {fault}"
                    continue
                if prices is None or not len(prices.rows.get("day", ())):
                    self._files["empty"].append(str(file.file))
                    if prices is not None:
                        self.ledger.add(prices.ledger)
                else:
                    self._files["read"] += 1
                    yield str(file.file), prices

    def _read_file(
        self, entry: PriceFile, n_files: int, total: int, fields: Sequence[str]
    ) -> DailyPrices | None:
        """Read one file, on a thread of the pool. An empty file gives None."""
        done = 0.0

        def advance(share: float) -> None:
            nonlocal done
            self.advance(max(share - done, 0) * (entry.size + 1) / total)
            done = max(done, share)

        try:
            file = entry.loaded()
            if file.content is not None and not file.content.strip():
                return None
            with np.errstate(all="ignore"):
                table = PriceTable(file, self.source, is_alone=n_files == 1)
                prices = table.read(entry.ticker, lambda: advance(file.share_read()), fields)
            if prices.rows and len(prices.tickers) == 1:
                drop_repeated_days(self, prices.rows, prices.tickers, prices.ledger, str(file))
            return prices
        finally:
            advance(1)

    def _nothing_read(self) -> DataError:
        """Return the error for a source that gave no prices."""
        faults = list(self._files["unreadable"].values())
        empty = self._files["empty"]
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
        if len(tickers) == len(self._tickers):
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
                f"There is no spread for {len(tickers):,} of {len(self._tickers):,} tickers "
                f"({first_few(tickers)}), which lack the open, the high or the low."
            )

    def _note_dividends(self) -> None:
        """Tell the audit which tickers have no adjusted close, and so may lack dividends."""
        if tickers := list(dict.fromkeys(self._unadjusted)):
            whose = f"{len(tickers):,} of {len(self._codes):,} tickers ({first_few(tickers)})"
            self.ledger.notes.append(
                f"There is no adjusted close for {whose}, so dividends are missing from their "
                "returns, unless the close is adjusted already, as by Stooq and by yfinance's "
                f"auto_adjust. If it is, name it in {self.key}adjusted_close, or for a wide table "
                f'set {self.key}wide to "adjusted_close".'
            )
