"""CRSP's monthly stock file, legacy or CIZ, under one set of names."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twopass.errors import SettingsError
from twopass.sources.files.dates import last_days, months_of_days
from twopass.sources.files.fields import Date, Field, Flag, Label, Number, RowBatch, concatenate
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
from twopass.sources.readers.rows import Column, Rows, look_up, pack_months, unpack_months

CREDIT = "Center for Research in Security Prices (CRSP), through WRDS"

# Lower values of DLSTCD belong to stocks that still trade.
_FIRST_DELISTING_CODE = 200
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
    """Return the returns with NaN for codes such as -66 and -99. A total loss, -1, stays."""
    return np.where((values >= -1) & (values < np.inf), values, np.nan)


def positive(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN for any that is not positive and finite."""
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def _all_set(*flags: np.ndarray) -> np.ndarray:
    return np.all([flag == 1 for flag in flags], axis=0).astype(float)


@dataclass(frozen=True)
class _Derived:
    """A column that we offer: its ingredients in each layout, and the function that joins them."""

    legacy: Sequence[str]
    ciz: Sequence[str]
    compute: Callable[..., np.ndarray]


# A negative price is a midpoint of bid and ask. CRSP counts shares in thousands.
_COLUMNS = {
    "ret": _Derived(["RET"], ["MthRet"], valid_returns),
    "price": _Derived(["PRC"], ["MthPrc"], lambda price: positive(abs(price))),
    "shares": _Derived(["SHROUT"], ["ShrOut"], lambda shares: positive(shares) * 1000),
    "volume": _Derived(["VOL"], ["MthVol"], lambda volume: np.where(volume >= 0, volume, np.nan)),
    "market_cap": _Derived(
        ["PRC", "SHROUT"],
        ["MthPrc", "ShrOut"],
        lambda price, shares: positive(abs(price) * shares) / 1000,
    ),
    "adjusted_price": _Derived(
        ["PRC", "CFACPR"],
        ["MthPrc", "MthCumFacPr"],
        lambda price, factor: positive(abs(price)) / positive(factor),
    ),
    "adjusted_shares": _Derived(
        ["SHROUT", "CFACSHR"],
        ["ShrOut", "MthCumFacShr"],
        lambda shares, factor: positive(shares * factor) * 1000,
    ),
    "common_stock": _Derived(["SHRCD"], list(_CIZ_COMMON_STOCK), _all_set),
    "major_exchange": _Derived(["EXCHCD"], list(_CIZ_MAJOR_EXCHANGE), _all_set),
    "financial": _Derived(
        ["SICCD"], ["SICCD"], lambda sic: ((sic >= 6000) & (sic <= 6999)).astype(float)
    ),
}
# The cumulative factors for splits, and what each adjusts.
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


def _with_factors(batch: RowBatch, splits: Splits, codes: dict[str, int]) -> RowBatch:
    """Add the cumulative factors that hold at the end of each row's month."""
    factors = splits.factors(codes, batch["asset"], last_days(months_of_days(batch["day"])))
    return batch | {part: factors[name] for part, name in _FACTORS.items()}


