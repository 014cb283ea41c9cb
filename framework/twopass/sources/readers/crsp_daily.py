"""CRSP's daily file, streamed into sums for each stock and month."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import month_text, months_of_days
from twopass.sources.files.fields import Date, Field, Label, Number, RowBatch, concatenate
from twopass.sources.readers.base import Reader
from twopass.sources.readers.crsp import CREDIT, positive, valid_returns
from twopass.sources.readers.crsp_events import Splits, require_factor
from twopass.sources.readers.repeats import drop_repeated_days
from twopass.sources.readers.rows import Column, Rows, pack_months, run_starts, unpack_months
from twopass.sources.readers.unexplained_volume import unexplained_volume, volume_terms

# Each ingredient's name in the legacy layout and in CRSP's present one, which it calls CIZ.
_SPELLINGS = {
    "ret": ("RET", "DlyRet"),
    "volume": ("VOL", "DlyVol"),
    "share_factor": ("CFACSHR", "DlyCumFacShr"),
    "price": ("PRC", "DlyPrc"),
    "price_factor": ("CFACPR", "DlyCumFacPr"),
}
_FACTORS = {"price_factor": "price", "share_factor": "shares"}
# The columns that we offer, and what each is made of. "suv" is standardised unexplained volume.
_INGREDIENTS = {
    "volatility": ("ret",),
    "suv": ("ret", "volume", "share_factor"),
    "high": ("price", "price_factor"),
    "close": ("price", "price_factor"),
}


class CrspDailyReader(Reader):
    """Reads CRSP's daily file into monthly columns.

    Memory follows the stock-months and not the days, and the rows may come in any order.
    """

    credit = CREDIT
    header_names = ("PERMNO",)

    def names(self) -> list[str]:
        return list(_INGREDIENTS)

    def read(self, columns: Sequence[Column], outcomes: Collection[str]) -> Rows:
        codes: dict[str, int] = {}
        fields: dict[Any, Field] = {
            "asset": Label("PERMNO", codes, numeric=True),
            "day": Date(self.require("the date", "DlyCalDt", "date")),
        }
        path = self.source.distributions
        splits = None if path is None else Splits(self, path)
        for column in columns:
            column.refuse_comparison_with_text()
            for part in _INGREDIENTS[column.name]:
                if part not in _FACTORS:
                    name = self.require(str(column), *_SPELLINGS[part])
                elif splits is None:
                    name = require_factor(self, str(column), *_SPELLINGS[part])
                else:
                    continue
                fields[part] = Number(name, "decimal", letters=True)  # letters mean missing
        wanted = {column.name for column in columns}
        days = (self._one_a_day(batch, codes) for batch in _whole_days(self.batches(fields)))
        if splits is not None:
            days = (_with_factors(batch, splits, codes) for batch in days)
        sums = concatenate((_combine(_terms(batch, wanted)) for batch in days), self.origin)
        sums = _combine(sums)
        assets, months = unpack_months(sums["key"])
        if (twice := np.bitwise_count(sums["day_bits"]) != sums["rows"]).any():
            raise DataError(
                f"{self.origin} has a day of {month_text(months[twice][0])} twice for "
                f"{list(codes)[assets[twice][0]]!r}, far apart. Do its files overlap?"
            )
        if sums["rows"].max() == 1:
            raise DataError(f"{self.origin} has one row a month: it is not CRSP's daily file.")
        values = {column: self._finish(column.name, sums) for column in columns}
        return Rows(list(codes), assets, months, values)

    def _one_a_day(self, batch: RowBatch, codes: dict[str, int]) -> RowBatch:
        """Sort a batch by stock and day, and drop the rows repeated for each dividend or split."""
        drop_repeated_days(self, batch, list(codes), self.ledger)
        batch["month"] = months_of_days(batch["day"])
        return batch

    def _finish(self, name: str, sums: RowBatch) -> np.ndarray:
        """Work out the column `name` from the monthly sums."""
        if name == "suv":
            return unexplained_volume(sums, self.source.suv_months, self.source.min_days)
        if name != "volatility":
            return sums[name]
        n = sums["n_returns"]
        variance = np.maximum(sums["squares"] - sums["returns"] ** 2 / n, 0) / (n - 1)
        return np.where(n >= self.source.min_days, np.sqrt(variance), np.nan)


def _whole_days(batches: Iterator[RowBatch]) -> Iterator[RowBatch]:
    """Hold back each batch's last stock and day, whose repeats may open the next batch."""
    held: RowBatch = {}
    for batch in batches:
        if held:
            batch = {name: np.concatenate([held[name], batch[name]]) for name in batch}
        last = (batch["asset"] == batch["asset"][-1]) & (batch["day"] == batch["day"][-1])
        held = {name: values[last] for name, values in batch.items()}
        if not last.all():
            yield {name: values[~last] for name, values in batch.items()}
    if held:
        yield held


def _with_factors(batch: RowBatch, splits: Splits, codes: dict[str, int]) -> RowBatch:
    """Add the cumulative factors that hold on each row's day."""
    factors = splits.factors(codes, batch["asset"], batch["day"])
    return batch | {part: factors[name] for part, name in _FACTORS.items()}


def _terms(batch: RowBatch, wanted: Collection[str]) -> RowBatch:
    """Return what each day adds to the sums of its month."""
    first_of_month = batch["month"].astype("datetime64[M]").astype("datetime64[D]").astype(int)
    day = batch["day"] - first_of_month  # within the month, from 0
    terms = {
        "key": pack_months(batch["asset"], batch["month"]),
        "rows": np.ones(len(day), np.int32),
        # One bit for each day of the month, which shows a day that comes twice.
        "day_bits": np.left_shift(1, day).astype(np.uint32),
    }
    if "volatility" in wanted:
        known = ~np.isnan(valid_returns(batch["ret"]))
        returns = np.nan_to_num(valid_returns(batch["ret"]))
        terms |= {
            "n_returns": known.astype(np.int32),
            "returns": returns,
            "squares": returns * returns,
        }
    if "suv" in wanted:
        volume = batch["volume"] * positive(batch["share_factor"])
        terms |= volume_terms(valid_returns(batch["ret"]), volume)
    if "price" in batch:
        price = positive(abs(batch["price"])) / positive(batch["price_factor"])
        last_day = np.where(np.isnan(price), -1, day).astype(np.int8)
        terms |= {"high": price, "close": price, "last_day": last_day}
    return terms


def _combine(terms: RowBatch) -> RowBatch:
    """Reduce days, or partial sums, to one row for each key. This empties `terms`."""
    keys = terms.pop("key")
    # Within a key the latest day with a price comes last, and gives the close.
    order = np.lexsort((terms["last_day"], keys) if "close" in terms else (keys,))
    keys = keys[order]
    starts = run_starts(keys)
    sums = {"key": keys[starts]}
    for name in list(terms):
        values = terms.pop(name)[order]
        if name in ("close", "last_day"):
            sums[name] = values[np.append(starts[1:], len(keys)) - 1]
        else:
            operation: Any = {"high": np.fmax, "day_bits": np.bitwise_or}.get(name, np.add)
            sums[name] = operation.reduceat(values, starts, dtype=values.dtype)
    return sums
