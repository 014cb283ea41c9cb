"""The days of all the files in a source of prices, gathered by ticker."""

from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import compress, pairwise
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.dates import day_text
from twopass.sources.files.fields import Ledger, RowBatch, concatenate
from twopass.sources.files.names import fold
from twopass.sources.readers.base import Reader
from twopass.sources.readers.price_files import PriceFile, PriceFiles
from twopass.sources.readers.price_layouts import PriceTable
from twopass.sources.readers.price_rows import DailyPrices
from twopass.sources.readers.repeats import drop_repeated_days

# Arrow parses outside Python's lock, so a second file can be read meanwhile.
_THREADS = 2
_ROWS_AT_ONCE = 500_000


class PriceDays:
    """One pass over the files of a source, which yields the days of whole tickers.

    A file with one ticker is handed on at once. If that ticker then turns up in another file, the
    pass only goes on to find all such tickers, and a second pass must be told `to_join` them.

    Attributes:
        codes: The number of each ticker.
        scattered: The tickers that have a file of their own and another, and were not joined.
        unadjusted: The tickers whose returns may lack dividends.
        files: How many files were read, and which were not.
        columns: The names of the columns that served in each role, or were "passed over".
    """

    def __init__(
        self, reader: Reader, fields: Sequence[str], to_join: Collection[str] = ()
    ) -> None:
        self._reader = reader
        self._source = reader.source
        self._fields = fields
        self._to_join = to_join
        self._is_alone = False
        self._own_files: dict[str, list[tuple[str, RowBatch]]] = {}
        self.ledger = Ledger()
        self.codes: dict[str, int] = {}
        self.tickers: list[str] = []
        self.scattered: set[str] = set()
        self.unadjusted: list[str] = []
        self.files: dict[str, Any] = {"read": 0, "empty": [], "unreadable": {}, "ignored": []}
        self.columns: dict[str, Counter[str]] = {}

    def batches(self) -> Iterator[RowBatch]:
        """Yield batches sorted by ticker and day, none of which shares a ticker with another."""
        with ExitStack() as archives:
            listing = PriceFiles(archives)
            for place in self._reader.files:
                listing.add(place)
            self.files["ignored"] = listing.ignored
            self._is_alone = len(listing.found) == 1
            order = -1 if self._source.duplicates == "last" else 1
            yield from self._whole_tickers(listing.found[::order])

    def _whole_tickers(self, files: Sequence[PriceFile]) -> Iterator[RowBatch]:
        tables: list[RowBatch] = []
        pooled_files = []
        handed_on: set[str] = set()
        pooled: set[str] = set()
        unsure: set[str] = set()
        for entry, prices in self._readable_files(files):
            file = str(entry.file)
            if prices.code is not None and prices.code in self._to_join:
                prices.rename(prices.code)
            has_rows = np.bincount(prices.rows["asset"], minlength=len(prices.tickers)) > 0
            tickers = list(compress(prices.tickers, has_rows))
            for ticker in sorted({*prices.tickers} - {*tickers}):
                prices.ledger.tally("Tickers without any price", 1, f"{ticker} in {file}")
            has_one_ticker = len(prices.tickers) == 1
            is_whole = has_one_ticker and tickers[0] not in self._to_join
            labels = set(tickers)
            if prices.code is not None and is_whole:
                # A code that is no part of its file's name may be a market's, and not a stock's.
                (labels if fold(prices.code) in fold(tickers[0]) else unsure).add(prices.code)
            self.scattered |= labels & handed_on | (labels & pooled if is_whole else set())
            (handed_on if is_whole else pooled).update(labels)
            if self.scattered:
                continue
            if has_one_ticker and not is_whole and not self._may_join(file, prices):
                prices.ledger.drop("in another file for the same ticker", len(prices.rows["day"]))
            else:
                self._take(prices, tickers)
                if is_whole:
                    yield prices.rows
                else:
                    tables.append(prices.rows)
                    pooled_files.append(entry)
            self.ledger.add(prices.ledger)
        self.scattered |= unsure & pooled
        self._own_files.clear()
        if tables and not self.scattered:
            # Back in the order of their names, in which the last file's rows win.
            if self._source.duplicates == "last":
                tables.reverse()
            yield from self._pooled(tables, pooled_files)

    def _take(self, prices: DailyPrices, tickers: Sequence[str]) -> None:
        """Number a file's rows by the source's tickers, and record how it was read."""
        for ticker in tickers:
            if ticker not in self.codes:
                self.codes[ticker] = len(self.tickers)
                self.tickers.append(ticker)
        origin = self._reader.origin
        limits.check_limit(len(self.codes), limits.ASSETS, f"Tickers in {origin}", "Split it.")
        codes = np.array([self.codes.get(ticker, -1) for ticker in prices.tickers], np.int32)
        prices.rows["asset"] = codes[prices.rows["asset"]]
        self.unadjusted += [ticker for ticker in prices.unadjusted if ticker in self.codes]
        for role, names in prices.columns.items():
            self.columns.setdefault(role, Counter()).update(names)

    def _may_join(self, file: str, prices: DailyPrices) -> bool:
        """Return whether a file with one ticker continues the ticker's other files.

        If they share days, it must agree with them, or else give way as the recipe says.
        """
        ticker = prices.tickers[0]
        rows = prices.rows
        others = self._own_files.setdefault(ticker, [])
        for other, its_rows in others:
            shared, own, its = np.intersect1d(rows["day"], its_rows["day"], return_indices=True)
            if shared.size and self._source.duplicates != "refuse":
                self.ledger.tally("Second files for a ticker, left out", 1, f"{file} for {other}")
                return False
            if (differs := rows["adjusted"][own] != its_rows["adjusted"][its]).any():
                advice = "Remove one, or download the whole period at once."
                if shared.size > 0.9 * max(len(rows["day"]), len(its_rows["day"])):
                    advice = (
                        "Remove one. To keep the first or the last by name, set "
                        f'{self._reader.key}duplicates to "first" or "last".'
                    )
                raise DataError(
                    f"{self._reader.origin} has two files for the ticker {ticker!r}: {other} and "
                    f"{file}. Their prices differ on {day_text(shared[differs][0])}. {advice}"
                )
        self.ledger.tally(
            "Files joined to another of their ticker, as if adjusted up to the same day",
            bool(others),
            file,
        )
        others.append((file, rows))
        return True

    def _pooled(self, tables: list[RowBatch], files: Sequence[PriceFile]) -> Iterator[RowBatch]:
        """Join tables that may continue each other, and yield them in batches of whole tickers."""
        fields = {name for table in tables for name in table}

        def completed(table: RowBatch) -> RowBatch:
            return table | {name: np.full(len(table["day"]), np.nan) for name in fields - {*table}}

        # Each table leaves the list as it is used, so that no row is held twice.
        if len(tables) == 1:
            days = tables.pop()
        else:
            in_turn = (completed(tables.pop(0)) for _ in range(len(tables)))
            days = concatenate(in_turn, self._reader.origin)

        def advice() -> str | None:
            opened = (self._table(entry) for entry in files)
            return next(filter(None, (table.advice_on_series() for table in opened)), None)

        drop_repeated_days(self._reader, days, self.tickers, self.ledger, advise=advice)
        cuts = np.searchsorted(days["asset"], days["asset"][::_ROWS_AT_ONCE])
        for start, stop in pairwise([*np.unique(cuts), len(days["asset"])]):
            yield {name: values[start:stop] for name, values in days.items()}

    def _table(self, entry: PriceFile) -> PriceTable:
        return PriceTable(entry.loaded(), self._source, is_alone=self._is_alone)

    def _readable_files(
        self, files: Sequence[PriceFile]
    ) -> Iterator[tuple[PriceFile, DailyPrices]]:
        """Yield each file that has any prices with them, and record the others' faults."""
        total = sum(file.size + 1 for file in files)
        waiting: deque[Future[DailyPrices | None]] = deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for i, file in enumerate(files):
                for ahead in files[i + len(waiting) : i + 2 * _THREADS]:
                    waiting.append(pool.submit(self._read_file, ahead, total))
                name = str(file.file)
                try:
                    prices = waiting.popleft().result()
                except DataError as error:
                    fault = str(error)
                    self.files["unreadable"][name] = fault if name in fault else f"{name}: {fault}"
                    continue
                if prices is None or not len(prices.rows.get("day", ())):
                    self.files["empty"].append(name)
                    if prices is not None:
                        self.ledger.add(prices.ledger)
                else:
                    self.files["read"] += 1
                    yield file, prices

    def _read_file(self, entry: PriceFile, total: int) -> DailyPrices | None:
        """Read one file, on a thread of the pool. An empty file gives None."""
        # The first pass has filled the progress bar.
        done = 1.0 if self._to_join else 0.0

        def advance(share: float) -> None:
            nonlocal done
            self._reader.advance(max(share - done, 0) * (entry.size + 1) / total)
            done = max(done, share)

        try:
            file = entry.loaded()
            if file.content is not None and not file.content.strip():
                return None
            with np.errstate(all="ignore"):
                table = PriceTable(file, self._source, is_alone=self._is_alone)
                prices = table.read(entry.ticker, lambda: advance(file.share_read()), self._fields)
            if prices.rows and len(prices.tickers) == 1:
                drop_repeated_days(
                    self._reader,
                    prices.rows,
                    prices.tickers,
                    prices.ledger,
                    str(file),
                    table.advice_on_series,
                )
            return prices
        finally:
            advance(1)
