"""One file of prices, in whichever layout, as rows of a ticker, a day and its prices."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.dates import day_text
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import Date, Field, Label, Ledger, Number, RowBatch, concatenate
from twopass.sources.files.formats import open_table
from twopass.sources.files.names import fold, identifier
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File
from twopass.sources.readers.source import Source
from twopass.sources.wording import first_few

_DATES = ("Date", "<DATE>", "Datetime", "Timestamp", "trade_date", "Datum", "Data", "Day", "Time")
_UNNAMED_DATES = ("Index", "__index_level_0__", "")
# By the recipe's key, in order of preference, and without case or punctuation.
_SPELLINGS = {
    "asset": ("ticker", "symbol", "tic", "tickersymbol", "permno", "isin"),
    "close": (
        "close",
        "closelast",
        "closeprice",
        "closingprice",
        "zamkniecie",
        "schlusskurs",
        "pxlast",
        "last",
        "lastprice",
        "price",
    ),
    "adjusted_close": (
        "adjclose",
        "adjustedclose",
        "closeadj",
        "closeadjusted",
        "adjcloseprice",
        "adjustedcloseprice",
        "adjusted",
        "adjprice",
        "adjustedprice",
    ),
    "volume": ("volume", "vol", "wolumen", "pxvolume"),
    "open": ("open", "openprice", "openingprice", "otwarcie", "erster", "pxopen", "adjopen"),
    "high": ("high", "highprice", "najwyzszy", "hoch", "pxhigh", "adjhigh"),
    "low": ("low", "lowprice", "najnizszy", "tief", "pxlow", "adjlow"),
}
# About half of all daily returns are negative.
_MOST_NEGATIVE = 1 / 3
# A table with one of these words in its header is not taken for a wide table of tickers.
_WORDS_OF_FIELDS = {"volume", "high", "close", "ret", "return"}


@dataclass
class DailyPrices:
    """A file's rows: "asset" (into `tickers`), "day", "close", "adjusted" and any further fields.

    Both closes are positive. For the tickers that are `unadjusted`, "adjusted" is the close. With
    the field "open", the flag "unadjusted" marks their rows.
    """

    tickers: list[str]
    rows: RowBatch
    unadjusted: list[str]
    ledger: Ledger


class PriceTable:
    """One file of prices, with one ticker, long, wide, or with fields and tickers stacked.

    `is_alone` says that the source has no other file, which allows bolder guesses at its columns.
    """

    def __init__(self, file: File, source: Source, *, is_alone: bool) -> None:
        self._source = source
        self._key = file.key
        self._is_alone = is_alone
        dates = (
            [str(source.date)] if "date" in source.model_fields_set else [*_DATES, *_UNNAMED_DATES]
        )
        self._table: SourceTable = open_table(file, dates)
        found = self._table.find(*dates)
        self._date = dates[0] if found is None else found
        self._ledger = Ledger()
        self._codes: dict[str, int] = {}

    def read(
        self, ticker: str, on_batch: Callable[[], None], further: Sequence[str]
    ) -> DailyPrices:
        """Read the closes, and the `further` fields, which are NaN if the file lacks them.

        Where the file names no ticker, they are those of `ticker`.
        """
        self._on_batch = on_batch
        roles = ["close", "adjusted_close", *further]
        stacked = self._table.stacked
        names = self._table.names
        fields = list(dict.fromkeys(stacked.fields)) if stacked else names
        found = {role: name for role in roles if (name := self._find(role, fields))}
        if self._source.wide is None and {"close", "adjusted_close"} & set(found):
            if stacked:
                columns = {role: stacked.columns_of(field) for role, field in found.items()}
                batches = self._melted(columns)
            else:
                batches = self._long(found, ticker)
        else:
            found = {self._source.wide or "close": ""}
            batches = self._melted(dict.fromkeys(found, self._wide_columns()))
        rows = concatenate(batches, self._table.origin, allow_none=True)
        unadjusted = self._settle_prices(rows, further) if rows else []
        return DailyPrices(list(self._codes), rows, unadjusted, self._ledger)

    def _settle_prices(self, rows: RowBatch, further: Sequence[str]) -> list[str]:
        """Let either price stand in for a ticker that lacks the other, and drop unusable rows.

        The result lists the tickers without an adjusted close.
        """
        if "adjusted_close" in rows:
            rows["adjusted"] = rows.pop("adjusted_close")
        for name in ("adjusted", "close", *further):
            if name not in rows:
                rows[name] = np.full(len(rows["day"]), np.nan)
        lacks = {}
        for name, other in (("adjusted", "close"), ("close", "adjusted")):
            with_price = rows["asset"][~np.isnan(rows[name])]
            lacks[name] = np.bincount(with_price, minlength=len(self._codes)) == 0
            np.copyto(rows[name], rows[other], where=lacks[name][rows["asset"]])
        if "open" in further:
            rows["unadjusted"] = lacks["adjusted"][rows["asset"]]
        self._keep_prices(rows)
        return [ticker for ticker, code in self._codes.items() if lacks["adjusted"][code]]

    def _find(self, role: str, names: list[str]) -> str | None:
        """Return the column that the recipe names for a role, or else one with a usual name."""
        if (stated := getattr(self._source, role)) is not None:
            if found := [name for name in names if fold(name) == fold(stated)]:
                return found[0]
            raise DataError(
                f"{self._table.origin} has no column {stated!r} ({self._key}{role}). "
                f"It has {first_few([name for name in names if name], 20, ', ')}."
            )
        return _usual_column(role, tuple(names), self._is_alone)

    def _batches(self, fields: Mapping[Any, Field]) -> Iterator[RowBatch]:
        reader = FieldReader(self._table, self._source, self._key, self._ledger)
        for batch in reader.batches({"day": Date(self._date), **fields}, self._source.where):
            self._on_batch()
            yield batch

    def _long(self, found: Mapping[str, str], ticker: str) -> Iterator[RowBatch]:
        """Yield the rows of a table with a column for each role, and one ticker or a column of
        them.
        """
        fields: dict[str, Field] = {role: Number(name) for role, name in found.items()}
        if asset := self._find("asset", self._table.names):
            yield from self._batches(fields | {"asset": Label(asset, self._codes)})
            return
        self._codes[identifier(ticker)] = 0
        yield from (
            batch | {"asset": np.zeros_like(batch["day"])} for batch in self._batches(fields)
        )

    def _wide_columns(self) -> dict[int, str]:
        """Return the ticker at each position of a table that has a column for each."""
        table = self._table
        stacked = self._table.stacked
        date = table.position(self._date)
        names = stacked.tickers if stacked else table.names
        columns = {i: name for i, name in enumerate(names) if name and i != date}
        words = {word for name in table.names for word in re.split(r"[\W_]+", fold(name))}
        is_evident = (
            self._is_alone and not words & _WORDS_OF_FIELDS and not self._find("asset", table.names)
        )
        if not (self._source.wide or is_evident) or len(set(columns.values())) < len(columns):
            raise DataError(
                f"{table.origin} has no column of closing prices among "
                f"{first_few([name for name in table.names if name], 12, ', ')}. Name it with "
                f"{self._key}close; or, if each column is a different ticker, set "
                f'{self._key}wide to "close" or "adjusted_close".'
            )
        return columns

    def _melted(self, columns: Mapping[str, Mapping[int, str]]) -> Iterator[RowBatch]:
        """Yield a row for each ticker and day that has a value, which the ledger then counts."""
        names = self._table.names
        ledger = self._ledger
        fields: dict[Any, Field] = {}
        for role, tickers in columns.items():
            for position, ticker in tickers.items():
                code = self._codes.setdefault(identifier(ticker), len(self._codes))
                fields[role, code] = Number(names[position])
        limits.check_limit(
            len(self._codes), limits.ASSETS, f"Tickers in {self._table.origin}", "Split it."
        )
        count = 0
        for batch in self._batches(fields):
            absent = np.full(len(batch["day"]), np.nan)
            cells = {
                role: np.array([batch.pop((role, code), absent) for code in self._codes.values()])
                for role in columns
            }
            asset, row = np.nonzero(
                ~np.all([np.isnan(values) for values in cells.values()], axis=0)
            )
            count += len(row)
            keys = {"asset": asset.astype(np.int32), "day": batch["day"][row]}
            yield keys | {role: values[asset, row] for role, values in cells.items()}
        ledger.read = count
        ledger.dropped.clear()

    def _keep_prices(self, rows: RowBatch) -> None:
        """Drop the rows without a positive price, and refuse a table that seems to hold returns."""
        close = rows["close"]
        adjusted = rows["adjusted"]
        is_bad = (close <= 0) | (adjusted <= 0) | np.isinf(close) | np.isinf(adjusted)
        if (close < 0).sum() > _MOST_NEGATIVE * (~np.isnan(close)).sum():
            raise DataError(
                f"{self._table.origin}: {(close < 0).sum():,} of its prices are negative. If they "
                'are returns, read them with kind = "table" and monthly = "compound".'
            )
        is_absent = np.isnan(adjusted) & ~is_bad
        self._ledger.drop("no price", is_absent.sum())
        self._ledger.drop("a price that is zero, negative or infinite", is_bad.sum())
        tickers = list(self._codes)
        bad = np.flatnonzero(is_bad)
        assets, firsts, counts = np.unique(
            rows["asset"][bad], return_index=True, return_counts=True
        )
        for asset, first, count in zip(assets, firsts, counts, strict=True):
            self._ledger.tally(
                "Check the prices that are zero, negative or infinite. They are left out, so a "
                "total loss that is written as 0 is missed",
                count,
                f"{tickers[asset]}: {count:,}, first on {day_text(rows['day'][bad[first]])}",
            )
        if (unusable := is_bad | is_absent).any():
            for name in rows:
                rows[name] = rows[name][~unusable]


@lru_cache(maxsize=64)
def _usual_column(role: str, names: tuple[str, ...], is_alone: bool) -> str | None:
    """Return the column that has the most preferred of a role's usual names, or None."""
    known = {re.sub(r"[\W_]", "", fold(name)): name for name in reversed(names)}
    if role != "asset":
        # R's quantmod writes AAPL.Close, and Alpha Vantage "4. close".
        ends = [re.sub(r"[\W_]", "", fold(name).rpartition(".")[2]) for name in names]
        known = {
            end: name for end, name in zip(ends, names, strict=True) if ends.count(end) == 1
        } | known
    # Among a folder's files, such a column may number the rows or name the company.
    vague = ["asset", "stock", "id", "code", "name"] if role == "asset" and is_alone else []
    spellings = [*_SPELLINGS[role], *vague]
    return next((known[spelling] for spelling in spellings if spelling in known), None)
