"""CRSP's tables of events, which go with its stock files: distributions and delistings."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError
from twopass.sources.files.dates import month_text, months_of_days
from twopass.sources.files.field_reader import FieldReader
from twopass.sources.files.fields import (
    NO_DATE,
    Date,
    Field,
    Flag,
    Label,
    Ledger,
    Number,
    RowBatch,
    concatenate,
)
from twopass.sources.files.table import SourceTable
from twopass.sources.readers.base import Reader
from twopass.sources.readers.repeats import drop_repeats
from twopass.sources.readers.rows import DAY_SPAN, keep_rows, pack_days


def require_factor(reader: Reader, purpose: str, *spellings: str) -> str:
    """Return the stock file's name for a cumulative factor, which not every export has."""
    advice = (
        f"Or, for the cumulative factors, set {reader.key}distributions to a file with PERMNO, "
        "DisExDt, DisFacPr and DisFacShr."
    )
    return reader.require(purpose, *spellings, advice=advice)


class Splits:
    """Cumulative factors, in the sense of CFACPR and CFACSHR, from the table of distributions."""

    def __init__(self, reader: Reader, path: str) -> None:
        table = reader.side_table(path, ["PERMNO"])
        self._codes: dict[str, int] = {}
        fields: dict[Any, Field] = {
            "stock": Label("PERMNO", self._codes, numeric=True),
            "day": Date("DisExDt", optional=True),
            "price": Number("DisFacPr", letters=True),
            "shares": Number("DisFacShr", letters=True),
        }
        batches = FieldReader(table, reader.source, reader.key, Ledger()).batches(fields)
        events = pd.DataFrame(concatenate(batches, table.origin))
        events = events[events["day"] != NO_DATE].drop_duplicates().sort_values(["stock", "day"])
        if events.empty:
            raise DataError(f"{table.origin} has no distribution with a date in DisExDt.")
        # 1 is a split of two for one. -1 marks a stock's end, and adjusts nothing before it.
        ratios = 1 + events[["price", "shares"]]
        ratios = ratios.where(ratios > 0, 1.0)
        self._factors = 1 / ratios.groupby(events["stock"]).cumprod()
        self._keys = pack_days(events["stock"].to_numpy(), events["day"].to_numpy())
        months = months_of_days(events["day"].to_numpy())
        reader.ledger.notes.append(
            f"{table.origin} gives {(ratios != 1).any(axis=1).sum():,} adjustments, among "
            f"distributions from {month_text(months.min())} to {month_text(months.max())}."
        )

    def factors(self, labels: Iterable[str], assets: np.ndarray, days: np.ndarray) -> RowBatch:
        """Return the factors for "price" and for "shares" on these days. They start at 1."""
        stocks = np.array([self._codes.get(label, -1) for label in labels])[assets]
        latest = np.searchsorted(self._keys, pack_days(stocks, days), side="right") - 1
        is_same_stock = (latest >= 0) & (self._keys[latest] // DAY_SPAN == stocks)
        return {
            name: np.where(is_same_stock, self._factors[name].to_numpy()[latest], 1.0)
            for name in ("price", "shares")
        }


def for_poor_performance(codes: np.ndarray) -> np.ndarray:
    """Mark the legacy delisting codes to which Shumway (1997) gives a return if CRSP has none."""
    return np.asarray((codes == 500) | ((codes >= 520) & (codes <= 584)))


def partial_month_fields(reader: Reader, table: SourceTable) -> dict[str, Field]:
    """Return the two dates that tell a partial month's return from a delisting's, if needed."""
    names = ("DLPDT", "DLSTDT")
    if reader.source.missing_delisting_return is None or not all(map(table.find, names)):
        return {}
    return {name: Date(name, optional=True) for name in names}


def mark_partial_months(batch: RowBatch) -> None:
    """Replace DLPDT and DLSTDT by "partial": 1 if DLRET runs only to the last day of trading.

    Where CRSP found no value after a delisting, its monthly file holds that return instead, and
    dates it no later than the delisting.
    """
    if "DLPDT" in batch:
        paid = batch.pop("DLPDT")
        delisted = batch.pop("DLSTDT")
        batch["partial"] = ((paid <= delisted) & (delisted != NO_DATE)).astype(float)


def read_delistings(reader: Reader, path: str, codes: dict[str, int], *, is_ciz: bool) -> RowBatch:
    """Read the "asset", "month", "DLRET" and "poor" of each delisting of a stock in `codes`."""
    table = reader.side_table(path, ["PERMNO"])
    fields: dict[Any, Field] = {
        "asset": Label("PERMNO", dict(codes), numeric=True),
        "day": Date("DelistingDt" if is_ciz else "DLSTDT", optional=True),
        "DLRET": Number("DelRet" if is_ciz else "DLRET", "decimal", letters=True),
        # GDR: dropped by its exchange.
        "code": Flag("DelActionType", ("GDR",)) if is_ciz else Number("DLSTCD", letters=True),
    }
    if not is_ciz:
        fields |= partial_month_fields(reader, table)
    batches = FieldReader(table, reader.source, reader.key, Ledger()).batches(fields)
    events = concatenate(batches, table.origin)
    mark_partial_months(events)
    code = events.pop("code")
    events["poor"] = (code == 1 if is_ciz else for_poor_performance(code)).astype(float)
    # Code 100 is a stock that still trades.
    keep_rows(events, (events["asset"] < len(codes)) & (events["day"] != NO_DATE) & (code != 100))
    events["month"] = months_of_days(events["day"])
    drop_repeats(reader, events, list(codes), Ledger())
    return events