class CrspReader(Reader):
    """Reads CRSP's monthly stock file, in the legacy layout or in CIZ, its successor.

    Besides CRSP's own DLRET and DLSTCD, the rows carry these flags on delistings, as 1, 0 or NaN:

    - "stays": MthDelFlg says that the stock is not delisted in this month.
    - "unpaid": MthDelFlg says that MthRet lacks the delisting return.
    - "poor": the table of delistings gives poor performance as the cause.
    - "partial": DLRET runs only to the last day of trading.
    """

    credit = CREDIT
    header_names = ("PERMNO",)

    @cached_property
    def _is_ciz(self) -> bool:
        return any(fold(name).startswith("mth") for name in self.tables[0].names)

    def _parts(self, column: Column) -> Sequence[str]:
        """Return the file's columns of which one of ours is made."""
        derived = _COLUMNS[column.name]
        return derived.ciz if self._is_ciz else derived.legacy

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
            column.refuse_comparison_with_text()
            for part in self._parts(column):
                if part in _FLAGS:
                    fields[part] = Flag(self.require(str(column), part), _FLAGS[part])
                elif part not in _FACTORS:
                    fields[part] = Number(self.require(str(column), part), "decimal", letters=True)
                elif splits is None:
                    fields[part] = Number(
                        require_factor(self, str(column), part), "decimal", letters=True
                    )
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
        is_delisted = self._apply_delistings(rows, returns)
        return Rows(
            list(codes),
            rows["asset"],
            rows["month"],
            {column: rows[column] for column in columns},
            listed=~is_delisted,
        )

    def _derive(self, batch: RowBatch, columns: Sequence[Column]) -> RowBatch:
        """Turn a batch of the file's columns into ours, and keep what delistings need."""
        mark_partial_months(batch)
        kept = ("asset", "day", "DLRET", "DLSTCD", "partial", "stays", "unpaid")
        derived: RowBatch = {name: batch[name] for name in kept if name in batch}
        derived["month"] = months_of_days(batch["day"])
        if "VOL" in batch:
            batch["VOL"] *= 100  # The legacy monthly file counts lots of 100 shares.
        for column in columns:
            if column.name in _COLUMNS:
                parts = [batch[part] for part in self._parts(column)]
                derived[column] = _COLUMNS[column.name].compute(*parts)
            elif fold(column.name) in ("retx", "dlret", "dlretx"):
                derived[column] = valid_returns(batch[column])
            else:
                derived[column] = batch[column]
        return derived

    def _delisting_fields(self, *, needed: bool) -> dict[str, Field]:
        """Return the stock file's fields on delistings, and refuse keys that do not suit it."""
        table = self.tables[0]
        # True takes the delistings from the stock file, False does without, and text is a path.
        choice = self.source.delistings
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
        return partial_month_fields(self, table) | {
            name: Number(name, "decimal", letters=True) for name in present
        }

    def _join_delistings(self, rows: RowBatch, codes: dict[str, int], path: str) -> None:
        """Put each delisting in its month, which gets a row if the stock file has none."""
        events = read_delistings(self, path, codes, is_ciz=self._is_ciz)
        keys = pack_months(events["asset"], events["month"])
        row_keys = pack_months(rows["asset"], rows["month"])
        # Past the stock file's ends, a month would hold the delisted stocks and no others.
        usable = (events["month"] >= rows["month"].min()) & (events["month"] <= rows["month"].max())
        if self._is_ciz:
            # MthRet lacks the return only where the flag says so, or no row has a flag at all.
            flagged = np.isin(events["asset"], rows["asset"][rows["stays"] == 0])
            usable &= np.isin(keys, row_keys[rows["unpaid"] == 1]) | ~(
                flagged | np.isin(keys, row_keys)
            )
        origin = self.side_files[-1]
        if not usable.any():
            self.ledger.notes.append(f"{origin} adds no delisting to these stocks and months.")
            return
        order = np.flatnonzero(usable)[np.argsort(keys[usable])]
        added = np.setdiff1d(keys[order], row_keys)
        row_keys = np.concatenate([row_keys, added])
        del rows["day"]
        for name in rows:
            rows[name] = np.concatenate([rows[name], np.full(len(added), np.nan)])
        rows["asset"], rows["month"] = unpack_months(row_keys)
        for name in {"DLRET", "poor", "partial"} & set(events):
            rows[name] = look_up(keys[order], events[name][order], row_keys)
        self.ledger.notes.append(f"{origin} adds {len(added):,} rows, for delistings.")

    def _apply_delistings(self, rows: RowBatch, returns: Column) -> np.ndarray:
        """Compound delisting returns into the month's return, and mark the delisted rows."""
        absent = np.full(len(rows["month"]), np.nan)
        final = valid_returns(rows.get("DLRET", absent))
        code = rows.get("DLSTCD", absent)
        poor = rows.get("poor", absent)
        is_delisted = (
            ~np.isnan(final)
            | (code >= _FIRST_DELISTING_CODE)
            | ~np.isnan(poor)
            | (rows.get("stays", absent) == 0)
        )
        if unpaid := (rows.get("unpaid", absent) == 1).sum():
            note = f"Delistings whose return is not in MthRet (flag G or M): {unpaid:,}."
            if self.source.delistings is True:
                note += f" To add it, set {self.key}delistings."
            self.ledger.notes.append(note)
        if returns in rows and "DLRET" in rows:
            partial = (rows.get("partial", absent) == 1) & (final > -1)
            unknown = (np.isnan(final) | partial) & ((poor == 1) | for_poor_performance(code))
            self._note_delisting_returns(final, unknown, partial, has_dates="partial" in rows)
            if (fill := self.source.missing_delisting_return) is not None:
                final[unknown] = np.where(partial, (1 + final) * (1 + fill) - 1, fill)[unknown]
            both = (1 + np.nan_to_num(rows[returns])) * (1 + final) - 1
            rows[returns] = np.where(np.isnan(final), rows[returns], both)
        return np.asarray(is_delisted)

    def _note_delisting_returns(
        self, final: np.ndarray, unknown: np.ndarray, partial: np.ndarray, *, has_dates: bool
    ) -> None:
        """Tell the audit how many delistings have a return, and what becomes of the others."""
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
        elif fill is not None and not self._is_ciz and not has_dates:
            self.ledger.notes.append(
                "Without DLPDT and DLSTDT, a DLRET that runs only to the last day of trading "
                "passes for a delisting return, and gets no fill."
            )
