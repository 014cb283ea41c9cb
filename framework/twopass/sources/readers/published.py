"""Published tables whose keys, units and timing are known."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from twopass.errors import SettingsError
from twopass.sources.files.fields import Field, Flag
from twopass.sources.files.names import is_among
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.table import TableReader

# Goyal's workbook marks these as estimated on the full sample; sntm and fbm on its returns.
_FULL_SAMPLE = ("cay", "pce", "ogap", "sntm", "fbm", "tchi", "shtint")
# Each spread is the first of two yields less the second.
_SPREADS = {"def_spread": ("BAA", "AAA"), "term_spread": ("lty", "tbl")}
# In a table that is lagged already, these are not. mve0 is price times shares.
_OF_THE_ROWS_OWN_MONTH = ("ret", "prc", "shrout", "mve0")


class PublishedReader(TableReader):
    """The base of the readers of published tables.

    Unless a subclass says otherwise, values are decimals by PERMNO, and row t is known at the end
    of month t.
    """

    numeric_identifiers = True
    asset_spellings: Sequence[str] = ("permno",)

    def date_columns(self) -> list[str]:
        return [self.tables[0].find(*self.header_names) or self.header_names[0]]

    def asset_column(self) -> str | None:
        return self.require("the asset", *self.asset_spellings) if self.per_asset else None

    def units(self, name: str, is_outcome: bool) -> str | None:
        return "decimal"

    def shortest_lag(self, name: str) -> int:
        return 1 + self.lead(name)

    def usual_lag(self, name: str) -> int | None:
        return self.shortest_lag(name)

    def is_excess(self, name: str) -> bool | None:
        return False if is_among(name, "ret") else None


class GoyalWelchReader(PublishedReader):
    """Reads Goyal and Welch's predictors of the market, and derives three more from them."""

    credit = "Amit Goyal and Ivo Welch (2008), and their updates"
    per_asset = False
    header_names = ("yyyymm", "date")

    def _ingredients(self, name: str) -> list[str]:
        """Return the file's columns of which the column `name` is made."""
        if name == "dp":
            return [self.require(name, "D12"), self.require(name, "Index", "price")]
        if name in _SPREADS:
            return [self.require(name, part) for part in _SPREADS[name]]
        return [name]

    def names(self) -> list[str]:
        return list(dict.fromkeys(["dp", *_SPREADS, *super().names()]))

    def shortest_lag(self, name: str) -> int:
        if is_among(name, *_FULL_SAMPLE):
            raise SettingsError(
                f"{self.name}.{name} is estimated on the full sample, so it shows the future at "
                'any lag. To use it all the same, read the file with kind = "table".'
            )
        return 1

    def usual_lag(self, name: str) -> int:
        # A month's price index comes out in the middle of the next.
        return 2 if is_among(name, "infl") else 1

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        ingredients = {
            column: [Column(self.name, name) for name in self._ingredients(column.name)]
            for column in columns
        }
        rows = super().read(list(dict.fromkeys(chain.from_iterable(ingredients.values()))), ())
        values = {}
        for column in columns:
            parts = [rows.values[part] for part in ingredients[column]]
            if column.name == "dp":
                dividends, price = parts
                values[column] = np.log(dividends / price)
            elif column.name in _SPREADS:
                higher_yield, lower_yield = parts
                values[column] = higher_yield - lower_yield
            else:
                values[column] = parts[0]
        rows.values = values
        return rows


class FredReader(PublishedReader):
    """Reads series from FRED.

    Each has its own units and delay of publication, so the recipe states both.
    """

    credit = "FRED, Federal Reserve Bank of St. Louis"
    per_asset = False
    header_names = ("observation_date", "DATE")

    def units(self, name: str, is_outcome: bool) -> str | None:
        # One unit for the whole file, so that a spread never mixes two.
        return TableReader.units(self, name, is_outcome or isinstance(self.source.units, str))

    def usual_lag(self, name: str) -> None:
        return None


class OsapReader(PublishedReader):
    """Reads the signed predictors of Open Source Asset Pricing."""

    credit = "Open Source Asset Pricing: Andrew Chen and Tom Zimmermann (2022)"
    header_names = ("yyyymm",)

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        self.ledger.notes.append(
            "Predictors are signed as in the file, where higher means a higher expected return."
        )
        return super().read(columns, outcomes)


class GkxReader(PublishedReader):
    """Reads Gu, Kelly and Xiu's characteristics, which are lagged already."""

    credit = "Shihao Gu, Bryan Kelly and Dacheng Xiu (2020)"
    header_names: Sequence[str] = ("DATE",)

    def descriptive_columns(self) -> list[str]:
        return list(_OF_THE_ROWS_OWN_MONTH)

    def shortest_lag(self, name: str) -> int:
        return 1 if is_among(name, *_OF_THE_ROWS_OWN_MONTH) else 0


class FnwReader(GkxReader):
    """Reads Freyberger, Neuhierl and Weber's characteristics, which are lagged already."""

    credit = "Joachim Freyberger, Andreas Neuhierl and Michael Weber (2020)"
    header_names = ("yy", "date")

    def date_columns(self) -> list[str]:
        year = self.tables[0].find("yy")
        month = self.tables[0].find("mm")
        return [year, month] if year and month else ["date"]


class JkpReader(PublishedReader):
    """Reads Jensen, Kelly and Pedersen's characteristics, by default for US stocks."""

    credit = "Theis Jensen, Bryan Kelly and Lasse Pedersen (2023)"
    header_names = ("eom",)
    asset_spellings = ("id", "permno")

    def lead(self, name: str) -> int:
        return 1 if name.lower().endswith("_lead1m") else 0

    def descriptive_columns(self) -> list[str]:
        # adjfct adjusts for splits, and its level can depend on later ones.
        own = ["source_crsp", "size_grp", "curcd", "fx", "bidask", "adjfct", "ret_lag_dif"]
        return [*super().descriptive_columns(), *own]

    def is_excess(self, name: str) -> bool | None:
        return True if is_among(name, "ret_exc", "ret_exc_lead1m") else super().is_excess(name)

    def where(self) -> Mapping[str, Sequence[Any]]:
        usual: dict[str, Sequence[Any]] = {"excntry": ["USA"], "obs_main": [1]}
        stated = self.source.where
        return {
            name: values
            for name, values in usual.items()
            if self.tables[0].find(name) and not is_among(name, *stated)
        } | stated

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        rows = super().read(columns, outcomes)
        is_screened = rows.listed is None or rows.listed.all()
        if is_screened and any(is_among(name, "ret", "ret_exc") for name in outcomes):
            self.ledger.notes.append(
                "No row fails common, exch_main or primary_sec. If the export was screened on "
                "them, the return of the month in which a stock leaves its exchange is only in "
                "ret_exc_lead1m: take the returns from there."
            )
        return rows

    def listing_fields(self) -> dict[str, Field]:
        # Not row filters: the month in which a stock leaves its exchange keeps its return.
        names = ("common", "exch_main", "primary_sec")
        return {name: Flag(name, ("1", "true")) for name in names if self.tables[0].find(name)}
