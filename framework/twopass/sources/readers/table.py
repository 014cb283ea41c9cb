"""Any table: long, wide, or series that are common to all assets."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from twopass.errors import DataError, SettingsError
from twopass.sources import limits
from twopass.sources.files.dates import months_of_days
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import (
    Batch,
    Date,
    Field,
    Label,
    Ledger,
    Number,
    concatenate,
)
from twopass.sources.files.names import identifier, matches
from twopass.sources.files.table import SourceTable
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.monthly import make_monthly, stated_rules
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.source import Source
from twopass.sources.wording import some


class TableReader(Reader):
    """The recipe states the keys, the units and the timing; subclasses know their vendor's."""

    numeric_identifiers = False

    def __init__(self, name: str, source: Source, folder: Path) -> None:
        super().__init__(name, source, folder)
        if source.kind == "table":
            self.per_asset = source.asset is not None or source.wide is not None
            self.landmarks = self.date_columns()[:1]

    def date_columns(self) -> list[str]:
        date = self.source.date
        return [date] if isinstance(date, str) else list(date)

    def asset_column(self) -> str | None:
        return self.source.asset

    def where(self) -> Mapping[str, Sequence[Any]]:
        return self.source.where

    def listing_fields(self) -> dict[str, Field]:
        """Flags that must all be 1 for the asset to count as listed."""
        return {}

    def names(self) -> list[str]:
        if self.source.wide is not None:
            return [self.source.wide]
        keys = [self.source.asset] if self.source.asset else []
        self.tables[0].positions([*self.date_columns(), *keys, *self.source.where])
        return self._value_columns(self.tables[0], self.date_columns())

    def shortest_lag(self, name: str) -> int:
        return 2 * self.lead(name)

    def usual_lag(self, name: str) -> int | None:
        return None

    def lead(self, name: str) -> int:
        return int(name in self.by_column(dict.fromkeys(self.source.next_month), "next_month"))

    def units(self, name: str, is_outcome: bool) -> str | None:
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
        are_returns = {*outcomes, *(c.name for c, rule in rules.items() if rule == "compound")}
        units = {c: self.units(c.name, c.name in are_returns) for c in columns}
        self.converted = {c.name for c in columns if units[c] == "percent"}
        codes: dict[str, int] = {}
        listing = self.listing_fields()
        if self.source.wide is not None:
            batches = self._melted(units, codes)
        else:
            fields = self._date_fields() | listing | {c: field_of(c, units[c]) for c in columns}
            if (asset := self.asset_column()) is not None:
                fields["asset"] = Label(asset, codes, self.numeric_identifiers)
            batches = map(self._dated, self.batches(fields, self.where()))
        if not self.per_asset:
            batches = (self._filled(batch, columns) for batch in batches)
        rows = concatenate(batches, self.origin)
        rows.setdefault("asset", np.zeros(len(rows["month"]), np.int32))
        labels = list(codes) or [""]
        if self.source.wide is None:
            make_monthly(self, rows, labels, rules, self.ledger)
        else:
            self._make_wide_monthly(rows, labels, rules)
        listed = np.all([rows[name] == 1 for name in listing], axis=0) if listing else None
        return Rows(labels, rows["asset"], rows["month"], {c: rows[c] for c in columns}, listed)

    def _make_wide_monthly(
        self, cells: Batch, labels: Sequence[str], rules: Mapping[Column, str]
    ) -> None:
        """The ledger counts the table's rows, so one is dropped only with the last of its cells."""
        before, by_cell = np.count_nonzero(np.bincount(cells["row"])), Ledger()
        make_monthly(self, cells, labels, rules, by_cell)
        if by_cell.dropped:
            after = np.count_nonzero(np.bincount(cells["row"]))
            self.ledger.drop(", or ".join(by_cell.dropped), before - after)
            self.ledger.notes.append(f"The rows that are kept hold {len(cells['row']):,} values.")

    def _asset_columns(self, table: SourceTable) -> list[tuple[str, str]]:
        """The name and the asset of each column of a wide table."""
        stacked, field = table.stacked, self.source.field
        if stacked is None:
            if field is not None:
                raise DataError(f"{table.origin} has a single header row. Remove {self.key}field.")
            names = self._value_columns(table, [*self.date_columns(), *self.source.where])
            return [(name, name) for name in names]
        chosen = stacked.columns_of(field or str(self.source.wide))
        tickers = {i: ticker for i, ticker in enumerate(stacked.tickers) if ticker}
        if not chosen and field is None and len(set(tickers.values())) == len(tickers):
            chosen = tickers
        if not chosen:
            fields = [f'"{name}"' for name in dict.fromkeys(stacked.fields) if name]
            raise DataError(
                f"{table.origin} has stacked header rows, of fields and of tickers, as yfinance "
                f"writes them. Set {self.key}field to {some(fields, 12, ' or ')}. Or read it with "
                'kind = "prices".'
            )
        return [(table.names[i], ticker) for i, ticker in chosen.items()]

    @staticmethod
    def _value_columns(table: SourceTable, keys: Sequence[str]) -> list[str]:
        taken = set(table.positions(keys))
        return [name for i, name in enumerate(table.names) if name and i not in taken]

    def _date_fields(self) -> dict[Any, Field]:
        columns = self.date_columns()
        if len(columns) == 1:
            return {"day": Date(columns[0])}
        return {"year": Number(columns[0]), "month": Number(columns[1])}

    def _dated(self, batch: Batch) -> Batch:
        if "day" in batch:
            return batch | {"month": months_of_days(batch["day"])}
        year, month = batch.pop("year"), batch.pop("month")
        years = np.arange(limits.FIRST_YEAR, limits.LAST_YEAR + 1)
        if (bad := ~np.isin(year, years) | ~np.isin(month, np.arange(1, 13))).any():
            raise DataError(
                f"{self.origin}: the columns {' and '.join(self.date_columns())} hold "
                f"{year[bad][0]:g} and {month[bad][0]:g}, which is no year from {years[0]} to "
                f"{years[-1]} with a month from 1 to 12."
            )
        return batch | {"month": ((year - 1970) * 12 + month - 1).astype(np.int32)}

    def _filled(self, batch: Batch, columns: Sequence[Column]) -> Batch:
        """Without rows that have no value, so that a holiday is never a month's last day."""
        keep = ~np.all([np.isnan(batch[column]) for column in columns], axis=0)
        self.ledger.drop("no value", (~keep).sum())
        return {name: values[keep] for name, values in batch.items()}

    def _melted(self, units: Mapping[Column, str | None], codes: dict[str, int]) -> Iterator[Batch]:
        """A wide table as a long one, with a row for each cell that has a value."""
        (column, unit), *others = units.items()
        if others or column.texts:
            raise SettingsError(f"{column} is a wide table, which holds numbers and no text.")
        first_row = 0
        for table in self.tables:
            assets = self._asset_columns(table)
            limits.check_limit(len(assets), limits.ASSETS, f"Assets in {table.origin}", "Split it.")
            numbers = np.array(
                [codes.setdefault(identifier(a), len(codes)) for _, a in assets], np.int32
            )
            fields = self._date_fields() | {
                i: field_of(replace(column, name=a), unit) for i, (a, _) in enumerate(assets)
            }
            reader = FieldReader(table, self.source, self.key, self.ledger)
            for batch in map(self._dated, reader.batches(fields, self.source.where)):
                cells = np.array([batch.pop(i) for i in range(len(assets))])
                asset, row = np.nonzero(~np.isnan(cells))
                dates = {name: values[row] for name, values in batch.items()}
                dates["row"] = (first_row + row).astype(np.int32)
                first_row += cells.shape[1]
                yield dates | {"asset": numbers[asset], column: cells[asset, row]}


def is_among(name: str, *names: str) -> bool:
    return bool(matches(name, names))
