"""The monthly columns that daily prices give."""

from collections.abc import Collection

import numpy as np

from twopass.sources.files.dates import months_of_days
from twopass.sources.files.fields import RowBatch
from twopass.sources.readers.rows import pack_months, run_starts
from twopass.sources.readers.source import Source
from twopass.sources.readers.spreads import PRICES_NEEDED, monthly_spreads
from twopass.sources.readers.unexplained_volume import unexplained_volume, volume_terms

COLUMNS = (
    "ret",
    "close",
    "high_close",
    "dollar_volume",
    "daily_sd",
    "suv",
    "spread",
    "days",
    "suspect",
)
_NEEDS = {"dollar_volume": ("volume",), "suv": ("volume",), "spread": PRICES_NEEDED}


def daily_fields(wanted: Collection[str]) -> list[str]:
    """Return the daily fields, besides the two closes, that the `wanted` columns are made of."""
    return sorted({field for name in wanted for field in _NEEDS.get(name, ())})


def returns_since_last_price(days: RowBatch) -> np.ndarray:
    """Return each row's return since the ticker's price before, and NaN in its first row.

    The rows must be sorted by ticker and day.
    """
    prices = days["adjusted"]
    returns = np.full(len(days["day"]), np.nan)
    returns[1:] = np.where(np.diff(days["asset"]) == 0, prices[1:] / prices[:-1] - 1, np.nan)
    return returns


def summarise(
    days: RowBatch,
    returns: np.ndarray,
    suspects: np.ndarray,
    wanted: Collection[str],
    source: Source,
) -> RowBatch:
    """Return a row for each ticker and month.

    It holds the last "day" and "adjusted" price, and the columns that are `wanted`. If the days
    have "shares", it holds the two closes in the shares of the ticker's first day too.
    """
    months = months_of_days(days["day"])
    keys = pack_months(days["asset"], months)
    starts = run_starts(keys)
    counts = np.diff(starts, append=len(keys))
    ends = starts + counts - 1

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, dtype=float)

    summary: RowBatch = {name: days[name][ends] for name in ("asset", "day", "adjusted")}
    summary |= {"month": months[ends], "days": counts.astype(float)}
    if "close" in wanted:
        summary["close"] = days["close"][ends]
    if "high_close" in wanted:
        summary["high_close"] = np.fmax.reduceat(days["close"], starts)
    if "shares" in days:
        split_free = days["close"] * days["shares"]
        summary["close", "split-free"] = split_free[ends]
        summary["high_close", "split-free"] = np.fmax.reduceat(split_free, starts)
    if "suspect" in wanted:
        summary["suspect"] = total(np.bincount(suspects, minlength=len(keys)))
    if "dollar_volume" in wanted:
        traded = np.where(days["volume"] >= 0, days["close"] * days["volume"], np.nan)
        known = np.isfinite(traded)
        summary["dollar_volume"] = np.where(total(known), total(np.where(known, traded, 0)), np.nan)
    if "daily_sd" in wanted:
        known = ~np.isnan(returns)
        n = total(known)
        deviations = returns - np.repeat(total(np.where(known, returns, 0)) / n, counts)
        squares = total(np.where(known, deviations**2, 0))
        summary["daily_sd"] = np.where(n > 1, np.sqrt(squares / (n - 1)), np.nan)
    if "suv" in wanted:
        sums = {name: total(term) for name, term in volume_terms(returns, days["volume"]).items()}
        sums["key"] = keys[starts]
        summary["suv"] = unexplained_volume(sums, source.suv_months, source.min_days)
    if "spread" in wanted:
        summary["spread"] = monthly_spreads(days, starts, source.min_days)
    return summary
