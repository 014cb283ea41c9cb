"""CRSP's monthly stock file, legacy or CIZ, under one set of names."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from twopass.errors import SettingsError
from twopass.sources.files.dates import last_days, months_of_days
from twopass.sources.files.fields import Batch, Date, Field, Flag, Label, Number, concatenate
from twopass.sources.files.names import fold
from twopass.sources.readers.base import Reader, field_of
from twopass.sources.readers.crsp_events import (
    Splits,
    for_poor_performance,
    mark_partial_months,
    partial_month_fields,
    read_delistings,
    require_factor,
)
from twopass.sources.readers.repeats import drop_repeats
from twopass.sources.readers.rows import Column, Rows, look_up, pack, unpack

CREDIT = "Center for Research in Security Prices (CRSP), through WRDS"

_CIZ_COMMON_STOCK = {
    "ShareType": ("NS",),
    "SecurityType": ("EQTY",),
    "SecuritySubType": ("COM",),
    "USIncFlg": ("Y",),
    "IssuerType": ("ACOR", "CORP"),
}
_CIZ_MAJOR_EXCHANGE = {
    "PrimaryExch": ("N", "A", "Q"),
    "ConditionalType": ("RW", "NW"),
    "TradingStatusFlg": ("A",),
}


def valid_returns(values: np.ndarray) -> np.ndarray:
    """-66, -99 and the like are codes; -1 is a total loss."""
    return np.where((values >= -1) & (values < np.inf), values, np.nan)


def positive(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def _all_set(*flags: np.ndarray) -> np.ndarray:
    return np.all([flag == 1 for flag in flags], axis=0).astype(float)


# Our name: the legacy columns, the CIZ columns, and what makes ours of them.
# A negative price is a midpoint of bid and ask.
_COLUMNS: dict[str, tuple[Sequence[str], Sequence[str], Callable[..., np.ndarray]]] = {
    "ret": (["RET"], ["MthRet"], valid_returns),
    "price": (["PRC"], ["MthPrc"], lambda price: positive(abs(price))),
    "shares": (["SHROUT"], ["ShrOut"], lambda shares: positive(shares) * 1000),
    "volume": (["VOL"], ["MthVol"], lambda volume: np.where(volume >= 0, volume, np.nan)),
    "market_cap": (
        ["PRC", "SHROUT"],
        ["MthPrc", "ShrOut"],
        lambda price, shares: positive(abs(price) * shares) / 1000,
    ),
    "adjusted_price": (
        ["PRC", "CFACPR"],
        ["MthPrc", "MthCumFacPr"],
        lambda price, factor: positive(abs(price)) / positive(factor),
    ),
    "adjusted_shares": (
        ["SHROUT", "CFACSHR"],
        ["ShrOut", "MthCumFacShr"],
        lambda shares, factor: positive(shares * factor) * 1000,
    ),
    "common_stock": (["SHRCD"], list(_CIZ_COMMON_STOCK), _all_set),
    "major_exchange": (["EXCHCD"], list(_CIZ_MAJOR_EXCHANGE), _all_set),
    "financial": (["SICCD"], ["SICCD"], lambda sic: ((sic >= 6000) & (sic <= 6999)).astype(float)),
}
_FACTORS = {
    "CFACPR": "price",
    "MthCumFacPr": "price",
    "CFACSHR": "shares",
    "MthCumFacShr": "shares",
}
_FLAGS: dict[str, tuple[str, ...]] = {
    "SHRCD": ("10", "11"),
    "EXCHCD": ("1", "2", "3"),
    **_CIZ_COMMON_STOCK,
    **_CIZ_MAJOR_EXCHANGE,
}


def _with_factors(batch: Batch, splits: Splits, codes: dict[str, int]) -> Batch:
    factors = splits.factors(codes, batch["asset"], last_days(months_of_days(batch["day"])))
    return batch | {part: factors[name] for part, name in _FACTORS.items()}


class CrspReader(Reader):
    credit = CREDIT
    landmarks = ("PERMNO",)

    @cached_property
    def _is_ciz(self) -> bool:
        return any(fold(name).startswith("mth") for name in self.tables[0].names)

    def _parts(self, column: Column) -> Sequence[str]:
        legacy, ciz, _ = _COLUMNS[column.name]
        return ciz if self._is_ciz else legacy

    def names(self) -> list[str]:
        # The file's own RET or MthRet is left out, so that delistings cannot be missed by a slip.
        taken = {"", "mthret", *_COLUMNS}
        return [*_COLUMNS, *(name for name in self.tables[0].names if fold(name) not in taken)]

    def is_excess(self, name: str) -> bool | None:
        return False if fold(name) in ("ret", "retx", "mthretx") else None

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        codes: dict[str, int] = {}
        spellings = ("MthCalDt", "yyyymm", "date") if self._is_ciz else ("date",)
        fields: dict[Any, Field] = {
            "asset": Label("PERMNO", codes, numeric=True),
            "day": Date(self.require("the date", *spellings)),
        }
        path = self.source.distributions
        splits = None if path is None else Splits(self, path)
        for column in columns:
            if column.name not in _COLUMNS:
                fields[column] = field_of(column, letters=True)
                continue
            if column.texts:
                raise SettingsError(f"{column} holds numbers, and cannot be compared with text.")
            for part in self._parts(column):
                if part in _FLAGS:
                    fields[part] = Flag(self.require(str(column), part), _FLAGS[part])
                elif part not in _FACTORS:
                    fields[part] = Number(self.require(str(column), part), "decimal", True)
                elif splits is None:
                    fields[part] = Number(require_factor(self, str(column), part), "decimal", True)
        returns = Column(self.name, "ret")
        fields |= self._delisting_fields(needed=returns in columns)
        batches = self.batches(fields)
        if splits is not None:
            batches = (_with_factors(batch, splits, codes) for batch in batches)
        rows = concatenate((self._derive(batch, columns) for batch in batches), self.origin)
        drop_repeats(self, rows, list(codes))
        if isinstance(self.source.delistings, str):
            self._join_delistings(rows, codes, self.source.delistings)
        for column in columns:
            if fold(column.name) == "prc" and (midpoints := (rows[column] < 0).sum()):
                self.ledger.notes.append(
                    f"{column.name} is negative in {midpoints:,} rows, where it is a midpoint of "
                    "bid and ask. The column price has no such sign."
                )
        gone = self._apply_delistings(rows, returns)
        return Rows(list(codes), rows["asset"], rows["month"], {c: rows[c] for c in columns}, ~gone)

    def _derive(self, batch: Batch, columns: Sequence[Column]) -> Batch:
        mark_partial_months(batch)
        kept = ("asset", "day", "DLRET", "DLSTCD", "partial", "stays", "unpaid")
        derived: Batch = {name: batch[name] for name in kept if name in batch}
        derived["month"] = months_of_days(batch["day"])
        if "VOL" in batch:
            batch["VOL"] *= 100
        for column in columns:
            if column.name in _COLUMNS:
                parts = [batch[part] for part in self._parts(column)]
                derived[column] = _COLUMNS[column.name][2](*parts)
            elif fold(column.name) in ("retx", "dlret", "dlretx"):
                derived[column] = valid_returns(batch[column])
            else:
                derived[column] = batch[column]
        return derived

    def _delisting_fields(self, *, needed: bool) -> dict[str, Field]:
        table, choice = self.tables[0], self.source.delistings
        fills = self.source.missing_delisting_return is not None
        if self._is_ciz:
            if choice is False:
                raise SettingsError(
                    f"{self.origin} is in the CIZ layout, whose MthRet already holds the delisting "
                    f"return. Remove {self.key}delistings."
                )
            if choice is not True:
                self.require(f"{self.key}delistings", "MthDelFlg")
            elif fills:
                raise SettingsError(
                    f"In the CIZ layout, {self.key}missing_delisting_return needs "
                    f"{self.key}delistings: a file with PERMNO, DelistingDt, DelRet and "
                    "DelActionType."
                )
            if not table.find("MthDelFlg"):
                self.ledger.notes.append(
                    "MthDelFlg is absent, so delistings are neither recognised nor checked for "
                    "missing returns, and a stock is still eligible in the month after its last."
                )
            flags = {"stays": ("N",), "unpaid": ("G", "M")} if table.find("MthDelFlg") else {}
            return {name: Flag("MthDelFlg", codes) for name, codes in flags.items()}
        if choice is False:
            if fills:
                raise SettingsError(f"{self.key}missing_delisting_return needs delistings.")
            self.ledger.notes.append("Delisting returns are left out, as the recipe asks.")
        if choice is not True:
            return {}
        if needed:
            advice = (
                "A file that lacks DLRET misses the delistings, unless you set "
                f"{self.key}delistings to a file that has it; false does without."
            )
            self.require(f"{self.name}.ret", "DLRET", advice=advice)
        if fills:
            self.require(f"{self.key}missing_delisting_return", "DLSTCD")
        present = [name for name in ("DLRET", "DLSTCD") if table.find(name)]
        return partial_month_fields(self, table) | {n: Number(n, "decimal", True) for n in present}

    def _join_delistings(self, rows: Batch, codes: dict[str, int], path: str) -> None:
        """Put each delisting in its month, which gets a row if the stock file has none."""
        events = read_delistings(self, path, codes, is_ciz=self._is_ciz)
        keys, own = pack(events["asset"], events["month"]), pack(rows["asset"], rows["month"])
        # Past the stock file's ends, a month would hold the delisted stocks and no others.
        usable = (events["month"] >= rows["month"].min()) & (events["month"] <= rows["month"].max())
        if self._is_ciz:
            # MthRet lacks the return only where the flag says so, or no row has a flag at all.
            flagged = np.isin(events["asset"], rows["asset"][rows["stays"] == 0])
            usable &= np.isin(keys, own[rows["unpaid"] == 1]) | ~(flagged | np.isin(keys, own))
        origin = self.side_files[-1]
        if not usable.any():
            self.ledger.notes.append(f"{origin} adds no delisting to these stocks and months.")
            return
        order = np.flatnonzero(usable)[np.argsort(keys[usable])]
        added = np.setdiff1d(keys[order], own)
        own = np.concatenate([own, added])
        del rows["day"]
        for name in rows:
            rows[name] = np.concatenate([rows[name], np.full(len(added), np.nan)])
        rows["asset"], rows["month"] = unpack(own)
        for name in {"DLRET", "poor", "partial"} & set(events):
            rows[name] = look_up(keys[order], events[name][order], own)
        self.ledger.notes.append(f"{origin} adds {len(added):,} rows, for delistings.")

    def _apply_delistings(self, rows: Batch, returns: Column) -> np.ndarray:
        """Compound delisting returns into the month's return, and say which rows are last ones."""
        absent = np.full(len(rows["month"]), np.nan)
        final, code = valid_returns(rows.get("DLRET", absent)), rows.get("DLSTCD", absent)
        poor = rows.get("poor", absent)
        gone = ~np.isnan(final) | (code >= 200) | ~np.isnan(poor) | (rows.get("stays", absent) == 0)
        if unpaid := (rows.get("unpaid", absent) == 1).sum():
            self.ledger.notes.append(
                f"Delistings whose return is not in MthRet (flag G or M): {unpaid:,}."
                + (f" To add it, set {self.key}delistings." * (self.source.delistings is True))
            )
        if returns in rows and "DLRET" in rows:
            partial = (rows.get("partial", absent) == 1) & (final > -1)
            unknown = (np.isnan(final) | partial) & ((poor == 1) | for_poor_performance(code))
            fill = self.source.missing_delisting_return
            self.ledger.notes.append(
                f"{(~np.isnan(final)).sum():,} delisting returns are compounded in. "
                f"{unknown.sum():,} delistings for poor performance lack one"
                + ("." if fill is None else f", and get {fill:g}.")
            )
            if (unknown & partial).any():
                self.ledger.notes.append(
                    f"Of those, {(unknown & partial).sum():,} have a DLRET that runs only to the "
                    "last day of trading, and is compounded in as well."
                )
            elif fill is not None and not self._is_ciz and "partial" not in rows:
                self.ledger.notes.append(
                    "Without DLPDT and DLSTDT, a DLRET that runs only to the last day of trading "
                    "passes for a delisting return, and gets no fill."
                )
            if fill is not None:
                final[unknown] = np.where(partial, (1 + final) * (1 + fill) - 1, fill)[unknown]
            both = (1 + np.nan_to_num(rows[returns])) * (1 + final) - 1
            rows[returns] = np.where(np.isnan(final), rows[returns], both)
        return np.asarray(gone)
