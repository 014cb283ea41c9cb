"""CRSP's daily file, streamed into sums for each stock and month."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from twopass.errors import DataError, SettingsError
from twopass.sources.files.dates import month_text, months_of_days
from twopass.sources.files.fields import Batch, Date, Field, Label, Number, concatenate
from twopass.sources.readers.base import Column, Reader, Rows, look_up, pack, take, unpack
from twopass.sources.readers.crsp import CREDIT, positive, valid_returns
from twopass.sources.readers.crsp_events import Splits, require_factor

_SPELLINGS = {
    "ret": ("RET", "DlyRet"),
    "volume": ("VOL", "DlyVol"),
    "share_factor": ("CFACSHR", "DlyCumFacShr"),
    "price": ("PRC", "DlyPrc"),
    "price_factor": ("CFACPR", "DlyCumFacPr"),
}
_FACTORS = {"price_factor": "price", "share_factor": "shares"}
_INGREDIENTS = {
    "volatility": ("ret",),
    "suv": ("ret", "volume", "share_factor"),
    "high": ("price", "price_factor"),
    "close": ("price", "price_factor"),
}
# Sums of v (volume), u (the size of a gain) and d (the size of a loss), and of their products.
_SUV_SUMS = ("n", "u", "d", "v", "uu", "dd", "vv", "uv", "dv")
_ROUNDING = 1e-10


class CrspDailyReader(Reader):
    """Memory follows the stock-months, not the days, and the rows may come in any order."""

    credit = CREDIT
    landmarks = ("PERMNO",)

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
            if column.texts:
                raise SettingsError(f"{column} holds numbers, and cannot be compared with text.")
            for part in _INGREDIENTS[column.name]:
                if part not in _FACTORS:
                    name = self.require(str(column), *_SPELLINGS[part])
                elif splits is None:
                    name = require_factor(self, str(column), *_SPELLINGS[part])
                else:
                    continue
                fields[part] = Number(name, "decimal", True)
        wanted = {column.name for column in columns}
        days = (self._one_a_day(batch, codes) for batch in _whole_days(self.batches(fields)))
        if splits is not None:
            days = (_with_factors(batch, splits, codes) for batch in days)
        sums = concatenate((_combine(_terms(batch, wanted)) for batch in days), self.origin)
        sums = _combine(sums)
        assets, months = unpack(sums["key"])
        if (twice := np.bitwise_count(sums["calendar"]) != sums["rows"]).any():
            raise DataError(
                f"{self.origin} has a day of {month_text(months[twice][0])} twice for "
                f"{list(codes)[assets[twice][0]]!r}, far apart. Do its files overlap?"
            )
        if sums["rows"].max() == 1:
            raise DataError(f"{self.origin} has one row a month: it is not CRSP's daily file.")
        values = {column: self._finish(column.name, sums) for column in columns}
        return Rows(list(codes), assets, months, values)

    def _one_a_day(self, batch: Batch, codes: dict[str, int]) -> Batch:
        """Sorted by stock and day, without the repeats that distributions cause."""
        take(batch, np.lexsort((batch["day"], batch["asset"])))
        repeats = np.flatnonzero((np.diff(batch["day"]) == 0) & (np.diff(batch["asset"]) == 0))
        batch["month"] = months_of_days(batch["day"])
        if repeats.size:
            if self.source.duplicates == "refuse":
                self.refuse_conflicts(batch, list(codes), repeats, repeats + 1)
            self.ledger.drop("repeated", repeats.size)
            dropped = repeats if self.source.duplicates == "last" else repeats + 1
            take(batch, np.delete(np.arange(len(batch["day"])), dropped))
        return batch

    def _finish(self, name: str, sums: Batch) -> np.ndarray:
        if name == "suv":
            return _unexplained_volume(sums, self.source.suv_months, self.source.min_days)
        if name != "volatility":
            return sums[name]
        n = sums["returns"]
        variance = np.maximum(sums["rr"] - sums["r"] ** 2 / n, 0) / (n - 1)
        return np.where(n >= self.source.min_days, np.sqrt(variance), np.nan)


def _whole_days(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Hold back each batch's last stock and day, whose repeats may open the next batch."""
    held: Batch = {}
    for batch in batches:
        if held:
            batch = {name: np.concatenate([held[name], batch[name]]) for name in batch}
        last = (batch["asset"] == batch["asset"][-1]) & (batch["day"] == batch["day"][-1])
        held = {name: values[last] for name, values in batch.items()}
        if not last.all():
            yield {name: values[~last] for name, values in batch.items()}
    if held:
        yield held


