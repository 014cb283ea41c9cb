"""Any table: long, wide, or series that are common to all assets."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from twopass.errors import DataError, SettingsError
from twopass.sources import limits
from twopass.sources.files.dates import months_of_days
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import (
    Date,
    Field,
    Label,
    Ledger,
    Number,
    RowBatch,
    concatenate,
)
from twopass.sources.files.names import identifier
from twopass.sources.files.table import SourceTable
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.monthly import make_monthly, stated_rules
from twopass.sources.readers.price_wide import wide_columns
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.source import Source
from twopass.sources.wording import first_few


@dataclass(frozen=True)
class _AssetColumn:
    """A column of a wide table: its name in the header, and the asset that it belongs to."""

    name: str
    asset: str


class TableReader(Reader):
    """Reads any table, with the columns, units and timing that the recipe states.

    A subclass knows those of one vendor.
    """

    numeric_identifiers = False

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        super().__init__(name, source, folder)
        if source.kind == "table":
            self.per_asset = source.asset is not None or source.wide is not None
            self.header_names = self.date_columns()[:1]
            self.header_key = "date"

    def date_columns(self) -> list[str]:
        """Return the column of dates, or those of the year and the month."""
        date = self.source.date
        return [date] if isinstance(date, str) else list(date)

    def asset_column(self) -> str | None:
        """Return the column of identifiers, or None if the table is not long."""
        return self.source.asset

    def where(self) -> Mapping[str, Sequence[Any]]:
        """Return the values that a row must have in some columns to be read."""
        return self.source.where

    def listing_fields(self) -> dict[str, Field]:
        """Return the flags that must all be 1 for the asset to count as listed."""
        return {}

    def names(self) -> list[str]:
        if self.source.wide is not None:
            return [self.source.wide]
        keys = [self.source.asset] if self.source.asset else []
        self.tables[0].positions([*self.date_columns(), *keys, *self.source.where])
        return self._value_columns(self.tables[0], self.date_columns())

    def allows_patterns(self) -> bool:
        return self.per_asset and self.source.wide is None

    def descriptive_columns(self) -> list[str]:
        return [*self.where(), *self.listing_fields()]

    def shortest_lag(self, name: str) -> int:
        # Row t of a column that leads holds month t+1's value, which can first predict t+2.
        return 2 if self.lead(name) else 0

    def usual_lag(self, name: str) -> int | None:
        return None

    def lead(self, name: str) -> int:
        leading = self.by_column(dict.fromkeys(self.source.next_month), "next_month")
        return 1 if name in leading else 0

    def units(self, name: str, is_outcome: bool) -> str | None:
        """Return a column's units, which the recipe must state for an outcome."""
        units = self.source.units
        stated = self.by_column(units, "units").get(name) if isinstance(units, dict) else units
        if is_outcome and stated is None:
            raise SettingsError(
                f"{self.origin}: is the column {name!r} in percent (1.5) or decimal (0.015)? "
                f'Set {self.key}units to "percent" or "decimal".'
            )
        return stated if is_outcome or isinstance(units, dict) else None

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        rules = stated_rules(self, columns)
        # What is compounded is a return, and needs its units even if it only predicts.
        are_returns = {
            *outcomes,
            *(column.name for column, rule in rules.items() if rule == "compound"),
        }
        units = {column: self.units(column.name, column.name in are_returns) for column in columns}
        self.in_percent = {column.name for column in columns if units[column] == "percent"}
        codes: dict[str, int] = {}
        listing = self.listing_fields()
        if self.source.wide is not None:
            batches = self._melted(units, codes)
        else:
            fields = (
                self._date_fields()
                | listing
                | {column: self._field(column, units[column]) for column in columns}
            )
            if (asset := self.asset_column()) is not None:
                fields["asset"] = Label(asset, codes, self.numeric_identifiers)
            batches = map(self._with_months, self.batches(fields, self.where()))
        if not self.per_asset:
            batches = (self._without_empty_rows(batch, columns) for batch in batches)
        # These columns are only moved about until they are placed, so they can be held narrow.
        narrow = set()
        if self.allows_patterns() and not rules:
            narrow = {column for column in columns if column.name not in outcomes}
        rows = concatenate(batches, self.origin, narrow=narrow)
        rows.setdefault("asset", np.zeros(len(rows["month"]), np.int32))
        labels = list(codes) or [""]
        if self.source.wide is None:
            make_monthly(self, rows, labels, rules, self.ledger)
        else:
            self._make_wide_monthly(rows, labels, rules)
        listed = np.all([rows[name] == 1 for name in listing], axis=0) if listing else None
        return Rows(
            labels,
            rows["asset"],
            rows["month"],
            {column: rows[column] for column in columns},
            listed,
        )

    def _field(self, column: Column, units: str | None) -> Field:
        if column in self.may_be_text:
            return Number(column.name, units, may_be_text=True)
        return field_of(column, units)

    def _make_wide_monthly(
        self, cells: RowBatch, labels: Sequence[str], rules: Mapping[Column, str]
    ) -> None:
        """Make the cells of a wide table monthly.

        The ledger counts the table's rows, so a row counts as dropped only with the last of its
        cells.
        """
        before = np.count_nonzero(np.bincount(cells["row"]))
        by_cell = Ledger()
        make_monthly(self, cells, labels, rules, by_cell)
        if by_cell.dropped:
            after = np.count_nonzero(np.bincount(cells["row"]))
            self.ledger.drop(", or ".join(by_cell.dropped), before - after)
            self.ledger.notes.append(f"The rows that are kept hold {len(cells['row']):,} values.")

    def _asset_columns(self, table: SourceTable) -> list[_AssetColumn]:
        """Return the columns of a wide table that hold an asset's values."""
        stacked = table.stacked
        field = self.source.field
        if stacked is None:
            if field is not None:
                raise DataError(f"{table.origin} has a single header row. Remove {self.key}field.")
            names = self._value_columns(table, [*self.date_columns(), *self.source.where])
            self._refuse_further_dates(table, names)
            return [_AssetColumn(name, asset=name) for name in names]
        chosen = stacked.columns_of(field or str(self.source.wide))
        tickers = {i: ticker for i, ticker in enumerate(stacked.tickers) if ticker}
        if not chosen and field is None and len(set(tickers.values())) == len(tickers):
            chosen = tickers
        if not chosen:
            fields = [f'"{name}"' for name in dict.fromkeys(stacked.fields) if name]
            raise DataError(
                f"{table.origin} has stacked header rows, of fields and of tickers, as yfinance "
                f"writes them. Set {self.key}field to {first_few(fields, 12, ' or ')}. "
                'Or read it with kind = "prices".'
            )
        return [_AssetColumn(table.names[i], asset=ticker) for i, ticker in chosen.items()]

    def _refuse_further_dates(self, table: SourceTable, names: Sequence[str]) -> None:
        """Refuse a wide table in which unnamed columns give some assets dates of their own."""
        if "" not in table.names[1:] or not isinstance(self.source.date, str):
            return
        date = table.position(self.source.date)
        assets = dict(zip(table.positions(names), names, strict=True))
        for column in wide_columns(table, {"": assets}, date, self.source.date_format):
            if column.dates != date and table.first_cells([date]) != table.first_cells(
                [column.dates]
            ):
                raise DataError(
                    f"{table.origin}: {column.ticker} has dates of its own, in column "
                    f"{column.dates + 1}. Give the table one column of dates, or read it with "
                    'kind = "prices" if it holds prices.'
                )

    @staticmethod
    def _value_columns(table: SourceTable, keys: Sequence[str]) -> list[str]:
        """Return the named columns that are not among `keys`."""
        taken = set(table.positions(keys))
        return [name for i, name in enumerate(table.names) if name and i not in taken]

    def _date_fields(self) -> dict[Any, Field]:
        columns = self.date_columns()
        if len(columns) == 1:
            return {"day": Date(columns[0])}
        return {"year": Number(columns[0]), "month": Number(columns[1])}

    def _with_months(self, batch: RowBatch) -> RowBatch:
        """Add each row's "month", from its day or from its year and month."""
        if "day" in batch:
            return batch | {"month": months_of_days(batch["day"])}
        year = batch.pop("year")
        month = batch.pop("month")
        years = np.arange(limits.FIRST_YEAR, limits.LAST_YEAR + 1)
        if (bad := ~np.isin(year, years) | ~np.isin(month, np.arange(1, 13))).any():
            raise DataError(
                f"{self.origin}: the columns {' and '.join(self.date_columns())} hold "
                f"{year[bad][0]:g} and {month[bad][0]:g}, which is no year from {years[0]} to "
                f"{years[-1]} with a month from 1 to 12."
            )
        return batch | {"month": ((year - 1970) * 12 + month - 1).astype(np.int32)}

    def _without_empty_rows(self, batch: RowBatch, columns: Sequence[Column]) -> RowBatch:
        """Drop the rows that have no value, so that a holiday is never a month's last day."""
        keep = ~np.all([np.isnan(batch[column]) for column in columns], axis=0)
        self.ledger.drop("no value", (~keep).sum())
        return {name: values[keep] for name, values in batch.items()}

    def _melted(
        self, units: Mapping[Column, str | None], codes: dict[str, int]
    ) -> Iterator[RowBatch]:
        """Yield a wide table as a long one, with a row for each cell that has a value."""
        (column, unit), *others = units.items()
        if others or column.texts:
            raise SettingsError(f"{column} is a wide table, which holds numbers and no text.")
        first_row = 0
        for table in self.tables:
            assets = self._asset_columns(table)
            limits.check_limit(len(assets), limits.ASSETS, f"Assets in {table.origin}", "Split it.")
            numbers = np.array(
                [codes.setdefault(identifier(each.asset), len(codes)) for each in assets], np.int32
            )
            fields = self._date_fields() | {
                i: field_of(replace(column, name=each.name), unit) for i, each in enumerate(assets)
            }
            reader = FieldReader(table, self.source, self.key, self.ledger)
            for batch in map(self._with_months, reader.batches(fields, self.source.where)):
                cells = np.array([batch.pop(i) for i in range(len(assets))])
                asset, row = np.nonzero(~np.isnan(cells))
                dates = {name: values[row] for name, values in batch.items()}
                dates["row"] = (first_row + row).astype(np.int32)
                first_row += cells.shape[1]
                yield dates | {"asset": numbers[asset], column: cells[asset, row]}
