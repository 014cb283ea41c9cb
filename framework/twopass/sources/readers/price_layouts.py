"""One file of prices, in whichever layout, as rows of a ticker, a day and its prices."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.column_roles import (
    VAGUE_IDENTIFIERS,
    bare_name,
    identifier_columns,
    names_tickers,
    role_of,
    usual_column,
)
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import (
    NO_LABEL,
    Category,
    Date,
    Field,
    Label,
    Ledger,
    Number,
    RowBatch,
    concatenate,
)
from twopass.sources.files.formats import CellTable
from twopass.sources.files.header import encoding_advice
from twopass.sources.files.names import fold, identifier
from twopass.sources.files.numbers import is_blank
from twopass.sources.files.stacked import StackedHeader, stacked_from_pairs
from twopass.sources.files.unpack import File
from twopass.sources.readers import price_doubts
from twopass.sources.readers.price_header import open_prices
from twopass.sources.readers.price_rows import DailyPrices, settle_prices
from twopass.sources.readers.price_wide import (
    MOST_FIELDS,
    by_dates,
    melt,
    signs_of_one_stock,
    wide_columns,
)
from twopass.sources.readers.rows import pack_days
from twopass.sources.readers.source import Source
from twopass.sources.wording import first_few

# A table with one of these words in its header is not taken for a wide table of tickers.
_WORDS_OF_FIELDS = {"volume", "high", "close", "ret", "return"}
_PRICES = {"close", "adjusted_close"}


class PriceTable:
    """One file of prices: with one ticker, long, wide, stacked, or with its dates across.

    `is_alone` says that the source has no other file, which allows bolder guesses at its columns.
    """

    def __init__(self, file: File, source: Source, *, is_alone: bool) -> None:
        self._file = file
        self._source = source
        self._key = file.key
        self._is_alone = is_alone
        self._table, self._date, self._across = open_prices(file, source)
        self._ledger = Ledger()
        self._codes: dict[str, int] = {}
        self._columns = {"date": [self._date or "the first column"]}
        self._code: str | None = None
        self._on_batch: Callable[[], None] = lambda: None

    def read(
        self, ticker: str, on_batch: Callable[[], None], further: Sequence[str]
    ) -> DailyPrices:
        """Read the closes, and the `further` fields, which are NaN if the file lacks them.

        Where the file names no ticker, they are those of `ticker`.
        """
        self._on_batch = on_batch
        names = self._table.names
        if self._across:
            rows = self._joined(self._across_rows())
        elif stacked := self._stacked():
            rows = self._stacked_rows(stacked, further)
        elif self._source.wide is None and _PRICES & set(found := self._roles(names, further)):
            rows = self._long_rows(found, ticker)
        else:
            rows = self._wide_rows(dict(enumerate(names)))
        if "dividend" in rows and self._source.dividend is None:
            self._doubt_dividends(rows)
        tickers = list(self._codes)
        origin = self._table.origin
        unadjusted = settle_prices(rows, tickers, further, origin, self._ledger) if rows else []
        return DailyPrices(tickers, rows, unadjusted, self._ledger, self._columns, self._code)

    def advice_on_series(self) -> str | None:
        """Say which column tells apart the rows that share a ticker and a day, if one does."""
        table = self._table
        if not self._across and (table.stacked or not _PRICES & set(self._roles(table.names, ()))):
            return None
        asset = self._row_labels() if self._across else self._asset_column()
        taken = {asset, self._date, self._source.close, self._source.adjusted_close}
        unused = [
            i
            for i, name in enumerate(table.names)
            if name and name not in taken and i not in self._across and not role_of(name)
        ]
        if not (names := price_doubts.columns_of_labels(table, unused)):
            return None
        labels: dict[str, dict[str, int]] = {name: {} for name in names}
        fields: dict[Any, Field] = {(name,): Category(name, labels[name]) for name in names}
        if not self._across:
            fields["day"] = Date(self._date)
        if asset is not None:
            fields["asset"] = Label(asset, {})
        rows = self._joined(self._batches(fields, Ledger()))
        none = np.zeros(len(rows[names[0],]), int)
        return price_doubts.advice_on_series(
            pack_days(rows.get("asset", none), rows.get("day", none)),
            {name: rows[name,] for name in names},
            {name: list(codes) for name, codes in labels.items()},
            self._key,
        )

    def _doubt_dividends(self, rows: RowBatch) -> None:
        """Pass over dividends that stand in most rows, since they are a yearly rate or a yield."""
        if (rows["dividend"] > 0).mean() > 0.5:
            del rows["dividend"]
            names = self._columns.pop("dividend")
            self._columns["passed over"] += names
            price_doubts.note_unused_adjustments(names, self._key, self._ledger)

    def _roles(self, names: Sequence[str], further: Sequence[str]) -> dict[str, str]:
        """Return the column, among `names`, of each role that is needed and that has one."""
        roles = ["close", "adjusted_close", *further, "split", "dividend"]
        found = {role: name for role in roles if (name := self._find(role, names))}
        # yfinance lists both beside a close that is free of splits and, by default, of dividends.
        if self._source.split is None and bare_name(found.get("split", "")) == "stocksplits":
            found["past_split"] = found.pop("split")
            if self._source.dividend is None:
                found.pop("dividend", None)
        if "adjusted_close" in found:
            found.pop("dividend", None)
        return found

    def _find(self, role: str, names: Sequence[str]) -> str | None:
        """Return the column that the recipe names for a role, or else one with a usual name."""
        if (stated := getattr(self._source, role)) is None:
            return usual_column(role, tuple(names))
        if found := [name for name in names if fold(name) == fold(stated)]:
            return found[0]
        raise DataError(
            f"{self._table.origin} has no column {stated!r} ({self._key}{role}). "
            f"It has {_listed(names)}.{encoding_advice(self._file)}"
        )

    def _asset_column(self) -> str | None:
        """Return the column of tickers. Among several files, only a plain name is trusted."""
        if self._source.asset is not None:
            return self._find("asset", self._table.names)
        columns = identifier_columns(tuple(self._table.names))
        return columns[0] if columns and (self._is_alone or names_tickers(columns[0])) else None

    def _record(self, found: Mapping[str, str], names: Sequence[str]) -> list[str]:
        """Record which column has which role, and return the others among `names`."""
        self._columns |= {role.removeprefix("past_"): [name] for role, name in found.items()}
        used = {*found.values(), self._date, *self._source.where, ""}
        unused = [name for name in dict.fromkeys(names) if name not in used]
        self._columns["passed over"] = unused
        if "adjusted_close" not in found and "close" in found:
            price_doubts.note_unused_adjustments(unused, self._key, self._ledger)
        return unused

    def _batches(
        self, fields: Mapping[Any, Field], ledger: Ledger | None = None
    ) -> Iterator[RowBatch]:
        reader = FieldReader(self._table, self._source, self._key, ledger or self._ledger)
        for batch in reader.batches(fields, self._source.where):
            self._on_batch()
            yield batch

    def _joined(self, batches: Iterator[RowBatch]) -> RowBatch:
        return concatenate(batches, self._table.origin, allow_none=True)

    def _long_rows(self, found: dict[str, str], ticker: str) -> RowBatch:
        """Read a table with a column for each role, and one ticker or a column of them."""
        table = self._table
        asset = self._asset_column()
        fields: dict[str, Field] = {"day": Date(self._date)}
        fields |= {role: _number(role, name) for role, name in found.items()}
        if asset is not None:
            fields["asset"] = Label(asset, self._codes)
        # Another column of codes may show what the tickers, or the file's name, do not.
        others = [
            name
            for name in identifier_columns(tuple(table.names))
            if name != asset and bare_name(name) not in VAGUE_IDENTIFIERS
        ]
        codes: dict[str, int] = {}
        if others and self._source.asset is None and table.names.count(others[0]) == 1:
            fields["code"] = Label(others[0], codes, optional=asset is not None, has_gaps=True)
        rows = self._joined(self._batches(fields))
        if not rows:
            return rows
        numbers = rows.pop("code", None)
        if asset is not None and numbers is not None:
            self._compare_identifiers(asset, others[0], rows["asset"], numbers, list(codes))
        elif len(codes) > 1 and len(np.unique(rows["day"])) < len(rows["day"]):
            self._source = self._source.model_copy(update={"asset": others[0]})
            self._ledger = Ledger()
            return self._long_rows(found, ticker)
        elif asset is None:
            self._codes[identifier(ticker)] = 0
            rows["asset"] = np.zeros_like(rows["day"])
            self._columns["asset"] = ["the file's name"]
            self._code = next(iter(codes)) if len(codes) == 1 else None
        unused = self._record(found | ({} if asset is None else {"asset": asset}), table.names)
        price_doubts.note_other_dates(table, self._date, unused, self._key, self._ledger)
        return rows

    def _compare_identifiers(
        self, asset: str, other: str, assets: np.ndarray, numbers: np.ndarray, codes: Sequence[str]
    ) -> None:
        """Warn if another column of codes divides the rows differently, or ask if it is plainer."""
        tickers = list(self._codes)
        packed = np.unique((assets.astype(np.int64) * len(codes) + numbers)[numbers != NO_LABEL])
        pairs = [(tickers[each // len(codes)], codes[each % len(codes)]) for each in packed]
        renamed = price_doubts.first_with_several([(code, ticker) for ticker, code in pairs])
        if not (example := renamed or price_doubts.first_with_several(pairs)):
            return
        if renamed and bare_name(asset) in VAGUE_IDENTIFIERS:
            raise DataError(
                f"{self._table.origin}: the columns {asset!r} and {other!r} disagree on which rows "
                f"are one stock's ({example}). Name the right one in {self._key}asset."
            )
        self._ledger.tally(
            f"Check {self._key}asset: {asset} identifies the stocks, and {other} disagrees with it",
            1,
            example,
        )

    def _stacked(self) -> StackedHeader | None:
        """Return the header if it gives each column a ticker and a field, in two rows or one."""
        table = self._table
        if table.stacked or self._date not in table.names:
            return table.stacked
        stated = filter(None, (self._source.close, self._source.adjusted_close))
        if self._source.asset or table.find(*stated):
            return None
        return stacked_from_pairs(table.names, table.names.index(self._date))

    def _stacked_rows(self, stacked: StackedHeader, further: Sequence[str]) -> RowBatch:
        fields = list(dict.fromkeys(stacked.fields))
        found = self._roles(fields, further)
        wide = self._source.wide
        if len(set(fields) - {"", self._date}) == 1 and (wide or not _PRICES & set(found)):
            return self._wide_rows(dict(enumerate(stacked.tickers)))
        if not _PRICES & set(found):
            raise DataError(
                f"{self._table.origin} has several fields for each ticker: {_listed(fields)}. Name "
                f"the price in {self._key}close, or in {self._key}adjusted_close if it includes "
                "dividends."
            )
        if wide == "adjusted_close":
            found.setdefault("adjusted_close", found.get("close", ""))
        self._columns["asset"] = ["the header"]
        self._record(found, fields)
        tickers = {role: stacked.columns_of(field) for role, field in found.items()}
        return self._joined(self._melted(tickers))

    def _wide_rows(self, tickers: Mapping[int, str]) -> RowBatch:
        """Read a table with a column for each ticker, unless those seem one stock's fields."""
        table = self._table
        wide = self._source.wide
        words = {word for name in table.names for word in re.split(r"[\W_]+", fold(name))}
        # Among many tickers, some are spelt like a field or a code, such as LOW and RIC.
        is_narrow = len(tickers) <= MOST_FIELDS
        asset = self._asset_column()
        has_labels = asset is not None and (is_narrow or names_tickers(asset))
        has_fields = bool(words & _WORDS_OF_FIELDS) or has_labels
        roles = set(map(role_of, tickers.values())) if is_narrow else set()
        no_close = (
            f"{table.origin} has no column of closing prices among {_listed(table.names)}."
            f"{encoding_advice(self._file)} Name it with {self._key}close"
        )
        or_wide = (
            f'; or, if each column is a different ticker, set {self._key}wide to "close" or '
            '"adjusted_close".'
        )
        if wide and roles & _PRICES and ("volume" in roles or {"open", "high"} <= roles):
            raise DataError(
                f"{table.origin} has one stock's fields, and is not wide: {_listed(table.names)}. "
                f"Remove {self._key}wide."
            )
        if not wide and (has_fields or not self._is_alone):
            raise DataError(no_close + ("." if roles & {"volume", "high"} else or_wide))
        role = wide or "close"
        self._columns |= {"asset": ["the header"], role: ["each ticker's column"]}
        try:
            rows = self._joined(self._melted({role: tickers}))
        except DataError as error:
            if wide:
                raise
            advice = f"If the columns are one stock's fields, name its price in {self._key}close."
            raise DataError(f"{error} {advice}") from None
        signs = signs_of_one_stock(rows, list(self._codes)) if rows else []
        if len(signs) > 1:
            undo = f", and remove {self._key}wide" if wide else ""
            raise DataError(f"{no_close}{undo}. These are one stock's fields: {_listed(signs)}.")
        if signs and not wide:
            raise DataError(f"{no_close}, since {signs[0]}{or_wide}")
        for sign in signs:
            self._ledger.tally(f"Check {self._key}wide: these may be one stock's fields", 1, sign)
        return rows

    def _melted(self, tickers: Mapping[str, Mapping[int, str]]) -> Iterator[RowBatch]:
        """Yield a row for each ticker and day that has a value, which the ledger then counts."""
        table = self._table
        is_there = self._date in table.names
        date = table.names.index(self._date) if is_there else table.position(self._date)
        columns = []
        for column in wide_columns(table, tickers, date, self._source.date_format):
            if column.ticker.startswith("#") and is_blank(column.ticker):
                place = f"{column.ticker} in column {column.position + 1} of {table.origin}"
                self._ledger.tally("Series that failed, left out", 1, place)
            elif column.ticker not in self._source.where:
                columns.append(replace(column, ticker=identifier(column.ticker)))
                self._codes.setdefault(columns[-1].ticker, len(self._codes))
        limits.check_limit(
            len(self._codes), limits.ASSETS, f"Tickers in {table.origin}", "Split it."
        )
        blocks = by_dates(columns)
        if len(blocks) > 1:
            self._columns["date"] = ["each ticker's own column"]
        fields: dict[Any, Field] = {
            i: Date(table.name_at(i), has_gaps=len(blocks) > 1) for i in blocks or [date]
        }
        fields |= {
            column: _number(column.role, table.name_at(column.position)) for column in columns
        }
        count = 0
        for batch in self._batches(fields):
            for dates, own in blocks.items():
                rows = melt(batch, batch[dates], own, list(tickers), self._codes, table.origin)
                count += len(rows["day"])
                yield rows
        self._ledger.read = count
        self._ledger.dropped.clear()

    def _row_labels(self) -> str:
        """Return the column of tickers in a table whose dates run across."""
        table = self._table
        if self._source.asset is not None:
            return str(self._find("asset", table.names))
        return next(iter(identifier_columns(tuple(table.names))), table.name_at(0))

    def _across_rows(self) -> Iterator[RowBatch]:
        """Yield a row for each cell of a table whose rows are tickers and columns days."""
        table = self._table
        header = CellTable(table.origin, ["header"], [[table.names[i]] for i in self._across])
        reader = FieldReader(header, self._source, self._key, Ledger())
        days = next(reader.batches({"day": Date("header", has_gaps=True)}))["day"]
        role = self._source.wide or "close"
        asset = self._row_labels()
        self._columns = {"date": ["the header"], role: ["each date's column"]}
        self._record({"asset": asset}, np.delete(table.names, self._across).tolist())
        fields: dict[Any, Field] = {"asset": Label(asset, self._codes)}
        fields |= {i: Number(table.name_at(i)) for i in self._across}
        count = 0
        for batch in self._batches(fields):
            cells = np.array([batch[i] for i in self._across]).T
            row, day = np.nonzero(~np.isnan(cells))
            count += len(row)
            yield {"asset": batch["asset"][row], "day": days[day], role: cells[row, day]}
        self._ledger.read = count
        self._ledger.dropped.clear()


def _number(role: str, column: str) -> Number:
    """Return the field for a role. Text among the lesser ones does not cost a file its closes."""
    return Number(
        column,
        is_count=role == "volume",
        is_lenient=role not in (*_PRICES, "volume"),
        is_ratio=role.endswith("split"),
    )


def _listed(names: Sequence[str]) -> str:
    return first_few([name for name in names if name], 20, ", ")