def _with_factors(batch: Batch, splits: Splits, codes: dict[str, int]) -> Batch:
    factors = splits.factors(codes, batch["asset"], batch["day"])
    return batch | {part: factors[name] for part, name in _FACTORS.items()}


def _terms(batch: Batch, wanted: Collection[str]) -> Batch:
    """What each day adds to its month."""
    day = batch["day"] - batch["month"].astype("datetime64[M]").astype("datetime64[D]").astype(int)
    terms = {
        "key": pack(batch["asset"], batch["month"]),
        "rows": np.ones(len(day), np.int32),
        "calendar": np.left_shift(1, day).astype(np.uint32),
    }
    if "ret" in batch:
        known = ~np.isnan(valid_returns(batch["ret"]))
        r = np.nan_to_num(valid_returns(batch["ret"]))
    if "volatility" in wanted:
        terms |= {"returns": known.astype(np.int32), "r": r, "rr": r * r}
    if "suv" in wanted:
        volume = batch["volume"] * positive(batch["share_factor"])
        known = known & (volume >= 0) & (volume < np.inf)
        u, d, v = (np.where(known, x, 0.0) for x in (np.maximum(r, 0), np.maximum(-r, 0), volume))
        products = (known.astype(np.int32), u, d, v, u * u, d * d, v * v, u * v, d * v)
        terms |= dict(zip(_SUV_SUMS, products, strict=True))
    if "price" in batch:
        price = positive(abs(batch["price"])) / positive(batch["price_factor"])
        last_day = np.where(np.isnan(price), -1, day).astype(np.int8)
        terms |= {"high": price, "close": price, "last_day": last_day}
    return terms


def _combine(terms: Batch) -> Batch:
    """One row for each key, from days or from partial sums. It uses up `terms`."""
    keys = terms.pop("key")
    # Within a key the latest day with a price comes last, and gives the close.
    order = np.lexsort((terms["last_day"], keys) if "close" in terms else (keys,))
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    sums = {"key": keys[starts]}
    for name in list(terms):
        values = terms.pop(name)[order]
        if name in ("close", "last_day"):
            sums[name] = values[np.append(starts[1:], len(keys)) - 1]
        else:
            operation: Any = {"high": np.fmax, "calendar": np.bitwise_or}.get(name, np.add)
            sums[name] = operation.reduceat(values, starts, dtype=values.dtype)
    return sums


def _unexplained_volume(sums: Batch, fit_months: int, min_days: int) -> np.ndarray:
    """The month's mean volume less its prediction, over the residuals' standard deviation.

    The regression of volume on a constant, gains and losses is fitted on the months before.
    """
    keys = sums["key"]
    n, u, d, v, uu, dd, vv, uv, dv = (
        sum(np.nan_to_num(look_up(keys, sums[name], keys - k)) for k in range(1, fit_months + 1))
        for name in _SUV_SUMS
    )
    # A day is a gain or a loss, so the sum of their products is zero.
    suu, sdd, sud = uu - u * u / n, dd - d * d / n, -u * d / n
    suv, sdv = uv - u * v / n, dv - d * v / n
    determinant = suu * sdd - sud**2
    on_gain, on_loss = (suv * sdd - sdv * sud) / determinant, (sdv * suu - suv * sud) / determinant
    squares = vv - v * v / n - on_gain * suv - on_loss * sdv
    days = sums["n"]
    predicted = v / n + on_gain * (sums["u"] / days - u / n) + on_loss * (sums["d"] / days - d / n)
    enough = (n >= min_days * fit_months) & (days >= min_days)
    fitted = (determinant > _ROUNDING * uu * dd) & (squares > _ROUNDING * vv)
    surprise = (sums["v"] / days - predicted) / np.sqrt(squares / (n - 3))
    return np.where(enough & fitted, surprise, np.nan)
